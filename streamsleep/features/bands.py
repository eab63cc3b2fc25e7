"""The `bands` front end: 20 wavelet and spectral descriptors of one epoch.

They equal `pywt.wavedec(x, "db4", level=5)` and `scipy.signal.stft(x, 100, "hann", nperseg=200, noverlap=100)`
reduced as docs/reference/signal.md describes, at a small part of the cost of those calls.
"""

import math

import numpy as np
from numba import njit

_LEVELS = ("a5", "d5", "d4", "d3", "d2", "d1")
COLUMNS = (
    *(f"{level}_variance" for level in _LEVELS),
    *(f"{level}_entropy" for level in _LEVELS),
    *(f"{band}_power" for band in ("delta", "theta", "alpha", "beta", "gamma", "total")),
    "spectral_entropy",
    "edge_95_hz",
)

# Daubechies' scaling filter with four vanishing moments, and its quadrature mirror.
_LOW = np.array(
    [
        *(0.2303778133088965, 0.7148465705529157, 0.6308807679298589, -0.027983769416859854),
        *(-0.18703481171909309, 0.030841381835560764, 0.0328830116668852, -0.010597401785069032),
    ],
    np.float32,
)
_HIGH = _LOW[::-1] * np.tile(np.array([1, -1], np.float32), 4)
_EDGES = np.cumsum([0, 100, 100, 194, 381, 755, 1503])  # Of a5, d5 … d1 in one array of coefficients.
_FRAMES, _FRAME, _HOP, _QUARTER = 31, 200, 100, 50
_WINDOW = ((0.5 - 0.5 * np.cos(2 * np.pi * np.arange(_FRAME) / _FRAME)) / (_FRAME / 2)).astype(np.float32)
_BIN_HZ = 0.5
_BAND_BINS = np.array([[1, 8], [8, 16], [16, 26], [26, 60], [60, 90], [0, 100]])
_TINY = np.float32(1e-30)


def _fourier_bases() -> np.ndarray:
    """By its symmetries a frame's transform is four small products, which take a third of the time of NumPy's FFT."""
    steps = np.arange(_QUARTER + 1)
    angles = [2 * np.pi * np.outer(steps, 2 * steps + odd) / _FRAME for odd in (0, 1)]
    bases = np.array([wave(angle) for angle in angles for wave in (np.cos, np.sin)], np.float32)
    bases[:, _QUARTER] /= 2  # The middle sample is folded onto itself.
    return bases


_BASES = _fourier_bases()


def bands(samples: np.ndarray) -> np.ndarray:
    """[channels, 3000] µV to the [20] descriptors of the first channel."""
    features = np.empty(len(COLUMNS), np.float32)
    signal = np.ascontiguousarray(samples[0], np.float32)
    shares = _wavelet_shares(signal, features)
    _describe(shares, np.log(shares), _folded_frames(signal) @ _BASES, features)
    return features


@njit(cache=True, nogil=True, fastmath=True)
def _halve(signal: np.ndarray, approximation: np.ndarray, detail: np.ndarray) -> None:
    """One level of the transform, with symmetric ends. `approximation` may overlay `signal`."""
    count, half = len(signal), len(detail)
    # Even and odd samples apart, so that the filter loop runs over contiguous memory.
    even, odd = np.empty(half + 3, np.float32), np.empty(half + 3, np.float32)
    inner_even, inner_odd = even[3:], odd[3:]
    for i in range(count // 2):
        inner_even[i], inner_odd[i] = signal[2 * i], signal[2 * i + 1]
    for i in range(3):
        even[i], odd[i] = signal[5 - 2 * i], signal[4 - 2 * i]
    for i in range(count // 2, half):
        inner_even[i], inner_odd[i] = signal[min(2 * i, 2 * count - 1 - 2 * i)], signal[2 * count - 2 - 2 * i]
    for i in range(half):
        low = high = np.float32(0)
        for tap in range(4):
            low += _LOW[2 * tap] * even[i + tap] + _LOW[2 * tap + 1] * odd[i + tap]
            high += _HIGH[2 * tap] * even[i + tap] + _HIGH[2 * tap + 1] * odd[i + tap]
        approximation[i], detail[i] = low, high


@njit(cache=True, nogil=True, fastmath=True)
def _wavelet_shares(signal: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Write each level's variance, and return each coefficient's share of its level's energy."""
    coefficients = np.empty(_EDGES[6], np.float32)
    scratch = np.empty(_EDGES[6] - _EDGES[5], np.float32)
    for level in range(5, 0, -1):
        detail = coefficients[_EDGES[level] : _EDGES[level + 1]]
        _halve(signal, scratch, detail)
        signal = scratch[: len(detail)]
    coefficients[: _EDGES[1]] = signal
    for level in range(6):
        values = coefficients[_EDGES[level] : _EDGES[level + 1]]
        total = energy = 0.0
        for i in range(len(values)):
            total += values[i]
            energy += np.float64(values[i]) ** 2
        features[level] = energy / len(values) - (total / len(values)) ** 2
        scale = np.float32(1 / max(energy, 1e-30))
        for i in range(len(values)):
            values[i] = values[i] * values[i] * scale + _TINY
    return coefficients


@njit(cache=True, nogil=True, fastmath=True)
def _folded_frames(signal: np.ndarray) -> np.ndarray:
    """The windowed frames, folded in half and then about the middle: [4, frames, 51], to go with _BASES."""
    padded = np.zeros(len(signal) + _FRAME, np.float32)
    inner = padded[_HOP:]
    for i in range(len(signal)):
        inner[i] = signal[i]
    folded = np.empty((4, _FRAMES, _QUARTER + 1), np.float32)
    sums, differences = np.zeros(_HOP + 1, np.float32), np.zeros(_HOP + 1, np.float32)
    for frame in range(_FRAMES):
        early, late = padded[frame * _HOP :], padded[(frame + 1) * _HOP :]
        for i in range(_HOP):
            first, second = early[i] * _WINDOW[i], late[i] * _WINDOW[_HOP + i]
            sums[i], differences[i] = first + second, first - second
        for i in range(_QUARTER + 1):
            folded[0, frame, i], folded[1, frame, i] = sums[i] + sums[_HOP - i], sums[i] - sums[_HOP - i]
        for i in range(_QUARTER + 1):
            mirrored = differences[_HOP - i]
            folded[2, frame, i], folded[3, frame, i] = differences[i] - mirrored, differences[i] + mirrored
    return folded


@njit(cache=True, nogil=True, fastmath=True)
def _describe(shares: np.ndarray, log_shares: np.ndarray, spectra: np.ndarray, features: np.ndarray) -> None:
    """`spectra` [4, frames, 51] holds the real and imaginary parts of the even bins, then of the odd ones."""
    for level in range(6):
        share, logarithm = shares[_EDGES[level] : _EDGES[level + 1]], log_shares[_EDGES[level] : _EDGES[level + 1]]
        entropy = 0.0
        for i in range(len(share)):
            entropy -= share[i] * logarithm[i]
        features[6 + level] = entropy
    squares = np.zeros((2, _QUARTER + 1), np.float32)
    for part in range(4):
        for frame in range(_FRAMES):
            for i in range(_QUARTER + 1):
                squares[part // 2, i] += spectra[part, frame, i] * spectra[part, frame, i]
    power = np.empty(_HOP + 1)
    for i in range(len(power)):
        power[i] = squares[i % 2, i // 2] / _FRAMES
    for band in range(len(_BAND_BINS)):
        features[12 + band] = power[_BAND_BINS[band, 0] : _BAND_BINS[band, 1] + 1].sum()
    total = power.sum()
    entropy = below = 0.0
    edge = 0
    for value in power:
        if value > 0:
            entropy -= value / total * math.log(value / total)
        below += value
        edge += below < 0.95 * total
    features[18], features[19] = entropy, edge * _BIN_HZ
