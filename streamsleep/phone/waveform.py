"""Signals as the page draws them: a trace in the band that a scorer reads, and one column of a spectrogram."""

import numpy as np

from streamsleep.dsp.quality import LARGEST_UV
from streamsleep.dsp.spectrum import periodograms

TRACE_RATE_HZ = 100
SPECTRUM_BINS = 50  # 0.5 to 25 Hz.
# The AASM's display filters. Other kinds of channel are shown as they are.
_BANDS_HZ = {"eeg": (0.3, 35.0), "eog": (0.3, 35.0), "emg": (10.0, 100.0), "ecg": (0.3, 70.0)}
_LEAST_EMG_RATE_HZ = 50  # A slower one is an envelope or was thinned, and the filter would leave nothing of it.
_PADDING_S = 4
_WINDOW_S = 2
_FLOOR_DB, _STEPS_PER_DB = -40, 2


def trace(samples_uv: np.ndarray, rate_hz: float, kind: str = "eeg") -> np.ndarray:
    """Unfiltered [n] to filtered at TRACE_RATE_HZ, NaN in gaps. Zero-phase, so that marks fall on their waves."""
    count = round(len(samples_uv) / rate_hz * TRACE_RATE_HZ)
    usable = np.abs(samples_uv) < LARGEST_UV if kind in _BANDS_HZ else np.isfinite(samples_uv)
    if usable.sum() < 2:
        return np.full(count, np.nan)
    positions = np.arange(len(samples_uv))
    if kind in _BANDS_HZ:
        band_hz = _BANDS_HZ["eeg" if kind == "emg" and rate_hz < _LEAST_EMG_RATE_HZ else kind]
        samples_uv = _filtered(np.interp(positions, positions[usable], samples_uv[usable]), rate_hz, *band_hz)
    shown = np.where(usable, samples_uv, np.nan)
    if kind in ("eeg", "eog") or rate_hz <= TRACE_RATE_HZ:
        return np.interp(np.arange(count) * rate_hz / TRACE_RATE_HZ, positions, shown)
    return _extremes(shown, count)


def _filtered(samples: np.ndarray, rate_hz: float, low_hz: float, high_hz: float) -> np.ndarray:
    padding = round(_PADDING_S * rate_hz)
    padded = np.pad(samples - samples.mean(), padding, "reflect")
    hz = np.fft.rfftfreq(len(padded), 1 / rate_hz)
    gain = hz**4 / (hz**4 + low_hz**4) / (1 + (hz / high_hz) ** 16)
    return np.fft.irfft(np.fft.rfft(padded) * gain, len(padded))[padding:-padding]


def _extremes(samples: np.ndarray, count: int) -> np.ndarray:
    """The lowest and the highest of each stretch, in their order. Resampling would lose muscle tone and spikes."""
    edges = np.linspace(0, len(samples), (count + 1) // 2 + 1).astype(int)
    stretches = samples[np.minimum(edges[:-1, None] + np.arange(np.diff(edges).max()), edges[1:, None] - 1)]
    places = np.sort([stretches.argmin(axis=1), stretches.argmax(axis=1)], axis=0).T
    return np.take_along_axis(stretches, places, axis=1).ravel()[:count]


def spectrum(samples_uv: np.ndarray, rate_hz: float) -> bytes:
    """An epoch's power density in half decibels, a byte for each bin; all zero where too little is usable."""
    power = periodograms(samples_uv, rate_hz, _WINDOW_S, overlapping=False)[:, 1 : SPECTRUM_BINS + 1]
    if len(power) < 3 or power.shape[1] < SPECTRUM_BINS:
        return bytes(SPECTRUM_BINS)
    density = power.sum(axis=0) / len(power)
    return np.clip((10 * np.log10(density + 1e-12) - _FLOOR_DB) * _STEPS_PER_DB, 1, 255).astype(np.uint8).tobytes()
