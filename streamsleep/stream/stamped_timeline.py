"""Positions from timestamps, which jitter, drift and step."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numba import njit

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.timeline import LONGEST_JUMP_S, Timeline

_JUMP_S = 2.0  # Beyond this, real time is asked whether it was a dropout or a clock being set.
_LARGEST_STAMP = 1e11  # Larger ones are no seconds, and like NaN they leave the count to go by.
_BLOCK_S = 8.0
_TOLERATED_S = 0.1
_SLIP_EVERY = 16  # So the true rate may differ from the nominal one by 6%.
_FIRST_JITTER_S = 0.05
_JITTER_MEMORY_S = 60.0

# The kernel's state. ERROR is where the timestamps put the newest sample, less where it was put; DIP is how far the
# timestamps stand below their recent high. All but STAMP count samples.
_STAMP, _POSITION, _ERROR, _DIP, _JITTER, _BLOCK_SUM, _BLOCK_COUNT, _SLIPS = range(8)


@njit(cache=True, nogil=True)
def _follow(stamps: np.ndarray, start: int, rate_hz: float, state: np.ndarray, positions: np.ndarray) -> int:
    """Fill `positions` from `start` on, up to the end or to the first jump. Returns where it stopped."""
    for i in range(start, len(stamps)):
        stamp = stamps[i] if abs(stamps[i]) < _LARGEST_STAMP else state[_STAMP] + 1 / rate_hz
        surplus = (stamp - state[_STAMP]) * rate_hz - 1
        if abs(surplus) > _JUMP_S * rate_hz:
            return i
        # Loss only ever moves timestamps ahead, and jitter moves them back too: so dips measure the jitter.
        rise = state[_DIP] + surplus
        skipped = round(rise) if rise > 0.6 + 2 * state[_JITTER] else 0
        state[_DIP] = min(0.0, rise) * (1 - 1 / (_BLOCK_S * rate_hz))
        state[_JITTER] = max(state[_JITTER] * (1 - 1 / (_JITTER_MEMORY_S * rate_hz)), -state[_DIP])
        # Drift, and loss that hides in the jitter, are made up a sample at a time.
        state[_BLOCK_COUNT] += 1
        if state[_SLIPS] and state[_BLOCK_COUNT] % _SLIP_EVERY == 0:
            slip = 1 if state[_SLIPS] > 0 else -1
            state[_SLIPS] -= slip
            state[_BLOCK_SUM] -= slip * (state[_BLOCK_COUNT] - 1)
            skipped += slip
        state[_ERROR] += surplus - skipped
        state[_BLOCK_SUM] += state[_ERROR]
        if state[_BLOCK_COUNT] >= _BLOCK_S * rate_hz:
            error = state[_BLOCK_SUM] / state[_BLOCK_COUNT]
            state[_BLOCK_SUM] = state[_BLOCK_COUNT] = state[_SLIPS] = 0
            if error < -_JUMP_S * rate_hz:
                state[_ERROR] = 0  # Far more samples than time: a recording stamped as it is sent. Trust the count.
            elif error > _JUMP_S * rate_hz:
                skipped += round(error)
                state[_ERROR] -= round(error)
            elif abs(error) > _TOLERATED_S * rate_hz:
                state[_SLIPS] = round(error)
        positions[i] = state[_POSITION] + skipped
        state[_STAMP], state[_POSITION] = stamp, positions[i] + 1
    return len(stamps)


class StampedTimeline(Timeline):
    def __init__(self, rate_hz: float) -> None:
        super().__init__(rate_hz)
        self._state = np.zeros(8)
        self._state[_STAMP], self._state[_JITTER] = math.nan, _FIRST_JITTER_S * rate_hz

    def place(self, chunk: Chunk, stamps: np.ndarray | None, now: float) -> list[Chunk]:
        assert stamps is not None
        state, count = self._state, len(stamps)
        if math.isnan(state[_STAMP]):
            state[_STAMP] = (stamps[0] if abs(stamps[0]) < _LARGEST_STAMP else 0) - 1 / self.rate_hz
        positions = np.empty(count, np.int64)
        done = 0
        while True:
            state[_POSITION] = self.position
            done = _follow(stamps, done, self.rate_hz, state, positions)
            self.position = int(state[_POSITION])
            if done == count:
                break
            self.position += self._lost_at_jump(stamps[done] - state[_STAMP] - 1 / self.rate_hz, count - done, now)
            state[_STAMP] = stamps[done] - 1 / self.rate_hz
        self._observe(count, now)
        edges = [0, *(np.flatnonzero(positions[1:] != positions[:-1] + 1) + 1).tolist(), count]
        return [Chunk(chunk.samples[:, a:b], self.rate_hz, int(positions[a]), chunk.unit) for a, b in pairwise(edges)]

    def _lost_at_jump(self, jump_s: float, count: int, now: float) -> int:
        elapsed = self._elapsed_samples(count, now)
        if not 0 < jump_s <= LONGEST_JUMP_S:
            # A clock set back, or another clock altogether. A stream that is not live may merely have been held up.
            return elapsed if self.pace.live or elapsed > _JUMP_S * self.rate_hz else 0
        if self.pace.live and jump_s > elapsed / self.rate_hz + _JUMP_S:
            return elapsed
        return round(jump_s * self.rate_hz)

    @property
    def stamp_origin(self) -> float:
        return float(self._state[_STAMP] - (self.position - 1) / self.rate_hz)

    def save(self) -> dict[str, Any]:
        return super().save() | {"stamp": float(self._state[_STAMP])}

    def resume(self, saved: dict[str, Any], last_arrival: float) -> None:
        super().resume(saved, last_arrival)
        self._state[_STAMP] = saved["stamp"]
