"""The `bands` front end: 20 wavelet and spectral descriptors of one epoch.

They equal `pywt.wavedec(x, "db4", level=5)` and `scipy.signal.stft(x, 100, "hann", nperseg=200, noverlap=100)`
reduced as docs/reference/signal.md describes, at a small part of the cost of those calls.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamsleep.kernels import kernel

_LEVELS = ("a5", "d5", "d4", "d3", "d2", "d1")
COLUMNS = (
    *(f"{level}_variance" for level in _LEVELS),
    *(f"{level}_entropy" for level in _LEVELS),
    *(f"{band}_power" for band in ("delta", "theta", "alpha", "beta", "gamma", "total")),
    "spectral_entropy",
    "edge_95_hz",
)

# Daubechies' scaling filter with four vanishing moments, and its quadrature mirror.
LOW = np.array(
    [
        *(0.2303778133088965, 0.7148465705529157, 0.6308807679298589, -0.027983769416859854),
        *(-0.18703481171909309, 0.030841381835560764, 0.0328830116668852, -0.010597401785069032),
    ],
    np.float32,
)
HIGH = LOW[::-1] * np.tile(np.array([1, -1], np.float32), 4)
_EDGES = np.cumsum([0, 100, 100, 194, 381, 755, 1503])  # Of a5, d5 … d1 in one array of coefficients.
_FRAMES, _FRAME, _HOP, _QUARTER = 31, 200, 100, 50
WINDOW = ((0.5 - 0.5 * np.cos(2 * np.pi * np.arange(_FRAME) / _FRAME)) / (_FRAME / 2)).astype(np.float32)
BIN_HZ = 0.5
BAND_BINS = np.array([[1, 8], [8, 16], [16, 26], [26, 60], [60, 90], [0, 100]])
_TINY = np.float32(1e-30)
_EPOCHS_AT_ONCE = 8  # Their coefficients stay in the processor's cache.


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
    features: np.ndarray = bands_of_epochs([samples])[0]
    return features


def bands_of_epochs(epochs: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """[n, channels, 3000] to [n, 20], the same to the bit however the epochs are split between calls."""
    features = np.empty((len(epochs), len(COLUMNS)), np.float32)
    work, power = np.empty((3, _EDGES[6] + _FRAME), np.float32), np.empty(_HOP + 1)
    for start in range(0, len(epochs), _EPOCHS_AT_ONCE):
        signals = np.array([epoch[0] for epoch in epochs[start : start + _EPOCHS_AT_ONCE]], np.float32)
        if signals.shape[1] != _HOP * (_FRAMES - 1):  # The kernels check no bounds.
            raise ValueError(f"an epoch has 3000 samples, not {signals.shape[1]}")
        rows = features[start : start + _EPOCHS_AT_ONCE]
        shares = np.empty((len(rows), _EDGES[6]), np.float32)
        folded = np.empty((len(rows), 4, _FRAMES, _QUARTER + 1), np.float32)
        _wavelet_shares(signals, work, shares, rows)
        _fold_frames(signals, work, folded)
        _describe(shares, np.log(shares), folded @ _BASES, work, power, rows)
    return features


# The kernels allocate nothing and use no operation on whole arrays, each of which takes Numba long to compile.
@kernel(fastmath=True)
def _wavelet_shares(signals: np.ndarray, work: np.ndarray, shares: np.ndarray, features: np.ndarray) -> None:
    """Write each level's variance, and each coefficient's share of its level's energy."""
    # Even and odd samples apart, so that the filter loop runs over contiguous memory.
    even, odd, inner_even, inner_odd = work[0], work[1], work[0][3:], work[1][3:]
    for epoch in range(len(signals)):
        signal, coefficients = signals[epoch], shares[epoch]
        for level in range(5, 0, -1):
            detail = coefficients[_EDGES[level] : _EDGES[level + 1]]
            approximation = coefficients if level == 1 else work[2]
            count, half = len(signal), len(detail)
            for i in range(count // 2):
                inner_even[i], inner_odd[i] = signal[2 * i], signal[2 * i + 1]
            for i in range(3):  # The ends are mirrored.
                even[i], odd[i] = signal[5 - 2 * i], signal[4 - 2 * i]
            for i in range(count // 2, half):
                inner_even[i] = signal[2 * i if 2 * i < count else 2 * count - 1 - 2 * i]
                inner_odd[i] = signal[2 * count - 2 - 2 * i]
            for i in range(half):
                low = high = np.float32(0)
                for tap in range(4):
                    low += LOW[2 * tap] * even[i + tap] + LOW[2 * tap + 1] * odd[i + tap]
                    high += HIGH[2 * tap] * even[i + tap] + HIGH[2 * tap + 1] * odd[i + tap]
                approximation[i], detail[i] = low, high
            signal = approximation[:half]
        for level in range(6):
            values = coefficients[_EDGES[level] : _EDGES[level + 1]]
            total = energy = 0.0
            for i in range(len(values)):
                value = np.float64(values[i])
                total += value
                energy += value * value
            mean = total / len(values)
            features[epoch, level] = energy / len(values) - mean * mean
            scale = np.float32(1 / energy if energy > 1e-30 else 1e30)
            for i in range(len(values)):
                values[i] = values[i] * values[i] * scale + _TINY


@kernel(fastmath=True)
def _fold_frames(signals: np.ndarray, work: np.ndarray, folded: np.ndarray) -> None:
    """The windowed frames, folded in half and then about the middle: [n, 4, frames, 51], to go with _BASES."""
    padded, inner, sums, differences = work[0], work[0][_HOP:], work[1], work[2]
    for i in range(_HOP):
        padded[i] = inner[signals.shape[1] + i] = 0
    sums[_HOP] = differences[_HOP] = 0
    for epoch in range(len(signals)):
        signal, parts = signals[epoch], folded[epoch]
        for i in range(len(signal)):
            inner[i] = signal[i]
        for frame in range(_FRAMES):
            early, late = padded[frame * _HOP :], padded[(frame + 1) * _HOP :]
            for i in range(_HOP):
                first, second = early[i] * WINDOW[i], late[i] * WINDOW[_HOP + i]
                sums[i], differences[i] = first + second, first - second
            for i in range(_QUARTER + 1):
                parts[0, frame, i], parts[1, frame, i] = sums[i] + sums[_HOP - i], sums[i] - sums[_HOP - i]
            for i in range(_QUARTER + 1):
                mirrored = differences[_HOP - i]
                parts[2, frame, i], parts[3, frame, i] = differences[i] - mirrored, differences[i] + mirrored


@kernel(fastmath=True)
def _describe(
    shares: np.ndarray,
    log_shares: np.ndarray,
    spectra: np.ndarray,
    squares: np.ndarray,
    power: np.ndarray,
    features: np.ndarray,
) -> None:
    """`spectra` [n, 4, frames, 51] holds the real and imaginary parts of the even bins, then of the odd ones."""
    for epoch in range(len(features)):
        row, parts = features[epoch], spectra[epoch]
        for level in range(6):
            start, end = _EDGES[level], _EDGES[level + 1]
            share, logarithm = shares[epoch][start:end], log_shares[epoch][start:end]
            entropy = 0.0
            for i in range(len(share)):
                entropy -= share[i] * logarithm[i]
            row[6 + level] = entropy
        for i in range(_QUARTER + 1):
            squares[0, i] = squares[1, i] = 0
        for part in range(4):
            for frame in range(_FRAMES):
                for i in range(_QUARTER + 1):
                    squares[part // 2, i] += parts[part, frame, i] * parts[part, frame, i]
        for i in range(len(power)):
            power[i] = squares[i % 2, i // 2] / _FRAMES
        total = 0.0
        for band in range(len(BAND_BINS)):  # The last band is the whole spectrum.
            total = 0.0
            for i in range(BAND_BINS[band, 0], BAND_BINS[band, 1] + 1):
                total += power[i]
            row[12 + band] = total
        entropy = below = 0.0
        edge = 0
        for i in range(len(power)):
            if power[i] > 0:
                entropy -= power[i] / total * math.log(power[i] / total)
            below += power[i]
            edge += below < 0.95 * total
        row[18], row[19] = entropy, edge * BIN_HZ
