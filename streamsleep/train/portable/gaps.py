"""Finds the samples that are unusable, as `dsp.quality` does, and bridges them, as `dsp.high_pass` does."""

from typing import NamedTuple

import numpy as np

from streamsleep.dsp.filter_bank import LONGEST_BRIDGE_S
from streamsleep.dsp.quality import LARGEST_UV, stuck_run
from streamsleep.stages import EPOCH_S
from streamsleep.train.portable.tensors import Mask, State, Tensor, join


class Samples(NamedTuple):
    """One epoch's input, each [batch, n]. `values` are zero where `raw` is not `finite`."""

    raw: Tensor
    values: Tensor
    finite: Mask
    usable: Mask


class Bridged(NamedTuple):
    """The `steps` from each sample to the next, which hold no offset for float32 to lose precision by.

    They lead straight across a short gap, and are zero in a long one. `kept` is false in long gaps.
    """

    steps: Tensor
    kept: Mask


def mark_usable(raw: Tensor, rate_hz: int, state: State) -> Samples:
    finite = abs(raw) < LARGEST_UV
    values = finite.choose(raw, 0.0)
    run = stuck_run(rate_hz)
    was_stuck, stuck_at = state.read("is stuck"), state.read("stuck at")
    # NaN equals nothing, so it ends a run. The count of changes stands still for as long as a run lasts.
    before = join([(was_stuck > 0).choose(stuck_at, np.nan), raw[:, :-1]])
    changes = (~raw.equals(before)).cumsum()
    begun = changes[:, run - 1 :].equals(changes[:, : 1 - run]).pad(run, run - 1).cumsum()
    stuck = finite & ((begun[:, run:] > begun[:, :-run]) | (changes < 0.5))
    state.write("is stuck", stuck[:, -1:])
    state.write("stuck at", values[:, -1:])
    return Samples(raw, values, finite, finite & ~stuck)


def bridge(samples: Samples, rate_hz: int, previous: Tensor, has_previous: Tensor) -> Bridged:
    """`previous` is the last sample of the epoch before."""
    # Each usable sample gets a slot, which it shares with the gap that leads up to it.
    slots = samples.usable.cumsum(exclusive=True)
    ends = (samples.values * samples.usable).sums_at(slots)
    lengths = (slots * 0.0 + 1).sums_at(slots)
    order = np.arange(EPOCH_S * rate_hz)
    short = (lengths < int(LONGEST_BRIDGE_S * rate_hz) + 1.5) & (samples.usable.sum() > order)
    rises = join([(ends[:, :1] - previous) * has_previous, ends[:, 1:] - ends[:, :-1]])
    steps = (rises * short / lengths.at_least(1.0)).gather(slots)
    return Bridged(steps, samples.usable | (short.gather(slots) > 0))
