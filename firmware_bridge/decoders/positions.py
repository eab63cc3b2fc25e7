"""Where samples belong in time, by a device's counter."""

from itertools import pairwise

import numpy as np

from streamsleep.stream.chunk import Chunk


class WrappingCounter:
    """Counts on through wraps and skips. The first value seen is position 0."""

    def __init__(self, modulus: int) -> None:
        self.modulus = modulus
        self.last: int | None = None
        self._position = -1

    def step_to(self, value: int) -> int:
        """How far ahead of the last value this one is: 1 if nothing was lost, the modulus for a repeat."""
        return 1 if self.last is None else (value - self.last - 1) % self.modulus + 1

    def position(self, value: int) -> int:
        self._position += self.step_to(value)
        self.last = value
        return self._position

    def positions(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.int64)
        steps = (np.diff(values) - 1) % self.modulus + 1
        positions = np.cumsum(np.append(self.position(int(values[0])), steps))
        self.last, self._position = int(values[-1]), int(positions[-1])
        return positions


def unbroken_chunks(positions: np.ndarray, samples_uv: np.ndarray, rate_hz: float) -> list[Chunk]:
    """Split samples [channels, n] wherever their positions [n] skip."""
    edges = [0, *(np.flatnonzero(np.diff(positions) != 1) + 1), len(positions)]
    return [Chunk(samples_uv[:, a:b], rate_hz, int(positions[a])) for a, b in pairwise(edges) if b > a]
