"""Scores a whole recording, by the same steps as a live run."""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from streamsleep.dsp.epocher import Epoch
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.model import Model
from streamsleep.scoring.track import Track, score_epochs
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Label
from streamsleep.stream.chunk import Chunk

_EPOCHS_AT_ONCE = 64
COLUMNS = (
    "epoch",
    "onset_s",
    "stage",
    "provisional",
    "confidence",
    *(f"p_{stage}" for stage in SCORED_STAGES),
    "quality",
)


def score_chunks(
    model: Model,
    chunks: Iterable[Chunk],
    rate_hz: float,
    *,
    thinned: bool = False,
    on_progress: Callable[[float], None] | None = None,
) -> list[Label]:
    """Every label in the order of a live run. `on_progress` gets the seconds done."""
    epocher, track, labels = model.epocher(rate_hz, thinned=thinned), Track(model), []
    epochs: list[Epoch] = []
    for chunk in chunks:
        epochs += epocher.push(chunk)
        if len(epochs) >= _EPOCHS_AT_ONCE:
            labels += score_epochs(model, [(track, epochs)])[0]
            epochs = []
        if on_progress is not None:
            on_progress(chunk.end / rate_hz)
    labels += score_epochs(model, [(track, epochs + epocher.finish())])[0] + track.ledger.finish()
    if not labels:
        check_length(epocher.position / rate_hz)
    return labels


def check_length(duration_s: float) -> None:
    if duration_s < EPOCH_S - 0.01:
        raise StreamsleepError(
            f"it lasts {duration_s:.2f} s, shorter than one epoch of {EPOCH_S} s. Record for longer."
        )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Makes the errors within name the file."""
    try:
        yield
    except StreamsleepError as error:
        if str(path) in str(error):
            raise
        raise StreamsleepError(f"{path}: {error}") from error


def write_csv(labels: Sequence[Label], file: TextIO) -> None:
    """One row per epoch: its newest label, and the stage that it was given first."""
    first = {label.epoch: label.stage for label in reversed(labels)}
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(COLUMNS)
    for epoch, label in sorted({label.epoch: label for label in labels}.items()):
        shares = (f"{share:.4f}" for share in (label.confidence, *label.probabilities.values()))
        writer.writerow([epoch, epoch * EPOCH_S, label.stage, first[epoch], *shares, label.quality])


def save_csv(labels: Sequence[Label], path: Path) -> None:
    """All or nothing, so that a file that is there is a night that is done."""
    in_place = path.exists() and not path.is_file()  # Such as /dev/stdout.
    unfinished = path if in_place else path.with_name(f".{path.name[:100]}.{os.getpid()}")
    try:
        with unfinished.open("w", encoding="utf-8", newline="") as file:
            write_csv(labels, file)
        if not in_place:
            unfinished.replace(path)
    except OSError as error:
        if not in_place and unfinished.exists():
            unfinished.unlink()
        raise StreamsleepError(f"cannot write {path}: {error.strerror}. Choose another --out.") from error
