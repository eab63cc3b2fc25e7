"""A folder with an EDF file for each sensor, read as one recording."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import seconds_into_day
from streamsleep.formats.recordings.edf import EdfRecording
from streamsleep.formats.recordings.recording import Block, Recording
from streamsleep.formats.sensor_files import sensor_files

_BLOCK_S = 240


class FolderRecording(Recording):
    """It lasts as long as its longest file. A sensor that starts later or ends earlier has missing samples there."""

    def __init__(self, folder: Path) -> None:
        self._parts = [EdfRecording(path) for path in sensor_files(folder)]
        if not self._parts:
            raise StreamsleepError(
                f"{folder} is a folder, and does not hold one night with an EDF file for each sensor. "
                "Name a recording in it."
            )
        starts_s = [seconds_into_day(part.start) if part.start else 0.0 for part in self._parts]
        self._delays_s = [start_s - min(starts_s) for start_s in starts_s]
        self.signals = [part.signals[0] for part in self._parts]
        self.start = self._parts[self._delays_s.index(0)].start
        self._ends_s = [delay_s + part.duration_s for delay_s, part in zip(self._delays_s, self._parts, strict=True)]
        self.duration_s = max(self._ends_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        end_s = max(self._ends_s[index] for index in indices)
        for count, signals in enumerate(zip(*(self._samples(index, end_s) for index in indices), strict=True)):
            yield Block(count * _BLOCK_S, signals)

    def _samples(self, index: int, end_s: float) -> Iterator[NDArray[np.float64]]:
        """One sensor's, in blocks of _BLOCK_S, since each file has records of its own length."""
        rate_hz, blocks = self.signals[index].rate_hz, self._parts[index].blocks([0])
        block = next(blocks, None)
        for onset_s in range(0, math.ceil(end_s), _BLOCK_S):
            samples = np.full(max(1, round(min(_BLOCK_S, end_s - onset_s) * rate_hz)), np.nan)
            while block is not None:
                at, values = round((self._delays_s[index] + block.onset_s - onset_s) * rate_hz), block.signals[0]
                inside = values[max(0, -at) : max(0, len(samples) - at)]
                samples[max(0, at) : max(0, at) + len(inside)] = inside
                if at + len(values) > len(samples):
                    break
                block = next(blocks, None)
            yield samples
