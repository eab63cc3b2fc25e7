"""Where the samples and the review of a night are that was scored from a file, an array or an MNE Raw."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from streamsleep.formats.review import read_review, write_review
from streamsleep.offline.scored_night import NO_END
from streamsleep.sleep.review import Review
from streamsleep.stream.chunk import Chunk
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

    def chunks(self, start: int = 0, end: int = NO_END) -> list[Chunk]:
        return [chunk for chunk in self._chunks_uv if chunk.index < end and chunk.end > start]

    def change_review(self, change: Callable[[Review], Review]) -> Review:
        self.review = change(self.review)
        return self.review

    @cached_property
    def _chunks_uv(self) -> list[Chunk]:
        with np.errstate(over="ignore", invalid="ignore"):
            chunks = [Chunk(c.samples.astype(np.float32), c.rate_hz, c.index) for c in self.source.electrode_chunks()]
            unit = self.source.unit or (likeliest_unit(spread) if (spread := spread_of(chunks)) else "uV")
            for chunk in chunks:
                np.multiply(chunk.samples, MICROVOLTS_PER[unit], out=chunk.samples)
        return chunks


class InFile(InMemory):
    def __init__(self, source: Source, path: Path) -> None:
        super().__init__(source)
        self.files, self.review = [path.absolute()], read_review(path)

    def change_review(self, change: Callable[[Review], Review]) -> Review:
        write_review(self.files[0], review := change(read_review(self.files[0])))
        return review


def spread_of(chunks: Sequence[Chunk]) -> float:
    """The `amplitude` of a whole night, from pieces all over it. 0 if unknown."""
    pieces = chunks[:: max(1, len(chunks) // _MOST_MEASURED)]
    spreads = [spread for chunk in pieces if (spread := amplitude(chunk.samples, chunk.rate_hz))]
    return float(np.median(spreads)) if spreads else 0.0
