"""Predicts the phase of the slow wave: 0° is its positive peak, and 180° its trough.

This is a Hilbert transform whose endpoint is corrected by least squares. From the sleeper's own spectrum it solves for
the filter that best predicts, from the last two seconds, the analytic signal that a zero-phase band-pass will give
afterwards (Wiener's equations). The same solution undoes the phase shift of our filters, and reaches ahead for latency.
"""

import cmath
import math
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamsleep.kernels import kernel
from streamsleep.sleep.events import biquads
from streamsleep.sleep.events.frames import CALM, RING, SLOW, USABLE, Frames

BAND_HZ = (0.5, 2.0)
FARTHEST_S = 0.8

_TAPS, _STRIDE = 64, 2  # Every other frame is enough below 10 Hz.
_SEGMENT_S, _SPECTRUM_SIZE = 4.0, 1024
_REMEMBERED_EPOCHS = 40
_STANDS_OUT = 1.3  # Times the prediction's usual size. A smaller one says little about the phase.
_LEAST_SHARE = 0.3  # Of a slow wave's size from peak to peak: half for one peak, less as the estimate runs small.
_MISSED_FRAMES = 1  # A crossing that a new prediction has moved just out of reach is still taken.


@kernel()
def _predict(frames: np.ndarray, newest: int, weights: np.ndarray) -> complex:
    total = 0j
    for tap in range(_TAPS):
        total += weights[tap] * frames[(newest - _STRIDE * tap) % RING, SLOW]
    return total


@kernel()
def _crossing(
    frames: np.ndarray,
    newest: int,
    weights: np.ndarray,
    least: np.ndarray,
    least_now: float,
    turn: complex,
    first: float,
    last: float,
) -> float:
    """How many frames after the newest a large wave passes the phase that `turn` takes to 0, or NaN."""
    if abs(_predict(frames, newest, weights[0])) < least_now:
        return math.nan
    before = 0.0
    for ahead in range(max(0, int(first) - _MISSED_FRAMES), min(len(weights), math.ceil(last) + 1)):
        wave = _predict(frames, newest, weights[ahead]) * turn
        phase = math.atan2(wave.imag, wave.real)
        if before < 0 <= phase < before + 1 and abs(wave) > least[ahead]:
            return max(first, ahead - phase / (phase - before))
        before = phase
    return math.nan


class PhasePredictor:
    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._spectra: deque[np.ndarray] = deque(maxlen=_REMEMBERED_EPOCHS)
        self._weights, self._least = np.zeros((1, _TAPS), complex), np.full(1, math.inf)
        frequencies_hz = np.fft.fftfreq(_SPECTRUM_SIZE, 1 / frames.rate_hz)
        rising = frequencies_hz > 0
        band = biquads.response(biquads.band_pass(*BAND_HZ, frames.rate_hz), frequencies_hz[rising], frames.rate_hz)
        self._wanted = np.zeros(_SPECTRUM_SIZE, complex)
        self._wanted[rising] = 2 * abs(band) ** 2 / frames.slow_response(frequencies_hz[rising])

    def learn(self, duration_s: float) -> None:
        """From the newest frames, which were N2 or N3."""
        rows, width = self._frames.newest(duration_s), round(_SEGMENT_S * self._frames.rate_hz)
        # Before the first sleep there is no background to be calm against.
        segments = sliding_window_view(rows[:, [SLOW, CALM if self._spectra else USABLE]], width, 0)[:: width // 2]
        if not len(waves := segments[segments[:, 1].all(axis=1), 0]):
            return
        waves = (waves - waves.mean(axis=1, keepdims=True)) * np.hanning(width)
        self._spectra.append((abs(np.fft.fft(waves, _SPECTRUM_SIZE)) ** 2).mean(axis=0) / (3 / 8 * width))
        spectrum = np.mean(self._spectra, axis=0)
        lags, aheads = _STRIDE * np.arange(_TAPS), np.arange(math.ceil(FARTHEST_S * self._frames.rate_hz))
        covariance = np.fft.ifft(spectrum).real[abs(lags - lags[:, None])]
        covariance += np.eye(_TAPS) * (1e-5 * covariance[0, 0] + 1e-30)
        crossed = np.fft.ifft(spectrum * self._wanted)[lags[:, None] + aheads]
        weights = np.linalg.solve(covariance, crossed)
        self._weights = np.ascontiguousarray(weights.T)
        self._least = _STANDS_OUT * np.sqrt(abs((weights.conj() * crossed).sum(axis=0)))

    def next_at(self, phase_deg: float, earliest_s: float, span_s: float, slow_wave_uv: float) -> float | None:
        """When, in the span from `earliest_s` on, a wave of about `slow_wave_uv` or more will be at that phase."""
        frames, turn = self._frames, cmath.exp(-1j * math.radians(phase_deg))
        newest = frames.count - 1
        first = earliest_s * frames.rate_hz - newest
        reach = first, first + span_s * frames.rate_hz
        ahead = _crossing(frames.rows, newest, self._weights, self._least, _LEAST_SHARE * slow_wave_uv, turn, *reach)
        return None if math.isnan(ahead) else (newest + ahead) / frames.rate_hz
