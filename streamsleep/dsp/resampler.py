"""A causal polyphase resampler to 100 Hz whose low-pass also removes mains hum."""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from streamsleep.kernels import kernel

OUTPUT_RATE_HZ = 100

_STOP_HZ = 49.5  # Just below mains, which wanders by a few tenths.
_TRANSITION_HZ = 5.8
_ATTENUATION_DB = 70.0
_PROTOTYPE_RATE_HZ = 6400
_TIME_STEPS_PER_S = 64_000  # For rates with no short cycle of phases; the timing error is then 70 dB down at 10 Hz.
_SIMD_TAPS = 32  # Rows of this many taps leave no scalar tail in the dot product.


@lru_cache(maxsize=8)
def _prototype(stop_hz: float) -> np.ndarray:
    """A Kaiser low-pass made minimum-phase: it delays EEG by under 0.1 s, where linear phase would take 0.4 s."""
    length = int((_ATTENUATION_DB - 7.95) / (2.285 * 2 * np.pi * _TRANSITION_HZ) * _PROTOTYPE_RATE_HZ) | 1
    cutoff = (2 * stop_hz - _TRANSITION_HZ) / _PROTOTYPE_RATE_HZ
    linear = np.sinc(cutoff * (np.arange(length) - length // 2)) * np.kaiser(length, 0.1102 * (_ATTENUATION_DB - 8.7))
    size = 1 << 17
    magnitude = np.abs(np.fft.rfft(linear / linear.sum(), size))
    cepstrum = np.fft.irfft(np.log(magnitude + 1e-7))
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return np.fft.irfft(np.exp(np.fft.rfft(cepstrum)))[:length].copy()


@lru_cache(maxsize=64)
def polyphase_taps(rate_hz: float) -> np.ndarray:
    """[phases, taps], oldest sample first. Row p serves an output p / phases of a sample after the newest input."""
    prototype = _prototype(min(_STOP_HZ, rate_hz / 2))
    phases = min((Fraction(rate_hz) / OUTPUT_RATE_HZ).denominator, int(_TIME_STEPS_PER_S / rate_hz))
    taps = -int(-len(prototype) / _PROTOTYPE_RATE_HZ * rate_hz // _SIMD_TAPS) * _SIMD_TAPS
    age_s = (np.arange(taps)[::-1] + np.arange(phases)[:, None] / phases) / rate_hz
    table = np.interp(age_s * _PROTOTYPE_RATE_HZ, np.arange(len(prototype)), prototype, right=0.0)
    return (table / table.sum(axis=1, keepdims=True)).astype(np.float32)


@kernel(fastmath=True)
def resample(signal: np.ndarray, table: np.ndarray, first: float, step: float, out: np.ndarray) -> None:
    """Fill out[m] with the value at position `first + m * step` of `signal`, which starts with a row of past."""
    # Unsigned, so that Numba leaves out its handling of negative indices; positions are in fixed point.
    phases, taps, point = np.uint64(table.shape[0]), np.uint64(table.shape[1]), np.uint64(32)
    position = np.uint64((first + 0.5 / phases + 1 - taps) * 2.0**32)
    stride = np.uint64(step * 2.0**32)
    # At a whole rate, outputs a fifth of an epoch apart fall on the same phase, and share the loads of its row.
    fifth = len(out) // 5
    apart = np.uint64(round(fifth * step))
    together = len(out) == 5 * fifth and abs(fifth * step - apart) < 1e-9
    for m in range(fifth if together else len(out)):
        oldest, phase = position >> point, (position & np.uint64(0xFFFFFFFF)) * phases >> point
        position += stride
        a = b = c = d = e = np.float32(0)
        if together:
            second, third = oldest + apart, oldest + apart + apart
            fourth, last = third + apart, third + apart + apart
            for tap in range(taps):
                weight = table[phase, tap]
                a += weight * signal[oldest + tap]
                b += weight * signal[second + tap]
                c += weight * signal[third + tap]
                d += weight * signal[fourth + tap]
                e += weight * signal[last + tap]
            out[m + fifth], out[m + 2 * fifth], out[m + 3 * fifth], out[m + 4 * fifth] = b, c, d, e
        else:
            for tap in range(taps):
                a += table[phase, tap] * signal[oldest + tap]
        out[m] = a
