"""Notices that a live stream's samples come at another rate than it states."""

import math
from typing import NamedTuple

from streamsleep.stream.drift import MOST_DRIFT

_WINDOW_S = 8.0
_STEADY_WINDOWS, _STEADY_WITHIN = 3, 0.05
_LOSSY = 0.84  # A radio link may lose this much for a while. A wrong rate, such as 200 Hz for 250, is further off.
_REPLAY = 4.5  # Beyond this, the samples are a replay or a backlog.


class MeasuredRate(NamedTuple):
    """A rate that is not `stamped` goes by when the samples arrived, which a fast replay also changes."""

    hz: float
    stamped: bool


class RateMeter:
    """`wrong_rate` is set while the samples keep a steady pace that neither drift nor a backlog explains."""

    def __init__(self, rate_hz: float, *, stamped: bool) -> None:
        self.wrong_rate: MeasuredRate | None = None
        self._rate_hz, self._stamped = rate_hz, stamped
        self._count, self._time_s = 0, math.nan  # As the window began.
        self._paces: list[float] = []
        self._behind_s = 0.0

    def observe(self, count: int, time_s: float) -> None:
        """`count` samples had come by `time_s`."""
        elapsed_s = time_s - self._time_s
        if 0 <= elapsed_s < _WINDOW_S:
            return
        counted_s = (count - self._count) / self._rate_hz
        self._count, self._time_s = count, time_s
        if not elapsed_s > 0:  # The first call, or a clock that was set back.
            return
        self._behind_s += elapsed_s - counted_s
        self._paces = paces = [*self._paces[1 - _STEADY_WINDOWS :], counted_s / elapsed_s]
        pace = sum(paces) / len(paces)
        is_steady = len(paces) == _STEADY_WINDOWS and max(paces) - min(paces) < _STEADY_WITHIN * pace
        is_slow = 1 / _REPLAY < pace < _LOSSY
        is_fast = 1 + 1.5 * MOST_DRIFT < pace < _REPLAY and self._behind_s < 0  # A backlog only catches up.
        is_wrong = is_steady and (is_slow or is_fast)
        self.wrong_rate = MeasuredRate(pace * self._rate_hz, self._stamped) if is_wrong else None
