"""Random changes to normalised waveforms that leave their stage alone, so that few sleepers stand for many."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

_LOG_GAIN_DEVIATION, _LOG_RIPPLE_DEVIATION = 0.18, 0.07
_RIPPLES = 5


def vary(epochs: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    """`[T, channels, samples]`, all rotated in time and given one polarity, gain and smooth frequency response."""
    channels, samples = epochs.shape[1:]
    frequencies = np.linspace(0, 1, samples // 2 + 1) ** 0.6  # Finer ripples where the rhythms of sleep lie.
    ripples = np.cos(np.pi * np.outer(np.arange(1, _RIPPLES + 1), frequencies))
    log_response = rng.normal(0, _LOG_RIPPLE_DEVIATION, (channels, _RIPPLES)) @ ripples
    log_response += rng.normal(0, _LOG_GAIN_DEVIATION, (channels, 1))
    response = (rng.choice([-1, 1]) * np.exp(log_response)).astype(np.float32)
    filtered: NDArray[np.float32] = fft.irfft(fft.rfft(epochs) * response, samples)
    return np.roll(filtered, rng.integers(samples), axis=-1)
