"""A night's samples on their way into a file of records, in blocks of bounded size."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk

_LARGEST = 9_999_990  # What eight characters of an EDF header hold, with a sign.
_OUTLIERS_PERCENT = 0.5
_BLOCK_VALUES = 1 << 19
_SURVEYED_SAMPLES = 20_000


@dataclass(frozen=True)
class Survey:
    """What a header must know in advance. The arrays have an entry for each channel, and leave out missing samples.

    `usual` [channels, 2] is the range without outliers. `gaps` [n, 2] are the positions at which no EEG is usable.
    """

    length: int
    first: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    usual: np.ndarray
    is_whole: np.ndarray
    is_too_large: np.ndarray
    gaps: np.ndarray


class Signals:
    """`read` gives all channels in order of time, and is called twice. They last for at least so many `epochs`."""

    def __init__(
        self,
        read: Callable[[], Iterable[Chunk]],
        rate_hz: float,
        epochs: int,
        channels: Sequence[str],
        kinds: Sequence[str],
        units: Sequence[str],
    ) -> None:
        self.rate_hz, self.channels, self.kinds, self.units = rate_hz, channels, kinds, units
        self.per_record, self.record_s = _record_size(rate_hz)
        self._read, self._least = read, max(1, round(epochs * EPOCH_S * rate_hz))

    @cached_property
    def survey(self) -> Survey:
        count, stride = len(self.channels), self._least // _SURVEYED_SAMPLES | 1
        eeg = [row for row, kind in enumerate(self.kinds) if kind == "eeg"] or list(range(count))
        first, lowest, highest = np.full((3, count), np.nan, np.float32)
        is_whole, is_too_large = np.ones(count, bool), np.zeros(count, bool)
        length, in_gap, edges, thinned = 0, False, [], []
        for block in self._blocks():
            missing = ~(np.abs(block) < _LARGEST)
            is_too_large |= (missing & np.isfinite(block)).any(axis=1)
            block[missing] = np.nan
            first = np.where(np.isnan(first), block[range(count), missing.argmin(axis=1)], first)
            lowest, highest = np.fmin(lowest, np.fmin.reduce(block, 1)), np.fmax(highest, np.fmax.reduce(block, 1))
            is_whole &= (missing | (block == np.rint(block))).all(axis=1)
            if length < self._least:
                thinned.append(block[:, ::stride].copy())
            no_eeg = missing[eeg].all(axis=0)
            edges.append(length + np.flatnonzero(np.diff(no_eeg, prepend=in_gap)))
            length, in_gap = length + len(no_eeg), no_eeg[-1]
        usual = [_usual_range(row[~np.isnan(row)]) for row in np.hstack(thinned)]
        gaps = np.concatenate([*edges, np.full(int(in_gap), length)]).reshape(-1, 2)
        first, lowest, highest = np.nan_to_num([first, lowest, highest])
        return Survey(length, first, lowest, highest, np.array(usual), is_whole, is_too_large, gaps)

    @property
    def gaps_s(self) -> list[tuple[float, float]]:
        """Onsets and durations."""
        return [(round(start, 4), round(end - start, 4)) for start, end in (self.survey.gaps / self.rate_hz).tolist()]

    def held_blocks(self) -> Iterator[np.ndarray]:
        """[channels, whole records], with the last value in place of a missing one."""
        last = self.survey.first
        for block in self._blocks(self.survey.length):  # A night that is being recorded has grown since.
            missing = ~(np.abs(block) < _LARGEST)
            for row in np.flatnonzero(missing.any(axis=1)):
                newest = np.maximum.accumulate(np.where(missing[row], -1, np.arange(block.shape[1])))
                block[row] = np.append(block[row], last[row])[newest]
            last = block[:, -1].copy()
            yield block

    def _blocks(self, length: int | None = None) -> Iterator[np.ndarray]:
        """With NaN where nothing came, up to `length` or else to the end of the last record that is needed."""
        count, per_record = len(self.channels), self.per_record
        size = max(1, _BLOCK_VALUES // (count * per_record)) * per_record
        start, end, block = 0, self._least, np.full((count, size), np.nan, np.float32)
        for chunk in self._read():
            stop = min(chunk.end, length or chunk.end)
            position, end = max(start, chunk.index), max(end, stop)
            while position < stop:
                if position >= start + size:
                    yield block
                    start, block = start + size, np.full((count, size), np.nan, np.float32)
                    continue
                after = min(stop, start + size)
                with np.errstate(over="ignore"):
                    taken = chunk.samples[:, position - chunk.index : after - chunk.index]
                    block[:, position - start : after - start] = taken
                position = after
        end = length or math.ceil(end / per_record) * per_record
        while start < end:
            yield block[:, : end - start]
            start, block = start + size, np.full((count, size), np.nan, np.float32)


def _usual_range(values: np.ndarray) -> np.ndarray:
    return np.percentile(values, [_OUTLIERS_PERCENT, 100 - _OUTLIERS_PERCENT]) if values.size else np.zeros(2)


def _record_size(rate_hz: float) -> tuple[int, float]:
    """Samples and seconds. A record holds whole samples, and its duration must fit eight characters."""
    # Sixty-fourths of a second are exact both in decimal and in binary, so no reader rounds a record away.
    durations_s = [*range(1, EPOCH_S + 1), *(n / 64 for n in range(32, 640)), *(n / 32 for n in range(320, 960))]
    best_s = min(durations_s, key=lambda seconds: round(abs(round(rate_hz * seconds) / seconds - rate_hz), 9))
    return round(rate_hz * best_s), best_s
