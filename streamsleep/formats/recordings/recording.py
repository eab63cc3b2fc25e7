"""What every recording reader offers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamsleep.formats.clock_times import Moment


@dataclass(frozen=True)
class Signal:
    label: str
    rate_hz: float
    unit: str = ""
    """As the file spells it."""
    kind: str = ""
    """`EEG`, `EOG` and the like, where the file says."""
    fault: str = ""
    """Why this signal cannot be read, if it cannot."""
    stream: str = ""
    """Signals of different streams have different clocks, and cannot be read together."""
    prefiltering: str = ""
    """The filters that it has been through, as EDF words them: `HP:0.3Hz LP:35Hz`."""


@dataclass(frozen=True)
class Block:
    """An unbroken stretch: one array for each signal asked for, all of the same duration."""

    onset_s: float
    signals: Sequence[NDArray[np.float64]]


class Recording(Protocol):
    signals: list[Signal]
    start: Moment | None
    duration_s: float
    """From the first sample to the last, holes included."""
    cropped_s: float = 0.0
    """How much was cut off its start, where the file remembers that."""

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        """Read these signals in order of time, in bounded memory."""
        ...
