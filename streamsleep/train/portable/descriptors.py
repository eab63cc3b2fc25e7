"""The `bands` front end, as `features.bands` computes it."""

import numpy as np

from streamsleep.dsp.epoch import EPOCH_SAMPLES
from streamsleep.features import bands
from streamsleep.train.portable.tensors import Tensor, join

_TINY = 1e-30
_LEVELS = 5
_EDGE_SHARE = 0.95


def describe(filtered: Tensor) -> Tensor:
    """[batch, 3000] to [batch, 20]."""
    levels = _wavelet_levels(filtered)
    variances = [(level - level.mean()).square().mean() for level in levels]
    entropies = [_entropy(level.square()) for level in levels]
    power = _spectrum(filtered)
    bins = np.arange(len(bands.WINDOW) // 2 + 1)[:, None]
    powers = power @ ((bands.BAND_BINS[:, 0] <= bins) & (bins <= bands.BAND_BINS[:, 1]))
    edge_hz = (power.cumsum() < _EDGE_SHARE * power.sum()).sum() * bands.BIN_HZ
    return join([*variances, *entropies, powers, _entropy(power), edge_hz])


def _wavelet_levels(signal: Tensor) -> list[Tensor]:
    """a5, d5 … d1, with mirrored ends."""
    filters, overhang = np.array([bands.LOW, bands.HIGH])[:, None], len(bands.LOW) - 2
    size, details = EPOCH_SAMPLES, []
    for _ in range(_LEVELS):
        before, after = np.arange(overhang)[::-1], size - 1 - np.arange(overhang + size % 2)
        both = (
            join([signal.take(before), signal, signal.take(after)]).reshape(1, -1).apply("Conv", filters, strides=[2])
        )
        signal, size = both[:, :1].reshape(-1), (size + overhang + 1) // 2
        details.append(both[:, 1:].reshape(-1))
    return [signal, *reversed(details)]


def _spectrum(signal: Tensor) -> Tensor:
    """The mean power of frames that overlap by half."""
    frame = len(bands.WINDOW)
    hop = frame // 2
    power = frame_power(signal.pad(hop, hop).reshape(-1, hop), bands.WINDOW, hop + 1)
    return power.mean(1).reshape(-1)


def frame_power(halves: Tensor, window: np.ndarray, bins: int) -> Tensor:
    """[batch, frames + 1, half a window] to the squared magnitudes [batch, frames, bins]."""
    frames = join([halves[:, :-1], halves[:, 1:]])
    real, imaginary = halves.builder.fourier(np.arange(len(window)), np.arange(bins), len(window))
    return (frames @ (real * window[:, None])).square() + (frames @ (imaginary * window[:, None])).square()


def _entropy(energies: Tensor) -> Tensor:
    shares = energies / energies.sum().at_least(_TINY) + _TINY
    return -(shares * shares.log()).sum()
