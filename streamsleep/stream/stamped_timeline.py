"""Positions from timestamps, which jitter, drift and step, and often tell only when a sample arrived.

A sample's lag is its timestamp less its count in seconds. A loss raises the lag for good. A stall raises it until the
backlog has come. So samples whose lag has risen are held, until the lag comes down again or has plainly lasted.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from streamsleep.stream.backlog import STALL_S, Backlog, Piece
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.drift import MOST_DRIFT, Drift
from streamsleep.stream.timeline import LONGEST_JUMP_S, Timeline

_JUMP_S = 2.0  # Beyond this, real time is asked whether a clock was set.
_LARGEST_STAMP = 1e11  # Larger ones are no seconds, and like NaN they leave the count to go by.
_LEVEL_SLOPE = 0.2  # The usual lag may rise this fast without any sample being held.
_EVEN_AFTER_S = 600
_LONGEST_STALL_S = 360.0  # What an LSL outlet queues by default.
_REPLAY_STALL_S = 3.0
_HEAD_START_S = 20.0


class StampedTimeline(Timeline):
    def __init__(self, rate_hz: float) -> None:
        super().__init__(rate_hz, stamped=True)
        self._received = self._placed = 0
        self._clock_set_s = 0.0  # The sum of the steps of the timestamps' clock, which lags leave out.
        self._last_lag_s = math.nan
        self._level_s = math.nan  # The lag of the promptest recent samples that were placed.
        self._uneven_until = 0
        self._first_arrival = math.nan
        self._usual_interval_s = 0.0
        self._backlog: Backlog | None = None
        self._caught_up_at = math.nan
        self._drift = Drift(rate_hz, math.nan)

    @property
    def holding(self) -> bool:
        return self._backlog is not None

    @property
    def patience_s(self) -> float:
        return _LONGEST_STALL_S if self._keeps_real_time else super().patience_s

    def place(self, chunk: Chunk, stamps: np.ndarray | None, now: float) -> list[Chunk]:
        assert stamps is not None
        block, placed = self._drift.block_samples, []
        edges = [0, *range(block - self._received % block, len(stamps), block), len(stamps)]
        whole = Piece(chunk, self._lags_s(stamps, now), now)
        for start, end in pairwise(edges):
            placed += self._sift(whole[start:end])
            placed += self._settle()
        self._keep_pace(len(stamps), now)
        self._meter.observe(self._received, float(stamps[-1]))
        return placed

    def release(self, now: float) -> list[Chunk]:
        patience_s = _LONGEST_STALL_S if self._keeps_real_time else _REPLAY_STALL_S
        if self._backlog is None or now - self.pace.last_arrival < patience_s:
            return []
        return self._give_up(self._backlog, len(self._backlog.pieces))

    @property
    def _even(self) -> bool:
        """Whether the stamps seem computed from a counter. Those never fall back, so every lost sample shows."""
        return self._received >= self._uneven_until

    @property
    def _rise_s(self) -> float:
        return 0.6 / self.rate_hz if self._even else STALL_S

    @property
    def _keeps_real_time(self) -> bool:
        elapsed_s = self.pace.last_arrival - self._first_arrival
        return self.pace.was_live or self._received / self.rate_hz < 2 * elapsed_s + _HEAD_START_S

    def _lags_s(self, stamps: np.ndarray, now: float) -> np.ndarray:
        count = len(stamps)
        lags_s = np.empty(count + 1)
        lags_s[1:] = stamps - np.arange(self._received, self._received + count) / self.rate_hz - self._clock_set_s
        known = np.abs(stamps) < _LARGEST_STAMP
        if math.isnan(self._last_lag_s):
            self._first_arrival = now
            self._begin(lags_s[1] if known[0] else 0.0)
        lags_s[0] = self._last_lag_s
        if not known.all():
            lags_s[1:] = lags_s[np.maximum.accumulate(known * np.arange(1, count + 1))]
        steps_s = lags_s[1:] - lags_s[:-1]
        # Before a stream has been live, a long fall may as well be its first backlog as a clock that was set.
        first_fall_s = 0.0 if self.pace.was_live else steps_s.min()
        for at in np.flatnonzero(np.abs(steps_s) > _JUMP_S).tolist():
            if set_s := self._clock_step_s(steps_s[at], lags_s[at + 1 :], at, now):
                lags_s[at + 1 :] -= set_s
                steps_s[at] -= set_s
                self._clock_set_s += set_s
        self._received, self._last_lag_s = self._received + count, lags_s[-1]
        if min(steps_s.min(), first_fall_s) * self.rate_hz < -MOST_DRIFT:
            self._uneven_until = self._received + round(_EVEN_AFTER_S * self.rate_hz)
        return lags_s[1:]

    def _begin(self, lag_s: float) -> None:
        self._last_lag_s = self._level_s = self._drift.zero_s = lag_s

    def _clock_step_s(self, step_s: float, lags_s: np.ndarray, before: int, now: float) -> float:
        """How much of a jump in lag came from setting the clock. `before` new samples precede it, `lags_s` follow."""
        live = self.pace.live
        waiting = self._received - self._placed + before if live else 0
        elapsed_s = self._elapsed_samples(waiting + len(lags_s), now) / self.rate_hz
        if not live and elapsed_s <= _JUMP_S:
            elapsed_s = 0.0
        if step_s < 0:
            was_set = lags_s[0] < self._drift.zero_s - _JUMP_S
        else:
            was_set = step_s > LONGEST_JUMP_S or (live and lags_s[-1] - self._level_s > elapsed_s + _JUMP_S)
        return lags_s[0] - self._level_s - elapsed_s if was_set else 0.0

    def _sift(self, piece: Piece) -> list[Chunk]:
        """Place what is on time or has been caught up with, and hold the rest."""
        placed = []
        while len(lags_s := piece.lags_s):
            ramp_s = np.arange(1, len(lags_s) + 1) * (_LEVEL_SLOPE / self.rate_hz)
            levels_s = np.minimum(np.minimum.accumulate(lags_s - ramp_s), self._level_s) + ramp_s
            late = lags_s > levels_s + self._rise_s
            count = 0 if self._backlog else int(late.argmax()) if late.any() else len(late)
            if not count:
                caught_up = np.flatnonzero(lags_s <= self._level_s + self._rise_s)
                if not len(caught_up):
                    self._backlog = self._backlog or Backlog(self.rate_hz, self._usual_interval_s)
                    self._backlog.add(piece)
                    break
                count = int(caught_up[-1]) + 1
                if self._backlog:
                    placed += self._pass_by_count(self._backlog.pieces)
                    self._backlog, self._caught_up_at = None, piece.arrival
            self._level_s = levels_s[count - 1]
            # The burst that ends a stall is a little late throughout, which is no sign of drift.
            lowest_s = math.inf if piece.arrival == self._caught_up_at else lags_s[:count].min()
            placed += self._pass(piece[:count].chunk, lowest_s)
            piece = piece[count:]
        return placed

    def _settle(self) -> list[Chunk]:
        if (backlog := self._backlog) is None:
            return []
        if count := backlog.settled_pieces(even=self._even, lossy=self._drift.lossy):
            if self._drift.lossy:
                self._drift.note_loss()
            return self._pass_with_gaps(backlog, count) + self._sift_again(backlog.pieces[count:])
        return self._give_up(backlog, len(backlog.pieces) // 2) if backlog.is_full else []

    def _give_up(self, backlog: Backlog, count: int) -> list[Chunk]:
        """Place the oldest `count` pieces on what is known by now."""
        if not self._even and backlog.may_be_draining():
            placed = self._pass_by_count(backlog.pieces[:count])
        else:
            placed = self._pass_with_gaps(backlog, count)
            self._drift.note_loss()
        return placed + self._sift_again(backlog.pieces[count:])

    def _sift_again(self, pieces: list[Piece]) -> list[Chunk]:
        self._backlog = None
        return [chunk for piece in pieces for chunk in self._sift(piece)]

    def _pass_by_count(self, pieces: list[Piece]) -> list[Chunk]:
        return [chunk for piece in pieces for chunk in self._pass(piece.chunk, math.inf)]

    def _pass_with_gaps(self, backlog: Backlog, count: int) -> list[Chunk]:
        placed, lasting_s = [], backlog.lasting_lags_s()
        for piece in backlog.pieces[:count]:
            lags_s, lasting_s = np.split(lasting_s, [len(piece.lags_s)])
            rises_s = np.diff(lags_s, prepend=self._level_s)
            gaps = np.where(rises_s > self._rise_s, np.rint(rises_s * self.rate_hz), 0).astype(int)
            for start, end in pairwise([0, *(np.flatnonzero(gaps[1:]) + 1).tolist(), len(gaps)]):
                self.position += int(gaps[start])
                self._drift.zero_s += gaps[start] / self.rate_hz
                placed += self._pass(piece[start:end].chunk, lags_s[start])
            self._level_s = lags_s[-1]
        return placed

    def _pass(self, chunk: Chunk, lowest_lag_s: float) -> list[Chunk]:
        count, placed = chunk.samples.shape[1], []
        slips = [(0, 0), *self._drift.slips(count, float(lowest_lag_s), even=self._even), (count, 0)]
        for (start, slip), (end, _) in pairwise(slips):
            self.position += slip
            if end > start:
                placed.append(Chunk(chunk.samples[:, start:end], self.rate_hz, self.position, chunk.unit))
                self.position += end - start
        self._placed += count
        return placed

    def _keep_pace(self, count: int, now: float) -> None:
        """Real time is compared with the stamps, not the count. It tells when their clock stood still."""
        late_s = max(0.0, float(self._last_lag_s - self._drift.zero_s))
        self._observe(count, now, ahead_s=(self._received - self._placed) / self.rate_hz + late_s)
        if self._backlog is None:
            self._usual_interval_s += (min(self.pace.interval_s, 30.0) - self._usual_interval_s) / 16

    @property
    def stamp_origin(self) -> float:
        return float(self._clock_set_s + self._level_s + (self._placed - self.position) / self.rate_hz)

    def save(self) -> dict[str, Any]:
        return super().save() | {"stamp": self.stamp_origin + (self.position - 1) / self.rate_hz}

    def resume(self, saved: dict[str, Any], last_arrival: float) -> None:
        super().resume(saved, last_arrival)
        self._first_arrival = last_arrival
        self._begin(saved["stamp"] + 1 / self.rate_hz)
