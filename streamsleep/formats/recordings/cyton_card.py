"""What an OpenBCI Cyton writes to its SD card, as OpenBCI's page "Using SD Card with OpenBCI" describes it.

Each line has a counter and 8 or 16 channels in hex. Notes begin with `%`, and have their value on the next line.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.formats.limits import MAX_LINE_CHARACTERS, check_duration
from streamsleep.formats.recordings.recording import Block, Recording, Signal
from streamsleep.formats.recordings.sample_times import Timeline
from streamsleep.formats.text import text_blocks

_USUAL_HZ = 250  # With a Daisy too, though its radio sends half of that.
_RATES_HZ = (250, 500, 1000, 2000, 4000, 8000, 16_000)
_MICROVOLTS_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)  # At the default gain; the card does not record another.
_ROW = r"(?mi)^[0-9a-f]{2}(?:,[0-9a-f]{6}){%d}(?![0-9a-f])"
_PLAIN = str.maketrans(";\t|", ",,,", " \"'\ufeff")
_STAMP = re.compile(r"%(?:START|STOP)AT,*\n+([0-9a-f]{8})", re.IGNORECASE)
_STATED_RATE = re.compile(r"%SamplingFreq:,*\n+([0-9a-f]+)", re.IGNORECASE)
# The file is given its full size at the start, so what follows the night is erased or stale.
_END = re.compile("%Total|\0|\xff\xff")


def cyton_channel_count(path: Path) -> int:
    """0 if the text is not from a Cyton's card."""
    head = _END.split(next(text_blocks(path), "")[:20_000])[0].translate(_PLAIN)
    for count in (16, 8):
        rows = re.findall(_ROW % count, head)
        if 3 * len(rows) > len(head.split()) and re.search("[a-fA-F]", "".join(rows)):
            return count
    return 0


class CytonCardRecording(Recording):
    """The card has no clock, so the night has no start."""

    def __init__(self, path: Path, channel_count: int, rate_hz: float | None) -> None:
        self._path, self._row = path, re.compile(_ROW % channel_count)
        self._row_bytes = 1 + 3 * channel_count
        self._timeline = self._read_timeline(rate_hz)
        self.signals = [Signal(f"EXG Channel {at}", self._timeline.rate_hz, "uV") for at in range(channel_count)]
        self.start = None
        self.duration_s = self._timeline.duration_s
        check_duration(path, self.duration_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        return self._timeline.place(_microvolts(self._rows(text), indices) for text in self._texts())

    def _read_timeline(self, rate_hz: float | None) -> Timeline:
        """The counter shows lost samples, and the stamps of a stop and a start show a pause."""
        lost: list[tuple[int, int]] = []
        stamps_s: dict[int, list[float]] = {}
        count, last = 0, np.empty(0, np.uint8)
        for text in self._texts():
            if (stated := _STATED_RATE.search(text)) and int(stated[1], 16) in _RATES_HZ:
                rate_hz = rate_hz or int(stated[1], 16)
            for at, part in enumerate(_STAMP.split(text)):
                if at % 2:
                    stamps_s.setdefault(count, []).append(int(part, 16) / 1000)
                    last = last[:0]  # The counter starts again.
                    continue
                counters = np.append(last, self._rows(part)[:, 0])
                steps = np.diff(counters)
                lost += [(count - len(last) + int(row) + 1, int(steps[row]) - 1) for row in np.flatnonzero(steps > 1)]
                count, last = count + len(counters) - len(last), counters[-1:]
        rate_hz = rate_hz or _USUAL_HZ
        pauses = [(row, round((at_s[-1] - at_s[0]) * rate_hz)) for row, at_s in stamps_s.items() if 0 < row < count]
        holes = pauses + (lost if 2 * len(lost) < count else [])  # Else the counter does not go by ones.
        return Timeline(float(rate_hz), count, sorted(hole for hole in holes if hole[1] > 0))

    def _texts(self) -> Iterator[str]:
        """Whole lines, with each note beside its value."""
        rest = ""
        for block in text_blocks(self._path):
            text, *after = _END.split(rest + block.translate(_PLAIN), maxsplit=1)
            if after:
                yield text
                return
            cut = text.rfind("\n") + 1
            cut = note if (note := text.find("%", max(0, cut - 20), cut)) >= 0 else cut
            yield text[:cut]
            rest = text[cut:][-MAX_LINE_CHARACTERS:]
        yield rest

    def _rows(self, text: str) -> NDArray[np.uint8]:
        digits = "".join(self._row.findall(text)).replace(",", "")
        return np.frombuffer(bytes.fromhex(digits), np.uint8).reshape(-1, self._row_bytes)


def _microvolts(rows: NDArray[np.uint8], indices: Sequence[int]) -> NDArray[np.float64]:
    """[indices, n], from 24-bit two's complement with the high byte first."""
    high, middle, low = (rows.T[3 * np.array(indices) + byte] for byte in (1, 2, 3))
    return np.asarray((high.view(np.int8) * 65_536.0 + middle * 256.0 + low) * _MICROVOLTS_PER_COUNT)
