"""Finds the sampling rate and the holes of a recording that stamps each sample with a time.

The timeline of a live stream places the samples. This module supplies what a stream has and a file lacks: a known
rate, stamps that are not rounded, and a second opinion on a stamp that leaps, which a stream gets from real time.
"""

import logging
import math
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from streamsleep.formats.recordings.recording import Block
from streamsleep.stream.backlog import STALL_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.stamped_timeline import StampedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S

log = logging.getLogger(__name__)

Stamps = NDArray[np.float64]
"""In seconds. NaN is a time that is unknown; its row still counts."""

_MEASURED_ROWS = 2**18
_LONGEST_SPAN = 4096
_STAMP_RESOLUTION_S = 0.00101
_COARSE_TICK_S = 0.1
_WILD_S = 0.5
_VOTE_EVERY_S, _MOST_VOTERS, _FEWEST_VOTERS = 0.5, 301, 7
_CLOCK_CHANGE_S = 3600
_RATE_TOLERANCE = 0.001
USUAL_RATES_HZ = (64, 100, 125, 128, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000)
_SLOWEST_PLACED_HZ, _FASTEST_PLACED_HZ = 2, 100_000


@dataclass(frozen=True)
class Timeline:
    """Where the rows of a file lie in time."""

    rate_hz: float
    row_count: int
    holes: Sequence[tuple[int, int]] = ()
    """The row that follows each hole, and how many samples are missing before it."""
    start_error_s: float = 0.0
    """How far the first stamp is off, if it is a wild one."""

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


def read_timeline(blocks: Iterable[Stamps], stated_hz: float | None, *, local_time: bool = False) -> Timeline:
    """Its rate is NaN if the stamps do not advance. `local_time` allows for the start of summer time."""
    blocks, head = iter(blocks), np.empty(0)
    while len(head) < _MEASURED_ROWS and (block := next(blocks, None)) is not None:
        head = np.append(head, block)
    rate_hz, is_even = _measured_hz(_only_ticks(head))
    if not _SLOWEST_PLACED_HZ <= rate_hz <= _FASTEST_PLACED_HZ:
        return Timeline(rate_hz, len(head) + sum(map(len, blocks)))
    steady = _SteadyStretches(rate_hz)
    stamps = _without_wild(map(_only_ticks, steady.cut_from(chain([head], blocks))), rate_hz)
    stamps = _unrounded(stamps, rate_hz) if is_even else stamps
    first = next(stamps)
    holes, row_count, end, slipped = [], 0, 0, 0.0
    for chunk in _placed(chain([first], stamps), rate_hz):
        # A stream makes up for drift by slipping single samples. A file keeps them all, and corrects its rate.
        if (missing := chunk.index - end) < (1 if is_even else 2):
            slipped += missing
        elif not (local_time and abs(missing / rate_hz - _CLOCK_CHANGE_S) < 0.5):
            holes.append((steady.row_in_file(row_count), missing / rate_hz))
        row_count, end = row_count + chunk.samples.shape[1], chunk.end
    row_count, slipped = steady.row_in_file(row_count), slipped + steady.slipped
    rate_hz = _settled_hz(rate_hz * row_count / (row_count + slipped), stated_hz, row_count / rate_hz)
    error_s = float(head[at := np.isfinite(head).argmax()] - first[at])
    missing_rows = [(row, round(hole_s * rate_hz)) for row, hole_s in holes]
    return Timeline(rate_hz, row_count, missing_rows, error_s if abs(error_s) > 2 * _WILD_S else 0.0)


class _SteadyStretches:
    """Cuts out blocks in which nothing happens, since the timeline takes as long as parsing does."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._cuts = [(0, 0)]  # The rows kept, and those cut, up to each cut.
        self.slipped = 0.0

    def cut_from(self, blocks: Iterable[Stamps]) -> Iterator[Stamps]:
        """Some minutes of each stretch stay, by which the stamps on either side of it are judged."""
        last_s, cut_s, kept, steady_rows = math.nan, 0.0, 0, 0
        for stamps in filter(len, blocks):
            is_steady = self._is_steady(stamps, last_s)
            if is_steady and steady_rows > _MOST_VOTERS * _VOTE_EVERY_S * self._rate_hz:
                cut_s += (elapsed_s := stamps[-1] - last_s)
                self.slipped += elapsed_s * self._rate_hz - len(stamps)
                self._cuts.append((kept, self._cuts[-1][1] + len(stamps)))
            else:
                kept += len(stamps)
                yield stamps - cut_s
            last_s, steady_rows = stamps[-1], (steady_rows + len(stamps)) * is_steady

    def row_in_file(self, row: int) -> int:
        return row + self._cuts[bisect(self._cuts, (row, math.inf)) - 1][1]

    def _is_steady(self, stamps: Stamps, last_s: float) -> bool:
        period_s = 1 / self._rate_hz
        with np.errstate(invalid="ignore", over="ignore"):
            errors_s = np.diff(stamps, prepend=last_s) - period_s
            is_even = np.abs(errors_s).max() <= period_s / 2
            return bool(is_even and abs(errors_s.mean()) <= _RATE_TOLERANCE * period_s)


def _placed(blocks: Iterable[Stamps], rate_hz: float) -> Iterator[Chunk]:
    """To the timeline, a file is a replay that comes all at once."""
    timeline, first_s = StampedTimeline(rate_hz), None
    for stamps in blocks:
        first_s = stamps[0] if first_s is None else first_s
        yield from timeline.place(Chunk(np.empty((0, len(stamps))), rate_hz, 0), stamps, now=0.0)
    yield from timeline.release(math.inf)
    if first_s is not None and timeline.stamp_origin - first_s > LONGEST_JUMP_S:
        log.warning("the timestamps leap ahead by more than a day; taking that for a clock that was set, and no gap")


def _only_ticks(stamps: Stamps) -> Stamps:
    """A clock that shows only whole or tenth seconds gives the true time just where it changes."""
    with np.errstate(invalid="ignore", over="ignore"):
        repeats = stamps[1:] == stamps[:-1]
        if 2 * np.count_nonzero(repeats) <= len(repeats):
            return stamps
        ticks = np.diff(stamps)[~repeats] / _COARSE_TICK_S
        is_coarse = np.count_nonzero(np.abs(ticks - ticks.round()) < 1e-3) > 0.9 * len(ticks)
    return np.where(np.append(True, repeats), np.nan, stamps) if is_coarse else stamps


def _is_usual_step(steps_s: Stamps, period_s: float) -> NDArray[np.bool_] | None:
    """None unless nearly all are, which shows that the stamps were computed from a counter and then rounded."""
    usual = np.abs(steps_s - period_s) <= max(period_s / 2, _STAMP_RESOLUTION_S)
    return usual if period_s > 0 and np.count_nonzero(usual) > 0.85 * len(usual) else None


def _measured_hz(stamps: Stamps) -> tuple[float, bool]:
    """Also whether the stamps are even. If not, the rate is taken over spans long enough for jitter not to matter."""
    rows = np.flatnonzero(np.abs(stamps) < 1e11)
    if len(rows) < 2:
        return math.nan, False
    steps_s = np.diff(stamps[rows]) / np.diff(rows)
    usual = even = _is_usual_step(steps_s, _middle(steps_s)) if 2 * len(rows) > len(stamps) else None
    if usual is None:
        span = max(1, min(len(rows) // 8, _LONGEST_SPAN * len(rows) // len(stamps)))
        span_rows = rows[span:] - rows[:-span]
        steps_s = (stamps[rows[span:]] - stamps[rows[:-span]]) / span_rows
        usual = np.abs(steps_s - _middle(steps_s)) * span_rows <= STALL_S
    period_s = float(steps_s[usual].mean())
    return 1 / period_s if period_s > 1e-7 else math.nan, even is not None


def _settled_hz(measured_hz: float, stated_hz: float | None, duration_s: float) -> float:
    """The stated or whole rate where the stamps agree with it; else the measured one, so that epochs keep time."""
    tolerance = max(_RATE_TOLERANCE, min(0.02, STALL_S / duration_s))
    usual_hz = min(USUAL_RATES_HZ, key=lambda rate_hz: abs(rate_hz - measured_hz))
    for rate_hz in (stated_hz, usual_hz, round(measured_hz)):
        if rate_hz and math.isclose(measured_hz, rate_hz, rel_tol=tolerance):
            return float(rate_hz)
    return round(measured_hz, 4)


def _middle(values: Stamps) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _without_wild(blocks: Iterable[Stamps], rate_hz: float) -> Iterator[Stamps]:
    """Each block is judged together with some minutes of the stamps before and after it."""
    margin = round(_MOST_VOTERS * _VOTE_EVERY_S * rate_hz)
    held, done = np.empty(0), 0
    for block in blocks:
        held = np.append(held, block)
        if (end := len(held) - margin) > done + 4 * margin:
            yield _mended(held, rate_hz)[done:end]
            held, done = held[end - margin :], margin
    yield _mended(held, rate_hz)[done:]


def _mended(stamps: Stamps, rate_hz: float) -> Stamps:
    """Unknown and wild stamps are counted on from the last good one."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps_s = np.diff(stamps)
    if steps_s.min() > -_WILD_S and steps_s.max() < _WILD_S:
        return stamps
    counted_s = np.arange(len(stamps)) / rate_hz
    lags_s, good = stamps - counted_s, np.flatnonzero(np.abs(stamps) < 1e11)
    for voters in (_MOST_VOTERS, _FEWEST_VOTERS):
        good = good[_fits_neighbours(lags_s[good], counted_s[good], voters)]
    if not len(good):
        return np.full(len(stamps), np.nan)
    return counted_s + np.repeat(lags_s[good], np.diff(good[1:], prepend=0, append=len(stamps)))


def _fits_neighbours(lags_s: Stamps, counted_s: Stamps, voters: int) -> NDArray[np.bool_]:
    """Beside a hole or a clock that is set, a stamp fits those before it or those after it. A wild one fits neither."""
    if np.abs(np.diff(lags_s)).max(initial=0) <= _WILD_S:
        return np.ones(len(lags_s), bool)
    is_voter = np.diff(counted_s // _VOTE_EVERY_S, prepend=-1) > 0
    votes_s = np.pad(lags_s[is_voter], voters, "median", stat_length=_FEWEST_VOTERS)
    medians_s = np.median(sliding_window_view(votes_s, voters), axis=1)
    voter = np.cumsum(is_voter)
    sides_s = medians_s[voter], medians_s[voter + voters]
    return (np.minimum(*sides_s) - _WILD_S <= lags_s) & (lags_s <= np.maximum(*sides_s) + _WILD_S)


def _unrounded(blocks: Iterable[Stamps], rate_hz: float) -> Iterator[Stamps]:
    """Even stamps as they were before they were written. Rounding looks like jitter, which would hide small losses."""
    last_s = math.nan
    for stamps in blocks:
        before_s = stamps[0] - 1 / rate_hz if math.isnan(last_s) else last_s
        steps_s, last_s = np.diff(stamps, prepend=before_s), stamps[-1]
        if (usual := _is_usual_step(steps_s, 1 / rate_hz)) is None:
            yield stamps
        else:
            counts = np.arange(1, len(stamps) + 1)
            if not usual.all():
                counts = np.cumsum(np.where(usual, 1, np.rint(steps_s * rate_hz)))
            rest_s = last_s - before_s - counts[-1] / rate_hz
            yield before_s + counts / rate_hz + np.linspace(rest_s / len(stamps), rest_s, len(stamps))
