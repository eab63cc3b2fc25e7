"""Tells counters, clocks and constants from signals by their values, since many files name no channel."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from streamsleep.formats.clock_times import unix_seconds_per_unit
from streamsleep.formats.recordings.recording import Recording

_FEWEST_SAMPLES = 16
_LONGEST_HOLD = 4
_MOST_FLAGS = 8
# An electrode may be flat until the band is put on. This is a night of eight such channels.
_MOST_SAMPLES = 2**26


class Behaviour(Enum):
    SIGNAL = auto()
    COUNTER = auto()  # or a clock
    STILL = auto()  # a constant, a flag, or a slow sensor whose value is held


def behaviours(recording: Recording, indices: Sequence[int]) -> dict[int, Behaviour]:
    """Reads only the first block, unless a channel is still in it."""
    found = dict.fromkeys(indices, Behaviour.STILL)
    budget = _MOST_SAMPLES if len(indices) > 1 else 1
    for block in recording.blocks(indices):
        for index, samples in zip(indices, block.signals, strict=True):
            budget -= len(samples)
            if found[index] is Behaviour.STILL:
                found[index] = behaviour(samples, recording.signals[index].rate_hz)
        if budget <= 0 or Behaviour.STILL not in found.values():
            break
    return found


def behaviour(samples: NDArray[np.float64], rate_hz: float) -> Behaviour:
    samples = samples[np.isfinite(samples)]
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(samples)
    at = np.flatnonzero(steps)
    if len(at) < _FEWEST_SAMPLES:
        return Behaviour.STILL
    # A brain's voltage rises as often as it falls, where a counter falls only as it wraps round.
    if not 0.15 < np.mean(steps[at] > 0) < 0.85 or _keeps_time(samples, rate_hz):
        return Behaviour.COUNTER
    # Judged where it moves, since an electrode may come to life at the end of a block.
    is_held = np.median(np.diff(at)) > _LONGEST_HOLD
    return Behaviour.STILL if is_held or len(np.unique(samples[at[:4096]])) <= _MOST_FLAGS else Behaviour.SIGNAL


def _keeps_time(samples: NDArray[np.float64], rate_hz: float) -> bool:
    """Times of arrival may step back often. They are Unix times, or else seconds that keep pace with the samples."""
    elapsed_s = np.arange(len(samples)) / rate_hz
    with np.errstate(over="ignore", invalid="ignore"):
        if unix_seconds_per_unit(samples[0]):
            return bool(np.ptp(samples) < samples[0] / 1e4)
        return bool(np.ptp(samples - elapsed_s) < elapsed_s[-1] / 20)
