"""Hypnograms as text: CSV, BIDS events, or one stage a line."""

import json
import logging
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import DAY_S, ClockReader, is_clock_time, is_spreadsheet_date
from streamsleep.formats.hypnograms.spans import Span
from streamsleep.formats.hypnograms.vocabulary import (
    UNSCORED,
    is_number,
    resolve_coding,
    stage_key,
    word_code,
)
from streamsleep.formats.limits import MAX_LINE_CHARACTERS
from streamsleep.formats.table import (
    Dialect,
    heading_key,
    is_content,
    is_units_row,
    sniff_dialect,
    split_unit,
    ungroup,
)
from streamsleep.formats.text import decode_text, line_blocks
from streamsleep.stages import EPOCH_S

log = logging.getLogger(__name__)

_SNIFFED_LINES = 400
# In order of preference: `stage_hum` is the experts' column where `stage_ai` stands beside it.
_STAGE = re.compile(
    r"(stagehum|(sleep)?stages?)|(.*stag(e|ing).*|hypno.*|stadium|stade|schlafstadium)"
    r"|(label|score|scoring|state|annotation|description|trialtype|event|value)s?"
)
_ONSET = re.compile(
    r"((?:recording)?onset|start(?:time)?|begin|elapsed(?:time)?|seconds)(s|sec|secs|seconds|ms|min)?"
    r"|(time(?:stamp)?|t|clock(?:time)?|datetime)(s|sec|secs|seconds|ms|min)?"
)
_DURATION = re.compile(r"(duration|dur|length)(s|sec|secs|seconds|ms|min)?")
_EPOCH = re.compile(r"epoch(s|number|no|nr|index|id)?")
_SECONDS_PER = {"ms": 0.001, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}


@dataclass(frozen=True)
class _Row:
    line_number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Table:
    def __init__(self, path: Path, coding: Mapping[str, int] | None) -> None:
        self.path = path
        self._coding = coding or {}
        lines = list(chain.from_iterable(line_blocks(path, MAX_LINE_CHARACTERS)))
        self.dialect = self._sniff(lines[:_SNIFFED_LINES])
        rows = [_Row(number, self.dialect.split(line)) for number, line in enumerate(lines, 1) if is_content(line)]
        width = len(rows[len(rows) * 3 // 4].cells) if rows else 0
        # A title may list the stages, each on a line of its own.
        is_data = (self._holds_stage(row) and (len(row.cells) > 1 or width == 1) for row in rows)
        first = next((at for at, data in enumerate(is_data) if data), len(rows))
        self.headings = next((row.cells for row in reversed(rows[:first]) if self._is_header(row)), [])
        if self.headings:
            first = 1 + next(at for at, row in enumerate(rows) if row.cells == self.headings)
        self.rows = [row for row in rows[first:] if row.cells != self.headings]
        if self.headings and self.rows and is_units_row(self.rows[0].cells):
            del self.rows[0]

    def is_stage(self, cell: str) -> bool:
        return is_number(cell) or word_code(cell) is not None or stage_key(cell) in self._coding

    def column(self, pattern: re.Pattern[str]) -> int | None:
        """The column whose heading matches the earliest alternative of the pattern."""
        ranked = [
            (next(at for at, group in enumerate((*match.groups(), True)) if group), column)
            for column, heading in enumerate(self.headings)
            if (match := pattern.fullmatch(heading_key(heading)))
        ]
        return min(ranked)[1] if ranked else None

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def _sniff(self, lines: Sequence[str]) -> Dialect:
        # `Sleep stage W` on a line of its own is one cell, not three.
        content = [line.strip(' \t"') for line in lines if is_content(line)]
        whole = sum(word_code(line) is not None and not re.search("[,;\t]", line) for line in content)
        return Dialect("\n") if whole > len(content) / 2 else sniff_dialect(lines)

    def _holds_stage(self, row: _Row) -> bool:
        cells = [cell for cell in row.cells if cell]
        if len(cells) == 2 and cells[0][0].isalpha() and not self.is_stage(cells[0]) and is_number(cells[1]):
            return False  # A title such as `Patient, 7`.
        values = sum(self.is_stage(cell) or cell[0].isdigit() for cell in cells)
        return 2 * values >= len(cells) and any(map(self.is_stage, cells))

    def _is_header(self, row: _Row) -> bool:
        if any(cell[:1].isdigit() for cell in row.cells):
            return False
        keys = list(map(heading_key, row.cells))
        return any(p.fullmatch(key) for p in (_STAGE, _ONSET, _EPOCH) for key in keys)


def read_table_spans(path: Path, coding: Mapping[str, int] | None) -> list[Span]:
    table = _Table(path, coding)
    if not table.rows:
        return []
    column = _stage_column(table)
    if coding is None and column < len(table.headings):
        coding = _sidecar_coding(path, table.headings[column])
    durations_s = _durations_s(table)
    if durations_s is not None:
        table.rows = _without_events(table, column)
        durations_s = _durations_s(table)
    stages = table.cells(column)
    codes = resolve_coding(path, stages, coding)
    onsets_s = _onsets_s(table, column, durations_s)
    return [
        Span(onset_s, durations_s[row] if durations_s else None, codes.get(stage, UNSCORED))
        for row, (onset_s, stage) in enumerate(zip(onsets_s, stages, strict=True))
    ]


def _stage_column(table: _Table) -> int:
    width = Counter(len(row.cells) for row in table.rows).most_common(1)[0][0]
    filled = [column for column in range(width) if any(table.cells(column))]
    named = table.column(_STAGE)
    if named in filled and named is not None and any(map(table.is_stage, table.cells(named))):
        return named
    worded = [
        column for column in filled if any(word_code(cell) not in (None, UNSCORED) for cell in set(table.cells(column)))
    ]
    if len(worded) == 1:
        return worded[0]
    if not worded and not table.headings and 1 <= len(filled) <= 3:
        return filled[-1]
    raise StreamsleepError(
        f"cannot tell which column of {table.path} holds the sleep stage. Give it the heading `stage`."
    )


def _without_events(table: _Table, column: int) -> list[_Row]:
    """An events file mixes stages with arousals, lights and the like."""
    is_event = {
        cell: not table.is_stage(cell) and not re.search("stage|rem|light$", stage_key(cell))
        for cell in set(table.cells(column))
    }
    if events := sorted(cell for cell, event in is_event.items() if event and cell):
        log.info("%s: passing over events that are no stage: %.200s", table.path, events)
    return [row for row in table.rows if not is_event[row.cell(column)]]


def _sidecar_coding(path: Path, heading: str) -> Mapping[str, int] | None:
    """BIDS explains a column's numbers under `Levels` in the JSON file of the same name."""
    try:
        levels = json.loads(decode_text(path.with_suffix(".json").read_bytes()))[heading]["Levels"]
        codes = {stage_key(level): word_code(meaning) for level, meaning in levels.items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return None
    return {level: code for level, code in codes.items() if code is not None} or None


def _durations_s(table: _Table) -> list[float | None] | None:
    column = table.column(_DURATION)
    if column is None and not table.headings and _is_onset_duration_stage(table):
        column = 1
    if column is None:
        return None
    return [value if value > 0 else None for value in _numbers_s(table, column)]


def _is_onset_duration_stage(table: _Table) -> bool:
    """Whether each row of a table without headings starts where the one before ends."""
    if len(table.rows) < 2 or len(table.rows[0].cells) != 3:
        return False
    onsets_s, durations_s = _numbers_s(table, 0), _numbers_s(table, 1)
    return math.isclose(onsets_s[0] + durations_s[0], onsets_s[1])


def _numbers_s(table: _Table, column: int) -> list[float]:
    heading = table.headings[column].casefold() if column < len(table.headings) else ""
    unit = split_unit(heading)[1] or re.split(r"[\W_]", heading)[-1]
    scale = _SECONDS_PER.get(unit, 1.0)
    cells = [re.sub(r"(?<=\d) ?s(ec)?$", "", cell) for cell in table.cells(column)]
    return [table.dialect.number(cell) * scale for cell in ungroup(cells)]


def _onsets_s(table: _Table, stage_column: int, durations_s: Sequence[float | None] | None) -> list[float]:
    onset_column, epoch_column = table.column(_ONSET), table.column(_EPOCH)
    if not table.headings and stage_column > 0 and any(table.cells(0)):
        numbers = _numbers_s(table, 0)
        counts_up = len(numbers) > 1 and numbers[1] - numbers[0] == 1
        onset_column, epoch_column = (None, 0) if counts_up else (0, None)
    clocked = onset_column is not None and is_clock_time(table.rows[0].cell(onset_column))
    if epoch_column is not None and (onset_column is None or clocked):
        epochs = _checked(table, epoch_column, _numbers_s(table, epoch_column))
        if min(epochs) > 1:
            log.warning("%s starts at epoch %g; counting from 1", table.path, min(epochs))
        first = min(1, *epochs)
        return [(epoch - first) * EPOCH_S for epoch in epochs]
    if onset_column is None:
        onsets_s = [0.0]
        for duration_s in durations_s or [None] * len(table.rows):
            onsets_s.append(onsets_s[-1] + (duration_s or EPOCH_S))
        return onsets_s[:-1]
    if clocked:
        cells = table.cells(onset_column)
        times_s = _checked(table, onset_column, ClockReader(cells[0]).seconds(cells).tolist())
    else:
        times_s = _checked(table, onset_column, _numbers_s(table, onset_column))
    if not clocked and is_spreadsheet_date(times_s[0], (times_s[-1] - times_s[0]) / len(times_s), 7200):
        clocked, times_s = True, [days * DAY_S for days in times_s]
    if clocked or min(times_s) > 1e9:
        log.info("%s gives clock times; its first row is the recording's start", table.path)
        return [time_s - min(times_s) for time_s in times_s]
    return times_s


def _checked(table: _Table, column: int, values: list[float]) -> list[float]:
    for row, value in zip(table.rows, values, strict=True):
        if not math.isfinite(value):
            raise StreamsleepError(
                f"{table.path}, line {row.line_number}: {row.cell(column)[:40]!r} is no time. "
                "Give seconds from the recording's start, or remove the line."
            )
    return values
