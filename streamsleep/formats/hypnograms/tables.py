"""Turns a hypnogram's rows and columns into spans: which column holds the stage, and which rows are other events."""

import json
import logging
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms.columns import time_columns
from streamsleep.formats.hypnograms.grid import Grid, may_be_epoch, names_stage
from streamsleep.formats.hypnograms.headings import STAGE_ROLES, role_of
from streamsleep.formats.hypnograms.readings import choose
from streamsleep.formats.hypnograms.spans import Context, Spans, no_stages
from streamsleep.formats.hypnograms.timing import Timing
from streamsleep.formats.hypnograms.vocabulary import (
    CODINGS,
    EVENT,
    UNSCORED,
    is_event,
    is_number,
    is_unclear_stage,
    resolve_coding,
    stage_key,
    unknown_stages,
    warn_of_unknown,
    word_code,
)
from streamsleep.formats.table import is_content
from streamsleep.formats.text import decode_text
from streamsleep.stages import EPOCH_S

log = logging.getLogger(__name__)

_SIDECAR_BYTES = 2**20
_MOST_COLUMNS = 64
_ENDS_THE_NIGHT = re.compile(r"lights?[\W_]*on|\b(end|stop)", re.IGNORECASE)


def grid_spans(grid: Grid, context: Context) -> Spans:
    if grid.width == 1 and len(grid.rows) > 2 and [cell for cell in grid.cells(0) if is_number(cell)] == ["0"]:
        grid = grid.keeping(range(grid.rows[0][0] == "0", len(grid.rows)))  # pandas heads a nameless column `0`.
    if not grid.rows:
        raise no_stages(grid.path)
    column = _stage_column(grid, context.coding)
    grid, described = _with_description(grid)
    coding = context.coding or described or _bids_levels(grid.path, grid.heading(column))
    cells = grid.cells(column)
    events, unknown = _other_rows(grid, column, coding)
    kept = [at for at in range(len(cells)) if at not in events and at not in unknown]
    unknown_words = [cells[at] for at in sorted(unknown)]
    if not kept:
        raise unknown_stages(grid.path, unknown_words) if unknown and grid.width == 1 else no_stages(grid.path)
    resolve_coding(grid.path, (cells[at] for at in kept), coding, unknown_words)
    if not time_columns(grid.keeping(kept), column):
        _check_list(grid, len(kept), unknown_words, [cells[at] for at in sorted(events)], context)
    spans, is_timed = _spans(grid.keeping(kept), column, coding, context)
    if unknown and is_timed:
        _check_unknown_times(grid, column, kept, unknown, coding, context)
    elif unknown:
        _check_list(grid, len(kept), unknown_words, [], context)
    if not is_timed and not spans.onsets_s.min():
        _warn_of_title(grid, len(kept), context)
    last = next((at for at in sorted(events) if at > kept[-1] and _ENDS_THE_NIGHT.search(cells[at])), None)
    if spans.is_open_ended and last is not None:
        ended = {**(coding or {}), stage_key(cells[last]): UNSCORED}
        spans, _ = _spans(grid.keeping([*kept, last]), column, ended, context)
    if passed := sorted({cells[at] for at in events | unknown if not names_stage(cells[at], coding)}):
        log.info("%s: passing over events that are no stage: %.200s", grid.path, ", ".join(passed[:20]))
    return spans


def _spans(grid: Grid, column: int, coding: Mapping[str, int] | None, context: Context) -> tuple[Spans, bool]:
    cells = grid.cells(column)
    code_of = resolve_coding(grid.path, cells, coding)
    codes = np.array([code_of[cell] for cell in cells], np.int8)
    columns = time_columns(grid, column)
    readings = Timing(grid, columns, codes, context).readings()
    if not readings:
        raise StreamsleepError(
            f"cannot tell what the times in {grid.path} mean. Give its onsets the heading `onset_s`."
        )
    return choose(grid.path, readings, context), readings[0].has_times


def _stage_column(grid: Grid, coding: Mapping[str, int] | None) -> int:
    width = min(grid.width, _MOST_COLUMNS)
    roles = [role_of(grid.heading(column)).name for column in range(width)]
    distinct = {
        column: set(grid.cells(column)) - {""} for column in range(width) if roles[column] in ("", *STAGE_ROLES)
    }
    distinct = {column: cells if len(cells) < 2000 or roles[column] else set() for column, cells in distinct.items()}
    worded = [column for column, cells in distinct.items() if any(_is_stage_word(cell, coding) for cell in cells)]
    named = [
        (STAGE_ROLES.index(roles[column]), column not in worded, column)
        for column, cells in distinct.items()
        if roles[column] and any(names_stage(cell, coding) or is_unclear_stage(cell) for cell in cells)
    ]
    if named:
        column = min(named)[-1]
        # Words need no --stage-codes, so take them where they say the same as the numbers.
        for other in worded if not coding and all(map(is_number, distinct[column])) else ():
            if len(set(zip(grid.cells(column), grid.cells(other), strict=True))) == len(distinct[column]):
                return other
        return column
    if len(worded) == 1 or len({tuple(map(word_code, grid.cells(column))) for column in worded}) == 1:
        return worded[0]
    coded = [column for column, cells in distinct.items() if cells and _are_codes(cells, coding)]
    if not worded and (len(coded) == 1 or (coded and not grid.headings)):
        # Beside the stages there may be a flag for artefacts, which has two values, or a short count of the rows.
        return max(coded, key=lambda column: (len(distinct[column]) < len(grid.rows), len(distinct[column]), column))
    if width == 1:
        return 0
    raise StreamsleepError(
        f"cannot tell which column of {grid.path} holds the sleep stage. Give it the heading `stage`."
    )


def _is_stage_word(cell: str, coding: Mapping[str, int] | None) -> bool:
    return word_code(cell) not in (None, UNSCORED) or (not is_number(cell) and stage_key(cell) in (coding or ()))


def _are_codes(cells: Collection[str], coding: Mapping[str, int] | None) -> bool:
    stages = [cell for cell in cells if not is_event(cell) and word_code(cell) is None]
    return all(
        is_number(cell) and (stage_key(cell) in (coding or ()) or abs(int(stage_key(cell))) < 10) for cell in stages
    )


def _other_rows(grid: Grid, column: int, coding: Mapping[str, int] | None) -> tuple[set[int], set[int]]:
    """The rows that are known to be other events, and those whose word is unknown."""
    cells = grid.cells(column)
    distinct = set(cells)
    others = {cell for cell in distinct if stage_key(cell) and not names_stage(cell, coding)}
    others = {cell for cell in others if not is_unclear_stage(cell)}
    known = set(filter(is_event, others)) | {cell for cell in distinct if (coding or {}).get(stage_key(cell)) == EVENT}
    if role_of(grid.heading(column)).name == "label" and len({word_code(cell) for cell in distinct} - {None}) > 2:
        # Among events, numbers beside stages that are spelt out are a stimulator's codes.
        spelt_out = {1, 2} & {word_code(cell) for cell in distinct}
        known |= {cell for cell in distinct if spelt_out and is_number(cell) and stage_key(cell) not in (coding or ())}
    events = {at for at, cell in enumerate(cells) if cell in known}
    # RemLogic gives every event the stage in which it fell. Its stages are the rows whose event is one.
    for other in range(min(grid.width, _MOST_COLUMNS)):
        if other != column and re.fullmatch("event|[eé]v[eéè]nement", stage_key(grid.heading(other))):
            is_stage = [word_code(cell) is not None for cell in grid.cells(other)]
            if any(cell.casefold().startswith("sleep-") for cell in set(grid.cells(other))):
                events |= {at for at, stage in enumerate(is_stage) if not stage}
    return events, {at for at, cell in enumerate(cells) if cell in others} - events


def _fills_the_night(count: int, context: Context) -> bool:
    return abs(count - (context.duration_s or math.inf) / (context.stage_seconds or EPOCH_S)) < 1


def _doubtful_title(grid: Grid) -> list[str]:
    """The lines above a list that may be epochs: those that look like one, or are said twice in a row."""
    lines = [] if grid.headings else [line.strip() for line in grid.title if is_content(line)]
    repeated = {line for line, following in pairwise(lines) if line == following}
    return [line for line in lines if may_be_epoch(line) or line in repeated]


def _check_list(grid: Grid, stage_count: int, unknown: list[str], events: list[str], context: Context) -> None:
    """In a list, a line that is left out moves every later stage. So the night must be complete without it."""

    def is_complete(others: Sequence[str] = ()) -> bool:
        return _fills_the_night(stage_count + len(others), context)

    title = _doubtful_title(grid)
    if unknown and (not is_complete() or is_complete(unknown)):
        raise unknown_stages(grid.path, title + unknown if is_complete(title + unknown) else unknown)
    if is_complete():
        return
    events = [event for event in events if stage_key(event) not in (context.coding or ())]
    for others in (events, title, title + events):
        if is_complete(others):
            raise unknown_stages(grid.path, others)


def _warn_of_title(grid: Grid, stage_count: int, context: Context) -> None:
    """Even a remark or an empty line may be an epoch, if a list that begins at 0 lacks just so many."""
    if not context.duration_s or _fills_the_night(stage_count, context):
        return
    above = [""] * sum(grid.blanks[:1]) if grid.headings else [line.strip() for line in grid.title]
    if lines := above if _fills_the_night(stage_count + len(above), context) else _doubtful_title(grid):
        shown = ", ".join(line.strip('"') or "an empty line" for line in lines)
        log.warning("%s: taking %.200s for a title; if it is an unscored epoch, write ? in its place", grid.path, shown)


def _check_unknown_times(
    grid: Grid, column: int, kept: list[int], unknown: set[int], coding: Mapping[str, int] | None, context: Context
) -> None:
    """An unknown word that starts on an epoch's edge, at a time that has no stage, may well be a stage."""
    cells = grid.cells(column)
    rows = sorted([*kept, *unknown])
    try:
        as_unscored = {**(coding or {}), **{stage_key(cells[at]): UNSCORED for at in unknown}}
        with_them, _ = _spans(grid.keeping(rows), column, as_unscored, replace(context, duration_s=None))
    except StreamsleepError:
        return  # They have no times, as a note below the table has none.
    is_stage = np.array([at not in unknown for at in rows])
    order = np.argsort(with_them.onsets_s[is_stage], kind="stable")
    onsets_s = with_them.onsets_s[is_stage][order]
    named = not grid.headings or any(role_of(heading).name in ("length", "end") for heading in grid.headings)
    has_lengths = named and grid.width > 2 and bool((with_them.lengths_s > 0).any())
    lengths_s = np.nan_to_num(with_them.lengths_s[is_stage][order]) if has_lengths else np.zeros(len(order))
    if not has_lengths and Spans(onsets_s, lengths_s, with_them.codes[is_stage][order]).lists_epochs:
        lengths_s += np.diff(np.unique(onsets_s)).min(initial=EPOCH_S)
    ends_s = np.maximum.accumulate(onsets_s + np.maximum(lengths_s, 0.01))
    doubtful = []
    for at, onset_s, length_s in zip(
        np.array(rows)[~is_stage], with_them.onsets_s[~is_stage], with_them.lengths_s[~is_stage], strict=True
    ):
        before = max(0, int(np.searchsorted(onsets_s, onset_s, side="right")) - 1)
        since_s = onset_s - onsets_s[before]
        if onsets_s[before] <= onset_s < ends_s[before] or (has_lengths and not length_s >= 10):
            continue
        if not (since_s % EPOCH_S and since_s % 20):
            doubtful.append(cells[at])
    if doubtful and not has_lengths:
        raise unknown_stages(grid.path, doubtful)
    warn_of_unknown(grid.path, doubtful)


def _bids_levels(path: Path, heading: str) -> Mapping[str, int] | None:
    """BIDS explains a column's numbers under `Levels` in the JSON file of the same name."""
    try:
        levels = json.loads(_sidecar(path.with_suffix(".json")))[heading]["Levels"]
        codes = {stage_key(level): word_code(meaning) for level, meaning in levels.items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    return {level: code for level, code in codes.items() if code is not None} or None


def _with_description(grid: Grid) -> tuple[Grid, Mapping[str, int] | None]:
    """Visbrain explains a list of numbers in a file beside it, with lines such as `time 1.0` and `N1 1`."""
    if any(line.startswith("epoch_list") for line in grid.title):  # Elan's .hyp
        return grid, CODINGS["rk"]
    pairs = re.findall(r"(\w+)[ \t]+(\S+)", _sidecar(grid.path.with_name(f"{grid.path.stem}_description.txt")))
    title = [f"epoch length {value}" for name, value in pairs if name == "time"]
    codes = {stage_key(value): word_code(name) for name, value in pairs if is_number(value)}
    return replace(grid, title=[*grid.title, *title]), {key: code for key, code in codes.items() if code is not None}


def _sidecar(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return decode_text(file.read(_SIDECAR_BYTES))
    except OSError:
        return ""
