"""Finds a heartbeat in an epoch of EEG, as sharp peaks of one shape at a steady pace."""

import statistics
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamsleep.dsp.resampler import OUTPUT_RATE_HZ

_HALF_PEAK = 3  # In samples at 100 Hz, like the rest: about half of a QRS complex.
_SLOWEST_BEAT, _FASTEST_BEAT = 150, 30
_AROUND_PEAK = np.arange(-15, 40)  # From the P wave to the T wave.
_SHARPER = 4.0  # Than the mean sample. The sharpest peaks of plain EEG reach about 3.
_OF_TYPICAL_PEAK, _LEAST_BEATS = 0.55, 18
_PACE_TOLERANCE, _STEADY_SHARE = 0.2, 0.75


class Heartbeat(NamedTuple):
    """`size_uv` is from peak to peak, and `power_ratio` is its power over that of the EEG beneath it."""

    size_uv: float
    power_ratio: float
    per_minute: float


def find_heartbeat(samples: np.ndarray) -> Heartbeat | None:
    """`samples` [3000] are filtered µV."""
    sharpness = 2 * samples[_HALF_PEAK:-_HALF_PEAK] - samples[: -2 * _HALF_PEAK] - samples[2 * _HALF_PEAK :]
    sizes, whole = np.abs(sharpness), len(sharpness) // _SLOWEST_BEAT * _SLOWEST_BEAT
    typical = np.sort(sizes[:whole].reshape(-1, _SLOWEST_BEAT).max(axis=1))[whole // _SLOWEST_BEAT // 2]
    if typical <= _SHARPER * sizes.mean():
        return None
    sharpness *= np.sign(sharpness[(sizes > _OF_TYPICAL_PEAK * typical)].sum())  # The peaks may point down.
    high = np.flatnonzero(sharpness > _OF_TYPICAL_PEAK * typical)
    starts = [0, *(np.flatnonzero(high[1:] - high[:-1] > _FASTEST_BEAT) + 1).tolist()]
    if len(starts) < _LEAST_BEATS:
        return None
    heights = sharpness[high].tolist()
    tops = [max(range(*run), key=heights.__getitem__) for run in pairwise([*starts, len(high)])]
    peaks = high[tops] + _HALF_PEAK
    intervals = (peaks[1:] - peaks[:-1]).tolist()
    usual = statistics.median(intervals)
    if sum(abs(each - usual) < _PACE_TOLERANCE * usual for each in intervals) < _STEADY_SHARE * len(intervals):
        return None
    beats = samples.take(peaks[1:-1, None] + _AROUND_PEAK, mode="clip").astype(float)
    beats -= beats.mean(axis=1, keepdims=True)
    shape = np.median(beats, axis=0)
    beneath = np.median((beats - shape).var(axis=1)) + 1e-12
    return Heartbeat(float(np.ptp(shape)), float(shape.var() / beneath), float(60 * OUTPUT_RATE_HZ / usual))
