"""Text recordings: CSV, one number a line, and the exports of the OpenBCI GUI, muse-lsl and Mind Monitor."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import ClockReader, iso_datetime, unix_datetime
from streamsleep.formats.limits import MAX_LINE_CHARACTERS, check_duration
from streamsleep.formats.recordings.recording import Block, Signal
from streamsleep.formats.recordings.sample_times import Stamps, Timeline
from streamsleep.formats.recordings.text_layout import MISSING, TimeColumn, sniff_layout
from streamsleep.formats.table import is_content
from streamsleep.formats.text import line_blocks

log = logging.getLogger(__name__)

_SLOWEST_EEG_HZ = 16
_RATES_AGREE = 0.05
_TOTALS = re.compile(r"\W*(total|sum|mean|average)", re.IGNORECASE)


class TextRecording:
    """Read twice, in bounded memory: once for the times, and once for the samples."""

    def __init__(self, path: Path, rate_hz: float | None) -> None:
        self._path = path
        self._layout = layout = sniff_layout(path, next(line_blocks(path, MAX_LINE_CHARACTERS)))
        if layout.time is None and not (rate_hz or layout.stated_hz):
            raise StreamsleepError(f"{path} has no time column and states no sampling rate. Give it with --rate.")
        self._timeline = self._read_timeline(rate_hz)
        self.signals = [Signal(column.label, self._timeline.rate_hz, column.unit) for column in layout.signals]
        self.start = self._start(layout.time) if layout.time else None
        self.duration_s = self._timeline.duration_s
        check_duration(path, self.duration_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        positions = [self._layout.signals[index].position for index in indices]
        return self._timeline.place(self._numbers(rows, positions, report=True) for rows in self._row_blocks())

    def _read_timeline(self, given_hz: float | None) -> Timeline:
        time, stated_hz = self._layout.time, given_hz or self._layout.stated_hz
        stamps = Stamps()
        clock = ClockReader(time.first_cell) if time else None
        for rows in self._row_blocks():
            if time is None or clock is None:
                stamps.add(np.full(len(rows), np.nan))
            elif time.seconds_per_unit:
                stamps.add(self._numbers(rows, [time.position])[0] * time.seconds_per_unit)
            else:
                stamps.add(clock.seconds(self._cells(rows, time.position)))
        timeline = stamps.timeline(stated_hz, local_time=bool(time and not time.seconds_per_unit))
        if timeline and timeline.rate_hz < _SLOWEST_EEG_HZ and (self._layout.mind_monitor or not stated_hz):
            advice = (
                'In Mind Monitor\'s settings, set "Recording Interval" to "Constant" and record again.'
                if self._layout.mind_monitor
                else "Export every sample, or give --rate if the times are wrong."
            )
            raise StreamsleepError(f"{self._path} has {timeline.rate_hz:.2g} rows a second, too few for EEG. {advice}")
        if timeline and (not stated_hz or math.isclose(timeline.rate_hz, stated_hz, rel_tol=_RATES_AGREE)):
            return timeline
        if not stated_hz:
            raise StreamsleepError(f"the times in {self._path} do not advance. Give the sampling rate with --rate.")
        if timeline:
            log.warning(
                "%s: its times suggest %g Hz, not %g Hz, and are ignored", self._path, timeline.rate_hz, stated_hz
            )
        return Timeline(stated_hz, stamps.row_count)

    def _start(self, time: TimeColumn) -> datetime | None:
        if time.seconds_per_unit is None:
            return iso_datetime(time.first_cell)
        first_s = self._layout.dialect.number(time.first_cell) * time.seconds_per_unit
        return unix_datetime(first_s) if 1e9 < first_s < 4e9 else None

    def _row_blocks(self) -> Iterator[list[str]]:
        """The lines that hold samples. Both passes must agree on them, so they are chosen here alone."""
        skip, is_plain_row = self._layout.first_row_line, self._plain_row_pattern().match
        for lines in line_blocks(self._path, MAX_LINE_CHARACTERS):
            if rows := [line for line in lines[skip:] if line and (is_plain_row(line) or self._is_row(line))]:
                yield rows
            skip = 0

    def _plain_row_pattern(self) -> re.Pattern[str]:
        """A short cut: a line that starts with a number, and has another in the last signal's column, is a row."""
        layout, number = self._layout, r'[ "]*-?\d'
        last = layout.signals[-1].position
        if layout.dialect.separator is None:
            return re.compile(rf"(?={number})\s*+(?:\S++\s++){{{last}}}{number}")
        separator = re.escape(layout.dialect.separator)
        return re.compile(rf'(?={number})(?:(?:"[^"]*+"|[^{separator}"]*+){separator}){{{last}}}{number}')

    def _is_row(self, line: str) -> bool:
        """False for blank lines, repeated headers, Mind Monitor's events, and a last line cut short."""
        layout = self._layout
        if not is_content(line) or _TOTALS.match(line):
            return False
        cells = layout.dialect.split(line)
        if len(cells) <= layout.signals[-1].position:
            return False
        values = [cells[column.position] for column in layout.signals]
        if any(not math.isnan(layout.dialect.number(value)) for value in values):
            return True
        if layout.mind_monitor:
            return any(value.casefold() == "nan" for value in values)
        # A sample that is missing or garbled keeps its place; a line of words is a header or a note.
        return all(MISSING.fullmatch(value) or not value[0].isalpha() for value in values)

    def _parse_quickly(self, rows: list[str], positions: list[int]) -> NDArray[np.float64] | None:
        """numpy's parser, which is far faster but takes only clean rows."""
        dialect = self._layout.dialect
        separator = "\x1f" if dialect.separator == "\n" else dialect.separator
        if "," in dialect.decimal_marks:
            if separator == ",":
                return None
            # Dots that group thousands must not pass for decimal marks.
            dot = "." if "." in dialect.decimal_marks else "_"
            rows = "\n".join(rows).replace(".", dot).replace(",", ".").split("\n")
        try:
            values = np.loadtxt(rows, delimiter=separator, usecols=positions, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return values.T if len(values) == len(rows) else None

    def _numbers(self, rows: list[str], positions: list[int], *, report: bool = False) -> NDArray[np.float64]:
        """[positions, rows], with NaN for a cell that is no number."""
        if (values := self._parse_quickly(rows, positions)) is not None:
            return values
        columns = [self._cells(rows, position) for position in positions]
        values = np.array([[self._layout.dialect.number(cell) for cell in cells] for cells in columns])
        if report:
            unread = (columns[column][row] for column, row in zip(*np.nonzero(np.isnan(values)), strict=True))
            if garbled := next((cell for cell in unread if not MISSING.fullmatch(cell)), None):
                log.warning("%s: %.40r is no number, and counts as a missing sample", self._path, garbled)
        return values

    def _cells(self, rows: list[str], position: int) -> list[str]:
        dialect = self._layout.dialect
        if position == 0 and dialect.separator in (",", ";", "\t") and '"' not in rows[0]:
            return [row.partition(dialect.separator)[0].strip() for row in rows]
        return [cells[position] if position < len(cells) else "" for cells in map(dialect.split, rows)]
