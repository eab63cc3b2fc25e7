"""What the two ways of finding a sample's position share: by its timestamp, or by its sender's count."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.pace import Pace
from streamsleep.stream.rate_meter import MeasuredRate, RateMeter

LONGEST_JUMP_S = 86_400  # A longer one is a wrong clock or count, and no dropout.

_PATIENCE_S = 15.0


class Timeline(ABC):
    """Places a live stream's samples on its session's grid. `now` is a time on the clock of `Pace`."""

    def __init__(self, rate_hz: float, *, stamped: bool) -> None:
        self.rate_hz = rate_hz
        self.position = 0  # Just after the newest sample placed.
        self.pace = Pace()
        self.patient_until = -math.inf  # Until then, chunks beyond a hole wait however long it takes.
        self._meter = RateMeter(rate_hz, stamped=stamped)

    @abstractmethod
    def place(self, chunk: Chunk, stamps: np.ndarray | None, now: float) -> list[Chunk]:
        """The chunks, with their true positions, that can be passed on now."""

    @property
    def measured_rate(self) -> MeasuredRate | None:
        """How fast the samples steadily come, if that is not `rate_hz`."""
        return self._meter.wrong_rate

    @property
    def holding(self) -> bool:
        return False

    @property
    def patience_s(self) -> float:
        """How long past its end an epoch waits in silence for samples that are held up."""
        return _PATIENCE_S

    def has_reached(self, index: int) -> bool:
        """Whether all is placed up to the sender's `index`."""
        return True

    def release(self, now: float) -> list[Chunk]:
        """Chunks that have waited long enough for earlier ones."""
        return []

    def continues(self, chunk: Chunk) -> bool:
        """Whether `chunk` takes up about where this timeline stopped, or later."""
        return False

    def starts_over(self, chunk: Chunk) -> bool:
        """Whether `chunk` opens a new count, and is no repeat of how this one opened."""
        return False

    @property
    def stamp_origin(self) -> float | None:
        """The timestamp of position 0, for a stream that has timestamps."""
        return None

    def save(self) -> dict[str, Any]:
        """What `resume` needs, as JSON values."""
        return {"position": self.position, "live": self.pace.live, "drift_s": self.pace.drift_s}

    def resume(self, saved: dict[str, Any], last_arrival: float) -> None:
        self.position, self.pace.drift_s = saved["position"], saved["drift_s"]
        self.pace.resume(self.position / self.rate_hz, last_arrival, live=saved["live"])

    def _elapsed_samples(self, count: int, now: float) -> int:
        """How many samples real time says were lost just before `count` that come `now`."""
        if self.pace.live:
            seconds = self.pace.behind_s((self.position + count) / self.rate_hz, now)
        else:
            seconds = now - self.pace.last_arrival - count / self.rate_hz
        return round(min(seconds, LONGEST_JUMP_S) * self.rate_hz) if seconds > 0.5 else 0

    def _observe(self, count: int, now: float, *, ahead_s: float = 0.0) -> int:
        """Note that `count` samples came, and step over any that real time shows to be missing. Returns those.

        The stream has come `ahead_s` further than what is placed.
        """
        skipped_s = self.pace.observe(self.position / self.rate_hz + ahead_s, count / self.rate_hz, now)
        skipped = round(min(skipped_s, LONGEST_JUMP_S) * self.rate_hz) if skipped_s else 0
        self.position += skipped
        return skipped
