"""Text recordings: CSV, one number a line, and the exports of OpenBCI, BrainFlow, muse-lsl and Mind Monitor."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import DAY_S, ClockReader, Moment, moments
from streamsleep.formats.limits import MAX_CHANNELS, MAX_LINE_CHARACTERS, check_duration
from streamsleep.formats.recordings import text_rows
from streamsleep.formats.recordings.packet_log import sniff_packet_log
from streamsleep.formats.recordings.recording import Block, Recording, Signal
from streamsleep.formats.recordings.sample_times import USUAL_RATES_HZ, Timeline, read_timeline
from streamsleep.formats.recordings.text_layout import MISSING, sniff_layout
from streamsleep.formats.table import heading_key, is_content
from streamsleep.formats.text import byte_blocks, decode_line, line_blocks
from streamsleep.stream.off_skin import off_skin_uv

log = logging.getLogger(__name__)

_SLOWEST_EEG_HZ = 16
_FASTEST_EEG_HZ = 20_000
_OFF_SKIN_FIT = 4
_MUSE_ORDER = {"tp9": 0, "af7": 1, "af8": 2, "tp10": 3}
_EARLIEST_DATE_S = 1e9
_RATES_AGREE = 0.05
_BLOCK_VALUES = 2**18
_MOST_OTHER_LINES = 200_000
_TOTALS = re.compile(r"\W*(total|sum|mean|average)", re.IGNORECASE)
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n)?")


class TextRecording(Recording):
    """Read twice, in bounded memory: once for the times, and once for the samples."""

    def __init__(self, path: Path, rate_hz: float | None) -> None:
        self._path = path
        lines = next(line_blocks(path, MAX_LINE_CHARACTERS))
        self._packets = sniff_packet_log(path, lines)
        if self._packets:
            lines = decode_line(b"".join(self._packets.table(["\n".join(lines).encode()]))).split("\n")
        self._layout = layout = sniff_layout(path, lines)
        if layout.time is None and not (rate_hz or layout.stated_hz):
            raise StreamsleepError(f"{path} has no time column and states no sampling rate. Give it with --rate.")
        self._last_row, self._garbled, self._has_warned = "", "", False
        self._timeline = self._read_timeline(rate_hz)
        self.signals = [Signal(column.label, self._timeline.rate_hz, column.unit) for column in layout.signals]
        self.duration_s = self._timeline.duration_s
        check_duration(path, self.duration_s)
        self.start = self._start()
        if isinstance(self.start, datetime) and layout.time and layout.time.tells_the_date:
            self.start -= timedelta(seconds=self._timeline.start_error_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        for block in self._timeline.place(_ahead(self._samples(indices))):
            if self._garbled and not self._has_warned:
                log.warning("%s: %.40r is no number, and counts as missing", self._path, self._garbled)
                self._has_warned = True
            yield block

    def _samples(self, indices: Sequence[int]) -> Iterator[NDArray[np.float64]]:
        """Where the headband itself says that an electrode is off, its samples are marked as they would be live."""
        columns = [self._layout.signals[index] for index in indices]
        flags = [flag for column in columns for flag in (column.fit_position, column.worn_position) if flag is not None]
        positions = list(dict.fromkeys([*(column.position for column in columns), *flags]))
        for values in self._columns(positions):
            for row, column in enumerate(columns):
                mark_uv = off_skin_uv(_MUSE_ORDER.get(heading_key(column.label).removeprefix("raw"), 0))
                if column.fit_position is not None:
                    values[row, values[positions.index(column.fit_position)] >= _OFF_SKIN_FIT] = mark_uv
                if column.worn_position is not None:
                    values[row, values[positions.index(column.worn_position)] == 0] = mark_uv
            yield values[: len(columns)]

    def _stamps(self, most_hz: float) -> Iterator[NDArray[np.float64]]:
        time, row_count = self._layout.time, 0
        clock = ClockReader(time.first_cell) if time and not time.seconds_per_unit else None
        for values in self._columns([time.position] if time else [], clock):
            check_duration(self._path, (row_count := row_count + values.shape[1]) / most_hz)
            if time is None:
                yield np.full(values.shape[1], np.nan)
            elif clock is not None:
                yield clock.through_midnight(values[0])
            else:
                times_s = values[0] * (time.seconds_per_unit or 1)
                if time.is_absolute:  # Boards write 0, or count from there, until they have a time.
                    times_s[times_s < _EARLIEST_DATE_S] = np.nan
                yield times_s

    def _read_timeline(self, given_hz: float | None) -> Timeline:
        time, stated_hz = self._layout.time, given_hz or self._layout.stated_hz
        stamps = _ahead(self._stamps(stated_hz or _FASTEST_EEG_HZ))
        timeline = read_timeline(stamps, stated_hz, local_time=time is not None and not time.seconds_per_unit)
        advances = not math.isnan(timeline.rate_hz)
        if timeline.rate_hz < _SLOWEST_EEG_HZ and (self._layout.mind_monitor or not stated_hz):
            advice = (
                'In Mind Monitor\'s settings, set "Recording Interval" to "Constant" and record again.'
                if self._layout.mind_monitor
                else "Export every sample, or give --rate if the times are wrong."
            )
            raise StreamsleepError(f"{self._path} has {timeline.rate_hz:.2g} rows a second, too few for EEG. {advice}")
        if advances and (not stated_hz or math.isclose(timeline.rate_hz, stated_hz, rel_tol=_RATES_AGREE)):
            return timeline
        # A title is easily copied from another device, and a clock hardly gives a usual rate by chance.
        if not given_hz and time and time.tells_the_date and timeline.rate_hz in USUAL_RATES_HZ:
            log.warning(
                "%s states %g Hz, but runs at %g Hz by its times; using that", self._path, stated_hz, timeline.rate_hz
            )
            return timeline
        if not stated_hz:
            raise StreamsleepError(f"the times in {self._path} do not advance. Give the sampling rate with --rate.")
        if advances:
            log.warning(
                "%s: its times suggest %g Hz, not %g Hz, and are ignored", self._path, timeline.rate_hz, stated_hz
            )
        return Timeline(stated_hz, timeline.row_count)

    def _start(self) -> Moment | None:
        """`01/02/2024` is settled by the last row's date, if the night ran through midnight."""
        meanings = self._layout.start
        if len(meanings) < 2:
            return next(iter(meanings), None)
        ends = moments(self._layout.moment_text(self._last_row))
        lasting = [
            start
            for start, end in zip(meanings, ends, strict=False)
            if isinstance(start, datetime) and isinstance(end, datetime) and start.tzinfo == end.tzinfo
            if abs((end - start).total_seconds() - self.duration_s) < DAY_S / 2
        ]
        if len(ends) == 1 and isinstance(end := ends[0], datetime):
            near = (start for start in meanings if isinstance(start, datetime))
            lasting = [start for start in near if 0 <= (end.date() - start.date()).days <= 1 + self.duration_s / DAY_S]
        if len(lasting) != 1:
            log.warning("%s has a date that can be read two ways; taking it as %s", self._path, f"{meanings[0]:%F}")
        return lasting[0] if len(lasting) == 1 else meanings[0]

    def _columns(self, positions: Sequence[int], clock: ClockReader | None = None) -> Iterator[NDArray[np.float64]]:
        """[positions, rows], with NaN for a cell that is no number. With a `clock`, the first position is its."""
        layout = self._layout
        # Both passes must agree on which lines are rows, so that depends on this one column.
        key = layout.eeg_positions[0]
        slots = np.full(max(key, *positions, 0) + 1, -1, np.int64)
        slots[list(positions)] = range(len(positions))
        marks = np.isin(np.arange(256), list(layout.dialect.decimal_marks.encode()))
        leads = np.isin(np.arange(256), list(f'0123456789+-.,; \t"{layout.first_character}'.encode()))
        separator = {None: text_rows.BLANKS, "\n": 0x1F}.get(layout.dialect.separator) or ord(
            layout.dialect.separator or ""
        )
        senders = np.zeros(MAX_CHANNELS + 1, np.uint8)
        senders[list(layout.other_positions)], senders[list(layout.eeg_positions)] = text_rows.OTHER, text_rows.EEG
        holds = text_rows.NUMBER if clock is None else text_rows.DATED_CLOCK if clock.dated else text_rows.CLOCK
        most_rows = _BLOCK_VALUES // max(4, len(positions))
        starts, states = np.empty(most_rows, np.int64), np.empty(most_rows, np.uint8)
        other_lines = 0
        for block in self._body():
            text = block
            if text[-1] not in b"\r\n":  # The last line, which a crash may have cut short.
                if not self._is_row(line := decode_line(bytes(text))):
                    return
                text = memoryview(bytearray(f"{line}\n".encode()))
            while len(text):
                values = np.empty((len(positions), most_rows))
                data = np.frombuffer(text, np.uint8)
                words = np.frombuffer(text, "<u8", len(text) // 8)
                count, done = text_rows.parse_rows(
                    data, words, separator, marks, leads, slots, senders, key, holds, values, starts, states
                )
                is_row = states[:count] != text_rows.UNKNOWN
                for row in np.flatnonzero(states[:count]):
                    line = _line_at(text, starts[row])
                    is_row[row] = is_row[row] or self._is_row(line)
                    if is_row[row]:
                        values[:, row] = self._parse(line, positions, clock)
                if is_row.any():
                    self._last_row = _line_at(text, starts[count - 1 - is_row[::-1].argmax()])
                    other_lines = 0
                    yield values[:, :count] if is_row.all() else values[:, :count][:, is_row]
                elif (other_lines := other_lines + count) > _MOST_OTHER_LINES:
                    raise StreamsleepError(
                        f"{self._path} has more than {_MOST_OTHER_LINES:,} lines in a row that hold no samples. "
                        "Check that it is the right file."
                    )
                text = text[done:]

    def _body(self) -> Iterator[memoryview]:
        skip = self._layout.first_row_line
        blocks = byte_blocks(self._path, MAX_LINE_CHARACTERS)
        for text in self._packets.table(blocks) if self._packets else blocks:
            while skip and len(text) and (line := _LINE.match(text)):
                text, skip = text[line.end() :], skip - 1
            if len(text):
                yield text

    def _is_row(self, line: str) -> bool:
        """False for blank lines, repeated headers, notes, and a last line cut short."""
        layout = self._layout
        if not is_content(line) or _TOTALS.match(line):
            return False
        cells = layout.dialect.split(line)
        if len(cells) <= layout.eeg_positions[-1]:
            return False
        values = [cells[column.position] for column in layout.signals if column.position < len(cells)]
        if any(not math.isnan(layout.dialect.number(value)) for value in values):
            return True
        if layout.mind_monitor:
            return any(value.casefold() == "nan" for value in values)
        # A sample that is missing or garbled keeps its place; a line of words is a header or a note.
        return all(MISSING.fullmatch(value) or not value[0].isalpha() for value in values)

    def _parse(self, line: str, positions: Sequence[int], clock: ClockReader | None) -> list[float]:
        """For the rare row that is not plain, such as one with thousands marks."""
        row = self._layout.dialect.split(line)
        cells = [row[position] if position < len(row) else "" for position in positions]
        if clock is not None:
            return [clock.second(cells[0])]
        values = [self._layout.dialect.number(cell) for cell in cells]
        for cell, value in zip(cells, values, strict=True):
            if math.isnan(value) and not self._garbled and not MISSING.fullmatch(cell):
                self._garbled = cell
        return values


def _ahead(blocks: Iterator[NDArray[np.float64]]) -> Iterator[NDArray[np.float64]]:
    """Parses the next block on another core while this one is scored."""
    with ThreadPoolExecutor(1) as parser:
        coming = parser.submit(lambda: next(blocks, None))
        while (block := coming.result()) is not None:
            coming = parser.submit(lambda: next(blocks, None))
            yield block


def _line_at(text: memoryview, start: int) -> str:
    line = _LINE.match(text, start)
    return decode_line(bytes(line[1][:MAX_LINE_CHARACTERS])) if line else ""
