"""Keeps a count of samples on its timestamps' clock, by leaving out or adding single samples."""

import math
from collections import deque

MOST_DRIFT = 1 / 16  # How far the true rate may be from the nominal one.

_BLOCK_S = 4.0
_SLIP_EVERY = round(1 / MOST_DRIFT)
_TOLERATED_S = 0.1
_LASTING_BLOCKS = 6
_LASTING_BLOCKS_WHEN_SURE = 2
_CRYSTAL_FALL_S = 0.02  # More than any crystal's error adds up to in a block.
_SHORTEST_GAP_S = 0.5
_LOSSY_BLOCKS = 15


class Drift:
    """Goes by the lowest lag in each block of samples, since a sample may be stamped late but never early.

    An error is a lag less `zero_s`: positive when the count has fallen behind the timestamps.
    """

    def __init__(self, rate_hz: float, zero_s: float) -> None:
        self.zero_s = zero_s
        self.block_samples = round(_BLOCK_S * rate_hz)
        self._rate_hz = rate_hz
        self._owed = 0  # Samples still to add, or if negative to leave out.
        self._counted = 0
        self._block_low_s = math.inf
        self._lows_s: deque[float] = deque(maxlen=_LASTING_BLOCKS)
        self._falls_s = deque([0.0] * 3, maxlen=3)
        self._floor_s = 0.0  # The lowest error so far.
        self._lossy_blocks = 0

    @property
    def lossy(self) -> bool:
        """Whether the stream keeps falling behind for good, so that waiting long for a backlog is pointless."""
        return self._lossy_blocks > 0

    def note_loss(self) -> None:
        self._lossy_blocks = _LOSSY_BLOCKS

    def slips(self, count: int, lowest_lag_s: float, *, even: bool) -> list[tuple[int, int]]:
        """For the next `count` samples, all in one block: before which of them the position moves, and how far."""
        slips = []
        if self._owed > _SHORTEST_GAP_S * self._rate_hz:
            slips, self._owed = [(0, self._owed)], 0
        elif self._owed:
            step = 1 if self._owed > 0 else -1
            slips = [(at, step) for at in range(-self._counted % _SLIP_EVERY, count, _SLIP_EVERY)[: abs(self._owed)]]
            self._owed -= step * len(slips)
        self._counted += count
        self._block_low_s = min(self._block_low_s, lowest_lag_s - self.zero_s)
        if self._counted % self.block_samples == 0 and self._block_low_s < math.inf:
            self._close_block(even)
        return slips

    def _close_block(self, even: bool) -> None:
        self._lows_s.append(self._block_low_s)
        fall_s = max(0.0, self._floor_s - self._block_low_s)
        self._falls_s.append(fall_s)
        self._block_low_s = math.inf
        self._lossy_blocks -= self.lossy
        sure = even or self.lossy
        regular = sure or min(self._falls_s) > max(self._falls_s) / 2
        if fall_s <= _CRYSTAL_FALL_S or (regular and fall_s <= MOST_DRIFT * _BLOCK_S):
            self._floor_s -= fall_s
        else:
            # Too sudden for a fast clock: the stream began with a backlog, or is stamped as fast as it is sent.
            self._move_zero(-fall_s)
        if self._floor_s < -_TOLERATED_S:
            self._make_up(self._floor_s)
        blocks = _LASTING_BLOCKS_WHEN_SURE if sure else _LASTING_BLOCKS
        lows_s = list(self._lows_s)[-blocks:]
        if len(lows_s) == blocks and min(lows_s) > _TOLERATED_S and lows_s[-1] > lows_s[0] - _CRYSTAL_FALL_S:
            if self.lossy or lows_s[-1] - lows_s[0] > 2 * _TOLERATED_S:
                self.note_loss()
            self._make_up(min(lows_s[-_LASTING_BLOCKS_WHEN_SURE:] if self.lossy else lows_s))

    def _make_up(self, error_s: float) -> None:
        samples = round(error_s * self._rate_hz)
        self._owed += samples
        self._floor_s = 0.0
        self._move_zero(samples / self._rate_hz)

    def _move_zero(self, by_s: float) -> None:
        self.zero_s += by_s
        self._lows_s = deque((low_s - by_s for low_s in self._lows_s), maxlen=_LASTING_BLOCKS)
