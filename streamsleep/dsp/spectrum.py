"""Power spectra by Welch's method."""

from functools import lru_cache

import numpy as np

from streamsleep.dsp.quality import LARGEST_UV

WINDOW_S = 4.0


def frequencies_hz(rate_hz: float, window_s: float = WINDOW_S) -> np.ndarray:
    return np.fft.rfftfreq(round(window_s * rate_hz), 1 / rate_hz)


def periodograms(
    samples_uv: np.ndarray, rate_hz: float, window_s: float = WINDOW_S, *, overlapping: bool = True
) -> np.ndarray:
    """[n] to [windows, frequencies] in µV²/Hz, from Hann windows that each have their mean removed.

    A window that holds an unusable sample is left out. Single precision stays single, which is twice as quick.
    """
    size = round(window_s * rate_hz)
    if overlapping and len(samples_uv) >= size:
        pieces = np.lib.stride_tricks.sliding_window_view(samples_uv, size)[:: size // 2]
    else:
        pieces = samples_uv[: len(samples_uv) // size * size].reshape(-1, size)
    if not np.abs(samples_uv).max(initial=0) < LARGEST_UV:
        pieces = pieces[(np.abs(pieces) < LARGEST_UV).all(axis=1)]
    pieces = pieces - pieces.sum(axis=1, keepdims=True) / size
    bins = np.fft.rfft(pieces * _window(size, rate_hz, pieces.dtype), norm="ortho")
    return bins.real**2 + bins.imag**2


@lru_cache(maxsize=16)
def _window(size: int, rate_hz: float, dtype: np.dtype) -> np.ndarray:
    """Scaled so that the squares of an orthonormal transform are a one-sided density."""
    window = np.hanning(size + 1)[:-1]
    return (window * np.sqrt(2 * size / (rate_hz * (window @ window)))).astype(dtype)


def welch(samples_uv: np.ndarray, rate_hz: float, window_s: float = WINDOW_S) -> np.ndarray:
    """The mean of the `periodograms`; NaN if there is none."""
    power = periodograms(samples_uv, rate_hz, window_s)
    return power.mean(axis=0) if len(power) else np.full(power.shape[1], np.nan)
