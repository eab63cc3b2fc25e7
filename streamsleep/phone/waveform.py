"""EEG as the page draws it: a trace in the band that a scorer reads, and one column of a spectrogram."""

import numpy as np

TRACE_RATE_HZ = 100
SPECTRUM_BINS = 50  # 0.5 to 25 Hz.
_LOW_HZ, _HIGH_HZ = 0.3, 35.0  # The AASM's display filters for EEG.
_PADDING_S = 4
_WINDOW_S = 2
_LARGEST_UV = 1e9
_FLOOR_DB, _STEPS_PER_DB = -40, 2


def trace(samples_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """Unfiltered [n] to filtered at TRACE_RATE_HZ, NaN in gaps. Zero-phase, so that marks fall on their waves."""
    count = round(len(samples_uv) / rate_hz * TRACE_RATE_HZ)
    usable = np.abs(samples_uv) < _LARGEST_UV
    if usable.sum() < 2:
        return np.full(count, np.nan)
    positions, padding = np.arange(len(samples_uv)), round(_PADDING_S * rate_hz)
    bridged = np.interp(positions, positions[usable], samples_uv[usable])
    padded = np.pad(bridged - bridged.mean(), padding, "reflect")
    hz = np.fft.rfftfreq(len(padded), 1 / rate_hz)
    gain = hz**4 / (hz**4 + _LOW_HZ**4) / (1 + (hz / _HIGH_HZ) ** 16)
    filtered = np.fft.irfft(np.fft.rfft(padded) * gain, len(padded))[padding:-padding]
    return np.interp(np.arange(count) * rate_hz / TRACE_RATE_HZ, positions, np.where(usable, filtered, np.nan))


def spectrum(samples_uv: np.ndarray, rate_hz: float) -> bytes:
    """An epoch's power density in half decibels, a byte for each bin; all zero where too little is usable."""
    length = round(_WINDOW_S * rate_hz)
    pieces = samples_uv[: len(samples_uv) // length * length].reshape(-1, length)
    pieces = pieces[(np.abs(pieces) < _LARGEST_UV).all(axis=1)]
    if len(pieces) < 3 or length // 2 < SPECTRUM_BINS:
        return bytes(SPECTRUM_BINS)
    window = np.hanning(length)
    bins = np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * window)[:, 1 : SPECTRUM_BINS + 1]
    density = 2 * (np.abs(bins) ** 2).mean(axis=0) / (rate_hz * (window @ window))
    return np.clip((10 * np.log10(density + 1e-12) - _FLOOR_DB) * _STEPS_PER_DB, 1, 255).astype(np.uint8).tobytes()
