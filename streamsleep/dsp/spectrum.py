"""Power spectra by Welch's method."""

import numpy as np

from streamsleep.dsp.quality import LARGEST_UV

WINDOW_S = 4.0


def frequencies_hz(rate_hz: float, window_s: float = WINDOW_S) -> np.ndarray:
    return np.fft.rfftfreq(round(window_s * rate_hz), 1 / rate_hz)


def periodograms(samples_uv: np.ndarray, rate_hz: float, window_s: float = WINDOW_S) -> np.ndarray:
    """[n] to [windows, frequencies] in µV²/Hz, from half-overlapping Hann windows that each have their mean removed.

    A window that holds an unusable sample is left out.
    """
    size = round(window_s * rate_hz)
    if len(samples_uv) < size:
        return np.empty((0, size // 2 + 1))
    pieces = np.lib.stride_tricks.sliding_window_view(samples_uv, size)[:: size // 2]
    pieces, window = pieces[(np.abs(pieces) < LARGEST_UV).all(axis=1)], np.hanning(size + 1)[:-1]
    power = np.abs(np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * window)) ** 2
    return 2 * power / (rate_hz * (window @ window))


def welch(samples_uv: np.ndarray, rate_hz: float, window_s: float = WINDOW_S) -> np.ndarray:
    """The mean of the `periodograms`; NaN if there is none."""
    power = periodograms(samples_uv, rate_hz, window_s)
    return power.mean(axis=0) if len(power) else np.full(power.shape[1], np.nan)
