"""Notices samples that are exact copies of earlier ones, as `dsp.repeats` does."""

import numpy as np
from onnx import TensorProto

from streamsleep.dsp import repeats as live
from streamsleep.stages import EPOCH_S
from streamsleep.train.portable.gaps import Samples
from streamsleep.train.portable.tensors import Mask, State, Tensor, join

# A graph cannot read a number's bits, so its fingerprints are sums of whole numbers that float32 holds exactly.
_STEPS_PER_UV, _PRIME = 997.3, 4093
_WEIGHTS = 2 * np.arange(live.PRINT_SAMPLES - 1)[:, None] + 1


def is_repeated(samples: Samples, judged: Mask, rate_hz: int, state: State) -> Mask:
    """[batch, 1]. Only an epoch that is `judged` is remembered, or found to be repeated."""
    past = live.REMEMBERED_EPOCHS * EPOCH_S
    earlier, was_repeated = state.read("fingerprints", past), state.read("was repeated")
    prints = join([earlier, _fingerprints(samples, rate_hz) * judged])
    least_share = (was_repeated > 0).choose(live.STILL_COPIED_SHARE, live.COPIED_SHARE)
    copied = _copies(prints, past) > least_share * EPOCH_S + 1e-3
    repeated = judged & (copied | (_echoes(samples.raw, rate_hz) > live.ECHOED_SHARE * live.PROBES))
    state.write("fingerprints", prints[:, EPOCH_S:])
    state.write("was repeated", judged.choose(repeated.number, was_repeated))
    return repeated


def _fingerprints(samples: Samples, rate_hz: int) -> Tensor:
    """[batch, 30], of the samples after each second's peak. 0 if they are dull."""
    # In the order of their bits: a lost sample is highest, and a negative one is higher the larger it is.
    seconds = samples.finite.choose(samples.raw, np.inf).reshape(EPOCH_S, rate_hz)
    highest, lowest = (seconds.apply(kind, axis=2).apply("Cast", to=TensorProto.FLOAT) for kind in ("ArgMax", "ArgMin"))
    peaks = (seconds.max() < 0).choose(lowest, highest) + rate_hz * np.arange(EPOCH_S)[:, None]
    places = (peaks + np.arange(live.PRINT_SAMPLES)).reshape(-1)
    values, finite = (
        each.pad(0, live.PRINT_SAMPLES).gather(places).reshape(EPOCH_S, -1) for each in (samples.values, samples.finite)
    )
    changes = (finite[:, :, 1:] * ~values[:, :, 1:].equals(values[:, :, :-1])).sum()
    digits = (values[:, :, 1:] * _STEPS_PER_UV).floor().apply("Mod", _PRIME, fmod=1)
    return (digits @ _WEIGHTS * (changes > live.LEAST_CHANGES - 0.5)).reshape(-1)


def _copies(prints: Tensor, past: int) -> Tensor:
    """How many of the new fingerprints, after the `past` ones, have been seen before."""
    new, order = prints[:, past:].reshape(-1, 1), np.arange(EPOCH_S)
    same, counted = new.equals(prints.reshape(1, -1)), ~new.equals(0.0)
    lately = (same[:, :, past:] * (order < order[:, None])).sum() > 0
    copies = (counted & (lately | (same[:, :, :past].sum() > 0))).reshape(-1).sum()
    return copies * ((counted & ~lately).reshape(-1).sum() > live.LEAST_VARIETY - 0.5)


def _echoes(raw: Tensor, rate_hz: int) -> Tensor:
    """How many of the probed pairs of samples come again after one lag."""
    reach, builder = 2 * rate_hz + 2, raw.builder
    starts = (np.arange(live.PROBES) * live.GOLDEN % 1 * (EPOCH_S * rate_hz - reach - 1)).astype(int)
    places = builder.constant(starts[:, None], np.int64) + builder.constant(np.arange(reach + 1), np.int64)
    ahead = raw.apply("Gather", places, axis=1)
    first, second = ahead[:, :, :1], ahead[:, :, 1:2]
    echoes = (ahead[:, :, :-1].equals(first) & ahead[:, :, 1:].equals(second) & ~first.equals(second)).sum(1)
    most = echoes[:, :, live.SHORTEST_PACKET : reach // 2].max()
    rivals = (3 * echoes[:, :, 1:] > most).sum()
    return (most * (rivals < 2.5)).reshape(-1)
