"""Compares how a stream advances with how real time does."""

import math

_WINDOW_S = 4.0
_STALL_S = 2.0
_LIVE_TOLERANCE = 0.1


class Pace:
    """Times are seconds on any clock that goes on while the machine sleeps.

    A stream is `live` while it advances as fast as that clock. Only then does the clock say anything about it:
    a replay at 60 times, or a backlog catching up, keeps its own time.
    """

    def __init__(self) -> None:
        self.live = False
        self.drift_s = 0.0  # How far real time has crept ahead of the stream's own count.
        self.last_arrival = math.nan
        self.interval_s = 0.0  # Between the last two arrivals, as far as the chunk's length explains it.
        self._origin = math.inf  # When position 0 was sampled, going by the promptest arrivals.
        self._window_start = self._window_position_s = math.nan
        self._window_origin = math.inf
        self._stalled = False

    @property
    def was_live(self) -> bool:
        return self._origin < math.inf

    def behind_s(self, position_s: float, now: float) -> float:
        """How much later than usual a chunk that ends at `position_s` is, if it comes `now`. 0 if never live."""
        return max(0.0, now - self._origin - position_s)

    def observe(self, position_s: float, duration_s: float, now: float) -> float:
        """Note an arrival. Returns seconds that the stream turns out to have skipped without counting them."""
        waited_s = now - self.last_arrival
        self.last_arrival, self.interval_s = now, min(duration_s, waited_s) if waited_s >= 0 else 0.0
        if not waited_s < duration_s + _STALL_S:
            self._stalled = self._stalled or self.live
            self._restart_window(position_s, now)
        self._window_origin = min(self._window_origin, now - position_s)
        elapsed_s = now - self._window_start
        if elapsed_s < _WINDOW_S:
            return 0.0
        self.live = abs((position_s - self._window_position_s) / elapsed_s - 1) < _LIVE_TOLERANCE
        shift_s, skipped_s = self._window_origin - self._origin, 0.0
        if self.live and self._stalled and shift_s > _STALL_S:
            # It came back at its usual pace with no backlog: the machine slept, or the device paused its count.
            skipped_s = shift_s
        elif self.live:
            if abs(shift_s) <= _STALL_S:
                self.drift_s += shift_s
            self._origin = self._window_origin
        self._stalled = self._stalled and not self.live and shift_s > _STALL_S
        self._restart_window(position_s + skipped_s, now)
        return skipped_s

    def resume(self, position_s: float, arrival: float, *, live: bool) -> None:
        """Go on from an earlier run, whose last chunk ended at `position_s` and came at `arrival`."""
        self.live, self.last_arrival, self._origin = live, arrival, arrival - position_s if live else math.inf
        self._restart_window(position_s, arrival)

    def _restart_window(self, position_s: float, now: float) -> None:
        self._window_start, self._window_position_s, self._window_origin = now, position_s, math.inf
