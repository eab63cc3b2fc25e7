"""Where the samples and the review of a night are that was scored from a file, an array or an MNE Raw."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from streamsleep.formats.review import read_review, write_review
from streamsleep.offline.scored_night import NO_END
from streamsleep.sleep.review import Review
from streamsleep.sources.recording import RecordingSource
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import Layout, electrode_kinds
from streamsleep.stream.montage import Montage
from streamsleep.stream.units import MICROVOLTS_PER, amplitude, likeliest_unit

_MOST_MEASURED = 20


class Source(Protocol):
    montage: Montage
    rate_hz: float
    unit: str | None
    start: datetime | None

    def electrode_chunks(self) -> Iterable[Chunk]: ...


class InMemory:
    """The samples are read when they are first asked for, since most nights are wanted only for their stages."""

    def __init__(self, source: Source) -> None:
        self.source, self.review = source, Review()
        self.files: Sequence[Path] = ()
        names = source.montage.electrodes
        self.layout = Layout(names, electrode_kinds(names), ("uV",) * len(names))

    def chunks(self, start: int = 0, end: int = NO_END) -> list[Chunk]:
        return [chunk for chunk in self._chunks_uv if chunk.index < end and chunk.end > start]

    def change_review(self, change: Callable[[Review], Review]) -> Review:
        self.review = change(self.review)
        return self.review

    def stream(self) -> Iterator[Chunk]:
        for chunk in self._read():
            with np.errstate(over="ignore", invalid="ignore"):
                samples = chunk.samples.astype(np.float32, copy=False)
            yield Chunk(samples, chunk.rate_hz, chunk.index)

    def _read(self) -> Iterator[Chunk]:
        for chunk in self.source.electrode_chunks():
            with np.errstate(over="ignore", invalid="ignore"):
                samples = chunk.samples * self._eeg_gain
            yield replace(chunk, samples=samples)

    @cached_property
    def _eeg_gain(self) -> float:
        if self.source.unit is not None:
            return MICROVOLTS_PER[self.source.unit]
        spread = spread_of(self.source.electrode_chunks())
        return MICROVOLTS_PER[likeliest_unit(spread) if spread else "uV"]

    @cached_property
    def _chunks_uv(self) -> list[Chunk]:
        return list(self.stream())


class InFile(InMemory):
    source: RecordingSource

    def __init__(self, source: RecordingSource, path: Path) -> None:
        super().__init__(source)
        self.files, self.review = [path.absolute()], read_review(path)
        self.layout = source.layout

    def _read(self) -> Iterator[Chunk]:
        return self.source.layout_chunks(self._eeg_gain)

    def change_review(self, change: Callable[[Review], Review]) -> Review:
        write_review(self.files[0], review := change(read_review(self.files[0])))
        return review


def spread_of(chunks: Iterable[Chunk]) -> float:
    """The `amplitude` of a whole night, from pieces all over it. 0 if unknown."""
    measured = chunks[:: max(1, len(chunks) // _MOST_MEASURED)] if isinstance(chunks, list) else chunks
    spreads = [spread for chunk in measured if (spread := amplitude(chunk.samples, chunk.rate_hz))]
    return float(np.median(spreads)) if spreads else 0.0
