"""Finds the sampling rate and the holes of a recording that stamps each sample with a time.

Stamps are often those of arrival: samples come in bursts, late but never early. So a jump in time is a hole only
if the samples after it stay later than those before it. A stall that is caught up is none.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamsleep.formats.recordings.recording import Block

_MARK_EVERY_ROWS = 128
_SMALLEST_JITTERED_HOLE_S = 0.25
_CATCH_UP_S = 5.0
_STAMP_RESOLUTION_S = 0.001
_COARSE_TICK_S = 0.1
_CLOCK_CHANGE_S = 3600
_RATE_TOLERANCE = 0.001
_USUAL_RATES_HZ = (64, 100, 125, 128, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000)


@dataclass(frozen=True)
class Timeline:
    rate_hz: float
    row_count: int
    holes: Sequence[tuple[int, int]] = ()
    """The row that follows each hole, and how many samples are missing before it."""

    @property
    def duration_s(self) -> float:
        return (self.row_count + sum(missing for _, missing in self.holes)) / self.rate_hz

    def place(self, blocks: Iterable[NDArray[np.float64]]) -> Iterator[Block]:
        """Give consecutive rows, [signals, n] at a time, their onsets, splitting them at holes."""
        row = skipped = next_hole = 0
        for samples in blocks:
            while samples.shape[1]:
                if next_hole < len(self.holes) and self.holes[next_hole][0] == row:
                    skipped += self.holes[next_hole][1]
                    next_hole += 1
                count = samples.shape[1]
                if next_hole < len(self.holes):
                    count = min(count, self.holes[next_hole][0] - row)
                yield Block((row + skipped) / self.rate_hz, list(samples[:, :count]))
                row, samples = row + count, samples[:, count:]


@dataclass
class Stamps:
    """Takes every row's time, a block at a time, and keeps the few that matter."""

    row_count: int = 0
    _marks: list[NDArray[np.float64]] = field(default_factory=list)
    _sure_holes: dict[int, float] = field(default_factory=dict)
    _jumps: list[int] = field(default_factory=list)
    _tail: NDArray[np.float64] = field(default_factory=lambda: np.empty((2, 0)))

    def add(self, times_s: NDArray[np.float64]) -> None:
        """A time that is NaN is unknown; its row still counts."""
        if not len(times_s) or self._add_even(times_s):
            return
        times_s = self._only_ticks(times_s)
        known = np.flatnonzero(np.abs(times_s) < 1e11)
        rows, times = np.hstack([self._tail, [known + self.row_count, times_s[known]]])
        self.row_count += len(times_s)
        if len(known) == 0:
            return
        _flatten_spikes(times)
        self._tail = np.array([rows[-1:], times[-1:]])
        keep = np.diff(rows // _MARK_EVERY_ROWS, prepend=-1) > 0
        keep[-1] = True
        for before in self._find_jumps(rows, times):
            keep[before : before + 2] = True
        self._marks.append(np.array([rows[keep], times[keep]]))

    def _only_ticks(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """A clock that shows only whole or tenth seconds gives the true time just where it changes."""
        with np.errstate(invalid="ignore", over="ignore"):
            steps_s = np.diff(times_s, prepend=self._tail[1] if self._tail.size else times_s[:1])
            ticks = steps_s[steps_s > 0] / _COARSE_TICK_S
            is_coarse = np.mean(steps_s == 0) > 0.5 and bool((np.abs(ticks - ticks.round().clip(1)) < 1e-3).all())
        return np.where(steps_s == 0, np.nan, times_s) if is_coarse else times_s

    def _add_even(self, times_s: NDArray[np.float64]) -> bool:
        """A short cut for the usual block, whose steps are all much the same, so that it holds no jump."""
        if len(times_s) < _MARK_EVERY_ROWS or self._tail[0].tolist() != [self.row_count - 1]:
            return False
        with np.errstate(invalid="ignore", over="ignore"):
            steps_s, first_s = times_s[1:] - times_s[:-1], times_s[0] - self._tail[1, 0]
        least_s, most_s = np.minimum(steps_s.min(), first_s), np.maximum(steps_s.max(), first_s)
        if not (
            0 <= least_s <= most_s < 1 and most_s - least_s <= min(max(least_s / 2, _STAMP_RESOLUTION_S * 1.01), 0.1)
        ):
            return False
        kept = np.append(
            np.arange(-self.row_count % _MARK_EVERY_ROWS, len(times_s) - 1, _MARK_EVERY_ROWS), len(times_s) - 1
        )
        self._marks.append(np.array([kept + self.row_count, times_s[kept]]))
        self._tail = self._marks[-1][:, -1:]
        self.row_count += len(times_s)
        return True

    def timeline(self, stated_hz: float | None, *, local_time: bool = False) -> Timeline | None:
        """None if the stamps do not advance. `local_time` allows for the start of summer time."""
        rows, times = np.hstack([*self._marks, self._tail[:, :0]])
        if len(rows) < 2:
            return None
        # Seconds of samples: what is left of each time once the holes known so far are taken out.
        times = times - times[0] - _running_total(self._sure_holes, rows)
        period_s = _usual_period_s(rows, times)
        if not 1e-7 < period_s < math.inf:
            return None
        shifts = self._lasting_shifts(rows, times - rows * period_s, period_s)
        lateness = times - _running_total(shifts, rows) - rows * period_s
        period_s += _drift_per_row(rows, lateness)
        if not 1e-7 < period_s < math.inf:
            return None
        rate_hz = _settled_rate_hz(1 / period_s, stated_hz, self.row_count * period_s)
        holes = [
            (row, round(shift_s * rate_hz))
            for row, shift_s in sorted((shifts | self._sure_holes).items())
            if shift_s * rate_hz > 0.5 and not (local_time and abs(shift_s - _CLOCK_CHANGE_S) < 0.5)
        ]
        return Timeline(rate_hz, self.row_count, holes)

    def _find_jumps(self, rows: NDArray[np.float64], times: NDArray[np.float64]) -> NDArray[np.intp]:
        """Note each jump in time, and return the position just before it."""
        if len(rows) < 2:
            return np.empty(0, np.intp)
        steps_s, step_rows = np.diff(times), np.diff(rows)
        usual_s = float(np.median(steps_s / step_rows))
        excess_s = steps_s - usual_s * step_rows
        even = np.abs(excess_s) <= max(usual_s / 2, _STAMP_RESOLUTION_S * 1.01)
        if usual_s > 0 and even.mean() > 0.95 and np.all(excess_s[~even] > 0):
            # Stamps that are even and never catch up were computed from a counter, so every lost sample shows.
            holes = np.flatnonzero(~even)
            holes_s = steps_s[holes] - steps_s[even].sum() / step_rows[even].sum() * step_rows[holes]
            self._sure_holes.update(zip(rows[holes + 1].astype(int).tolist(), holes_s.tolist(), strict=True))
            return holes
        jumps = np.flatnonzero(np.abs(excess_s) > _SMALLEST_JITTERED_HOLE_S)
        self._jumps += rows[jumps + 1].astype(int).tolist()
        return jumps

    def _lasting_shifts(
        self, rows: NDArray[np.float64], lateness_s: NDArray[np.float64], period_s: float
    ) -> dict[int, float]:
        """The jumps that last: holes forwards, and a clock that was set back."""
        shifts: dict[int, float] = {}
        reach = _CATCH_UP_S / period_s
        since = 0
        for row in self._jumps:
            first, at, last = np.searchsorted(rows, [max(since, row - reach - 1), row, row + reach + 1])
            first = min(first, at - 1)
            if lateness_s[at] < lateness_s[at - 1]:
                shift_s = lateness_s[at] - lateness_s[first:at].min()
            else:
                shift_s = lateness_s[at:last].min() - lateness_s[first:at].min()
                shift_s = max(shift_s, 0.0)
            if abs(shift_s) > _SMALLEST_JITTERED_HOLE_S:
                shifts[row], since = float(shift_s), row
        return shifts


def _flatten_spikes(times: NDArray[np.float64]) -> None:
    """One garbled stamp among good ones is no hole."""
    before, here, after = times[:-2], times[1:-1], times[2:]
    spikes = np.flatnonzero((before <= after) & ((here < before - 1) | (here > after + 1)))
    times[spikes + 1] = (before[spikes] + after[spikes]) / 2


def _running_total(shifts: dict[int, float], rows: NDArray[np.float64]) -> NDArray[np.float64]:
    totals = np.cumsum([0.0, *shifts.values()])
    return totals[np.searchsorted(list(shifts), rows, side="right")]


def _usual_period_s(rows: NDArray[np.float64], times: NDArray[np.float64]) -> float:
    """The median slope over stretches long enough for jitter not to matter, and too short to hold many holes."""
    span = max(1, min(32, len(rows) // 8))
    step_rows, steps_s = rows[span:] - rows[:-span], times[span:] - times[:-span]
    return float(np.median(steps_s[step_rows > 0] / step_rows[step_rows > 0])) if step_rows.any() else math.nan


def _drift_per_row(rows: NDArray[np.float64], lateness_s: NDArray[np.float64]) -> float:
    centred = rows - rows.mean()
    return float(centred @ (lateness_s - lateness_s.mean()) / (centred @ centred))


def _settled_rate_hz(measured_hz: float, stated_hz: float | None, duration_s: float) -> float:
    """The stated or whole rate where the stamps agree with it; else the measured one, so that epochs keep time."""
    tolerance = max(_RATE_TOLERANCE, min(0.02, _SMALLEST_JITTERED_HOLE_S / duration_s))
    usual_hz = min(_USUAL_RATES_HZ, key=lambda rate_hz: abs(rate_hz - measured_hz))
    for rate_hz in (stated_hz, usual_hz, round(measured_hz)):
        if rate_hz and math.isclose(measured_hz, rate_hz, rel_tol=tolerance):
            return float(rate_hz)
    return round(measured_hz, 4) or measured_hz
