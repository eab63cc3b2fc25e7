"""Tells a 2014 Muse from a later one by how fast its samples arrive, since Mind Monitor does not say."""

import logging

import numpy as np

from firmware_bridge.decoders.muse import RATE_HZ
from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)

_RATE_OF_2014_HZ = 220.0
_TOLERANCE = 0.04
_WINDOW_S = 4.0
_MOST_WINDOWS = 3
_MOST_SAMPLES = 2048  # In one window. No live Muse sends so many.


class ArrivalRate:
    """Holds the first seconds of samples, and then passes all on at the rate that they showed, or at `rate_hz`."""

    def __init__(self, rate_hz: float | None = None) -> None:
        self._rate_hz = rate_hz
        self._held: list[Chunk] = []
        self._arrivals: list[tuple[float, int]] = []  # In this window: the time, and the position reached by then.
        self._windows = 0

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def feed(self, chunks: list[Chunk], now: float) -> list[Chunk]:
        """While it `is_holding`, call it in a silence too, with no chunks."""
        self._held += chunks
        if self._rate_hz is None and self._held:
            if chunks:
                self._arrivals.append((now, chunks[-1].end))
            if self._arrivals and self._is_window_over(now):
                self._rate_hz = self._judge_window()
        if self._rate_hz is None:
            return []
        held, self._held = self._held, []
        return [Chunk(chunk.samples, self._rate_hz, chunk.index) for chunk in held]

    def _is_window_over(self, now: float) -> bool:
        (began, first), (_, last) = self._arrivals[0], self._arrivals[-1]
        return now - began >= _WINDOW_S or last - first >= _MOST_SAMPLES

    def _judge_window(self) -> float | None:
        """None if a stall or losses have blurred it, and another window may tell."""
        times_s, positions = (np.array(self._arrivals) - self._arrivals[0]).T
        self._arrivals, self._windows = [], self._windows + 1
        if times_s[-1] < _WINDOW_S / 2:
            return RATE_HZ  # A burst, as from a recording.
        # A stall in a faster stream can give the slower rate overall, but not in both halves.
        halves = np.array_split(np.arange(len(times_s)), 2)
        rates_hz = np.array([_slope(times_s[half], positions[half]) for half in halves])
        for rate_hz in (RATE_HZ, _RATE_OF_2014_HZ):
            if np.all(abs(rates_hz / rate_hz - 1) < _TOLERANCE):
                return rate_hz
        if self._windows < _MOST_WINDOWS:
            return None
        log.warning(
            "Mind Monitor's samples arrive unevenly, so their rate is taken to be %g Hz. For a 2014 Muse, give "
            "--rate 220. In the app, the OSC stream must be set to all values.",
            RATE_HZ,
        )
        return RATE_HZ


def _slope(times_s: np.ndarray, positions: np.ndarray) -> float:
    centred_s = times_s - times_s.mean() if len(times_s) else times_s
    return float(centred_s @ positions / spread) if (spread := centred_s @ centred_s) else 0.0
