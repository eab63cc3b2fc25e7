"""Samples on their way in."""

from dataclasses import dataclass

import numpy as np


@dataclass(slots=True)  # Never changed. Frozen, it would take several times as long to make, for every packet.
class Chunk:
    """Consecutive samples, shaped [channels, n].

    `index` is the position of the first one, counted from the start of the session, so a jump is a gap.
    A `unit` of None is inferred from the amplitude.
    """

    samples: np.ndarray
    rate_hz: float
    index: int
    unit: str | None = "uV"

    @property
    def end(self) -> int:
        """The position just after the last sample."""
        return self.index + self.samples.shape[1]
