"""A night's labels as a table with a row for each epoch."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from streamsleep.errors import printable
from streamsleep.formats import own_files
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Label, Stage

_SHARES = ("confidence", *(f"p_{stage}" for stage in SCORED_STAGES))
COLUMNS = ("epoch", "onset_s", "stage", "provisional", *_SHARES, "quality", "channel")
REVIEW_COLUMNS = ("model_stage", "corrected", "in_bed")

LABEL_TABLE = own_files.label_table(COLUMNS + REVIEW_COLUMNS, corrected_column="corrected")


def label_rows(
    labels: Sequence[Label], provisional: Sequence[Stage], review: Review, after_signal: Sequence[Label] = ()
) -> list[dict[str, Any]]:
    """`labels` are the model's newest, one for each epoch. The keys are COLUMNS and REVIEW_COLUMNS.

    The epochs `after_signal`, when the headband had stopped, get rows too but are no time in bed.
    """
    in_bed = review.in_bed(len(labels))
    rows = []
    for label, first in [*zip(labels, provisional, strict=True), *((label, label.stage) for label in after_signal)]:
        epoch, shares = label.epoch, (label.confidence, *label.probabilities.values())
        cells = (epoch, epoch * EPOCH_S, review.stage_of(label).value, first.value, *shares, label.quality)
        more = (label.channel, label.stage.value, epoch in review.corrections, epoch in in_bed)
        rows.append(dict(zip(COLUMNS + REVIEW_COLUMNS, cells + more, strict=True)))
    return rows


def label_table(
    labels: Sequence[Label],
    provisional: Sequence[Stage],
    review: Review,
    delimiter: str = ",",
    after_signal: Sequence[Label] = (),
) -> str:
    """The columns of a review are there only if the night has one."""
    rows = label_rows(labels, provisional, review, after_signal)
    for row in rows:
        row |= {column: f"{row[column]:.4f}" for column in _SHARES}
    return encode_table(COLUMNS + REVIEW_COLUMNS if review else COLUMNS, rows, delimiter)


def encode_table(columns: Sequence[str], rows: Iterable[dict[str, Any]], delimiter: str) -> str:
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def as_text(name: str) -> str:
    """A name from a device or a file, on one line, and in a form that no spreadsheet takes for a formula."""
    name = printable(name).strip()
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) else int(value) if isinstance(value, bool) else value
