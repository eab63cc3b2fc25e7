"""The contact check of `dsp.contact`, with its network and its weights.

The live check cuts long gaps out and transforms what is left. A graph's sizes are fixed, so here zeros make up the
length. With such gaps the odds differ a little.
"""

import numpy as np

from streamsleep.dsp import contact, quality
from streamsleep.dsp.contact_evidence import TAPER_S, without_drift
from streamsleep.dsp.contact_measures import RATE_HZ
from streamsleep.stages import EPOCH_S
from streamsleep.train.portable.contact_measures import SIZE, measure
from streamsleep.train.portable.faults import CODES, count_extremes
from streamsleep.train.portable.gaps import Bridged, Samples
from streamsleep.train.portable.tensors import Mask, State, Tensor, join, log_add_exp

ODDS = "contact_odds"  # The name under which verification finds them.

_TINY = 1e-20
_KEPT_HZ = np.arange(RATE_HZ // 2 + 1)
_SECONDS = np.arange(EPOCH_S)

Complex = tuple[Tensor, Tensor]


def judge_contact(samples: Samples, bridged: Bridged, judged: Mask, rate_hz: int, state: State) -> Tensor:
    """The code [batch, 1] of OK, NO_CONTACT or NOISY. Only an epoch that is `judged` is remembered."""
    count = bridged.kept.sum().at_least(rate_hz)
    size = (count * (RATE_HZ / rate_hz) + 0.5).floor()
    mains_hz = _mains_hz(rate_hz)
    spectrum = _transform(_levelled(bridged, count, rate_hz), np.append(_KEPT_HZ, mains_hz), rate_hz)
    kept_bins, gains = len(_KEPT_HZ) * EPOCH_S, without_drift(SIZE)
    real, imaginary = (part[:, :kept_bins] * np.pad(gains, (0, kept_bins - len(gains))) for part in spectrum)
    power = (real.sum_of_squares() + imaginary.sum_of_squares()).at_least(_TINY)
    scale = (size * (SIZE / 2) / power).sqrt()
    kept = real * scale, imaginary * scale
    at_extremes, _ = count_extremes(samples.values, samples.usable)
    clipped_share = (at_extremes - 2).at_least(0.0) / (count + 1)

    values = measure(_waveform(kept), kept[0].square() + kept[1].square(), clipped_share, size)
    *hidden, (weights, bias) = contact.network_layers()
    for hidden_weights, hidden_bias in hidden:
        values = (values @ hidden_weights + hidden_bias).apply("Relu")
    logits = values @ weights + bias
    brain, no_brain, drowned = (logits[:, place : place + 1] for place in range(len(contact.CLASSES)))
    odds = (brain - log_add_exp(no_brain, drowned)).apply("Identity", output=ODDS)

    doubted = state.read("contact doubted")
    passes = odds > (2 * doubted - 1) * contact.CLEAR_ODDS
    if mains_hz:
        unmirrored = np.add.outer(mains_hz, _SECONDS / EPOCH_S).ravel() <= rate_hz / 2
        hum_power = join([part[:, kept_bins:] * unmirrored for part in spectrum]).sum_of_squares()
        passes = passes & ~(hum_power > contact.LOUDEST_HUM**2 * power)
    state.write("contact doubted", judged.choose((~passes).number, doubted))
    fault = (brain.at_least(drowned) > no_brain).choose(CODES[quality.NOISY], CODES[quality.NO_CONTACT])
    return passes.choose(CODES[quality.OK], fault)


def _mains_hz(rate_hz: int) -> list[int]:
    """The whole hertz from each of which one hertz upwards counts as hum."""
    shown_hz = (min(mains_hz, abs(rate_hz - mains_hz)) for mains_hz in (50, 60))
    return [hz for shown in shown_hz if shown > RATE_HZ / 2 + 1 for hz in (shown - 1, shown)]


def _levelled(bridged: Bridged, count: Tensor, rate_hz: int) -> Tensor:
    """The `count` samples that are kept, with both ends brought to zero, and then zeros."""
    order, edge = np.arange(EPOCH_S * rate_hz), int(TAPER_S * rate_hz)
    signal = bridged.steps.sums_at(bridged.kept.cumsum(exclusive=True))[:, 1:].pad(1, 0).cumsum()
    first, last = signal[:, :edge].mean(), signal.gather(count - 1 - np.arange(edge)).mean()
    slope = (last - first) / (count - edge)
    from_an_end = (count - 1 - order).at_most(order).clip(0, edge - 0.5)
    taper = (from_an_end * (np.pi / (2 * edge - 1))).apply("Sin").square()
    return (signal - (first - slope * (edge / 2)) - slope * order) * taper


def _transform(signal: Tensor, whole_hz: np.ndarray, rate_hz: int) -> Complex:
    """The Fourier transform's 30 bins from each of `whole_hz` upwards: across the seconds, and then within one."""
    fourier, within = signal.builder.fourier, np.arange(rate_hz)
    by_second = signal.reshape(EPOCH_S, rate_hz).transpose(0, 2, 1)
    real, imaginary = ((by_second @ part).transpose(0, 2, 1) for part in fourier(_SECONDS, _SECONDS, EPOCH_S))
    turned = _times((real, imaginary), fourier(_SECONDS, within, EPOCH_S * rate_hz))
    real, imaginary = _product(turned, fourier(within, whole_hz, rate_hz))
    return real.transpose(0, 2, 1).reshape(-1), imaginary.transpose(0, 2, 1).reshape(-1)


def _waveform(spectrum: Complex) -> Tensor:
    """`_transform` undone, at 64 Hz."""
    fourier, within = spectrum[0].builder.fourier, np.arange(RATE_HZ)
    bins = np.arange(len(_KEPT_HZ) * EPOCH_S)
    weights = np.where(bins % (SIZE // 2), 2, 1) / SIZE  # The bins between the two ends stand for their mirror too.
    real, imaginary = ((part * weights).reshape(-1, EPOCH_S).transpose(0, 2, 1) for part in spectrum)
    turned = _times(_product((real, imaginary), fourier(-_KEPT_HZ, within, RATE_HZ)), fourier(-_SECONDS, within, SIZE))
    cosines, sines = fourier(-_SECONDS, _SECONDS, EPOCH_S)
    by_second = turned[0].transpose(0, 2, 1) @ cosines - turned[1].transpose(0, 2, 1) @ sines
    return by_second.transpose(0, 2, 1).reshape(-1)


def _times(one: Complex, other: Complex) -> Complex:
    return one[0] * other[0] - one[1] * other[1], one[0] * other[1] + one[1] * other[0]


def _product(one: Complex, other: Complex) -> Complex:
    return one[0] @ other[0] - one[1] @ other[1], one[0] @ other[1] + one[1] @ other[0]
