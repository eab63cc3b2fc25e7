"""The numbers by which a brain is told from noise, taken from a waveform at 64 Hz with an RMS of 1.

The weights in `contact` were fitted to just these, in this order. Plain loops keep the kernels quick to compile,
and unsigned indices spare Numba its test for negative ones.
"""

import math

import numpy as np

from streamsleep.kernels import kernel

RATE_HZ = 64

_PIECE = 2 * RATE_HZ
_BINS = _PIECE // 2
HANN = np.hanning(_PIECE + 1)[:-1].astype(np.float32)
FLOOR = 1e-10  # What lies below is rounding.
BAND_EDGES = np.array([1, 2, 3, 4, 6, 8, 11, 14, 17, 20, 23, 26, 29, 33, 38, 44, 50, 56, 62])  # In bins of 0.5 Hz.
GROUP_EDGES = np.array([0, 4, 7, 10, 13, 18])  # In bands: delta, theta, alpha, sigma, beta.
_BANDS, _GROUPS = len(BAND_EDGES) - 1, len(GROUP_EDGES) - 1
_LOG_HZ = np.log((BAND_EDGES[:-1] + BAND_EDGES[1:] - 1) / 4)
SHORTEST_LAG, LONGEST_LAG = 13, 48  # At 32 Hz: the time between two heartbeats.


def _misfit(degree: int, first: int = 0, last: int = _BANDS) -> np.ndarray:
    """[bands, bands]: takes a log spectrum to its weighted distance from the polynomial that fits it best."""
    weights = np.zeros(_BANDS)
    weights[first:last] = np.sqrt(np.diff(BAND_EDGES) + 1)[first:last]  # A wide band's power is known better.
    basis = np.vander(_LOG_HZ, degree + 1) * weights[:, None]
    return np.diag(weights) - basis @ np.linalg.pinv(basis) * weights


# Coloured noise is a straight line, and an amplifier's filters bend it smoothly, mostly at the ends.
MISFITS = np.vstack([_misfit(1), _misfit(2), _misfit(4), _misfit(1, 3, 15), _misfit(2, 3, 16), _misfit(1, 7)])
SHAPE = np.vstack([_misfit(1), np.polyfit(_LOG_HZ, np.eye(_BANDS), 1)[0]])  # The distances, then the line's slope.
_OVER_TIME = _BANDS + 2 * _GROUPS + 1
_OF_LINES, _OF_WAVES = 4, 10


def measure(waveforms: np.ndarray, transforms: np.ndarray, clipped_shares: np.ndarray) -> np.ndarray:
    """[m, n] to [m, measures]. `transforms` are the Fourier transforms of the whole `waveforms`."""
    count, size = waveforms.shape
    seconds = size // RATE_HZ
    overlapping = np.ndarray((count, seconds - 1, _PIECE), np.float32, waveforms, 0, (4 * size, 4 * RATE_HZ, 4))
    pieces = np.fft.rfft(overlapping * HANN, norm="ortho")
    spectra, others = np.zeros((count, 3, _BANDS)), np.zeros((count, _OVER_TIME + _OF_LINES + _OF_WAVES + 2))
    of_lines, of_waves = others[:, _OVER_TIME:], others[:, _OVER_TIME + _OF_LINES :]
    logs, sums = np.zeros((count, seconds - 1, _BANDS + 1)), np.zeros((count, 2, _BINS))
    slow = np.empty((size - 1) // 2, np.float32)
    for row in range(count):
        _over_time(pieces[row], logs[row], sums[row], spectra[row], others[row])
        _lines(transforms[row], seconds, of_lines[row])
        _waves(waveforms[row], slow, of_waves[row])
    others[:, -2], others[:, -1] = np.sqrt(clipped_shares), math.log(size / RATE_HZ)
    shapes = np.arcsinh(spectra[:, :2] @ SHAPE.T).reshape(count, -1)
    distances = (spectra[:, 1:] @ MISFITS.T).reshape(count, -1, _BANDS)
    misfits = np.log(np.vecdot(distances, distances) + 1e-3)
    return np.concatenate([shapes, misfits, others], axis=1, dtype=np.float32)


@kernel(fastmath=True, error_model="numpy")
def _over_time(pieces: np.ndarray, logs: np.ndarray, sums: np.ndarray, spectra: np.ndarray, out: np.ndarray) -> None:
    """From the transforms of pieces of two seconds, fill `spectra` with three log spectra [3, bands].

    They are the typical one, which a blink hardly moves; that of the quieter pieces, which shows what lies behind
    any artefacts; and the mean. `out` gets how bursty each band is, how far each group of bands swings and whether
    it swings with the next, and how sharp the peaks are. `logs` and `sums` are zeroed room to work in.
    """
    count = len(pieces)
    typical, quiet, mean = spectra[0], spectra[1], spectra[2]
    loudness, bins = 0.0, sums[0]
    for piece in range(count):
        for band in range(_BANDS):
            power = FLOOR
            for k in range(np.uint64(BAND_EDGES[band]), np.uint64(BAND_EDGES[band + 1])):
                one = pieces[piece, k].real ** 2 + pieces[piece, k].imag ** 2
                bins[k] += one
                power += one
            power /= BAND_EDGES[band + 1] - BAND_EDGES[band]
            logs[piece, band] = math.log(np.float32(power))
            logs[piece, _BANDS] += logs[piece, band]
            typical[band] += logs[piece, band] / count
            mean[band] += power / count
        loudness += logs[piece, _BANDS] / count

    quiet_pieces, covariances = 0, sums[1]
    for piece in range(count):
        is_quiet = logs[piece, _BANDS] <= loudness + 1e-6
        quiet_pieces += is_quiet
        before = 0.0
        for group in range(_GROUPS):
            swing = 0.0
            for band in range(GROUP_EDGES[group], GROUP_EDGES[group + 1]):
                swing += (logs[piece, band] - typical[band]) / (GROUP_EDGES[group + 1] - GROUP_EDGES[group])
                quiet[band] += is_quiet * logs[piece, band]
            covariances[group] += swing * swing / count + 1e-4 / count
            covariances[_GROUPS + group] += swing * before / count
            before = swing
    for band in range(_BANDS):
        quiet[band] /= quiet_pieces
        mean[band] = math.log(mean[band])
        out[band] = math.log(mean[band] - typical[band] + 0.02)
    for group in range(_GROUPS):
        out[_BANDS + group] = math.log(covariances[group])
        if group:
            both = math.sqrt(covariances[group] * covariances[group - 1])
            out[_BANDS + _GROUPS + group - 1] = covariances[_GROUPS + group] / both

    highest, roughness = 0.0, 1e-3
    for k in range(4, _BINS - 5):
        peak = math.log((bins[k] + FLOOR) / math.sqrt(bins[k - 3] * bins[k + 3] + FLOOR * FLOOR))
        highest = peak if peak > highest else highest
        roughness += peak * peak
    out[_OVER_TIME - 2], out[_OVER_TIME - 1] = math.asinh(highest), math.log(roughness)


@kernel(fastmath=True, error_model="numpy")
def _lines(spectrum: np.ndarray, bins_per_hz: int, out: np.ndarray) -> None:
    """Anything that repeats exactly gathers its power in a few lines: below 1 Hz, below 6, above, and the strongest."""
    total = strongest = 0.0
    for hz in range(30):
        power = squares = 0.0
        for k in range(np.uint64(hz * bins_per_hz), np.uint64((hz + 1) * bins_per_hz)):
            one = spectrum[k].real ** 2 + spectrum[k].imag ** 2 + FLOOR
            power += one
            squares += one * one
            strongest = one if one > strongest else strongest
        part, width_hz = (0, 1) if hz < 1 else (1, 5) if hz < 6 else (2, 24)
        out[part] += math.log(squares / (power * power) * bins_per_hz) / width_hz
        total += power
    out[3] = math.log(strongest / total)


@kernel(fastmath=True, error_model="numpy")
def _waves(waveform: np.ndarray, slow: np.ndarray, out: np.ndarray) -> None:
    """Kurtosis, skew, sparseness and rhythm, of the waves and then of their slopes. A heartbeat shows in all."""
    size = len(waveform) - 1
    half = size // 2
    for of_slopes in range(2):
        absolute = second = third = fourth = FLOOR
        for i in range(size):
            value = waveform[i + 1] - of_slopes * np.float64(waveform[i])
            absolute += abs(value)
            second += value * value
            third += value * value * value
            fourth += value * value * value * value
        mine, variance = out[5 * of_slopes :], second / size
        mine[0] = math.log(abs(math.log(fourth / size / (variance * variance))) + 0.1)
        mine[1] = math.asinh(3 * abs(third) / size / (variance * math.sqrt(variance)))
        mine[2] = absolute / size / math.sqrt(variance)

        energy = FLOOR
        for i in range(half):
            sharpness = abs(waveform[2 * i + 1] - waveform[2 * i]) + abs(waveform[2 * i + 2] - waveform[2 * i + 1])
            slow[i] = sharpness - 2 * absolute / size if of_slopes else waveform[2 * i]
            energy += slow[i] * slow[i]
        for lag in range(SHORTEST_LAG, LONGEST_LAG + 1):
            product, later = np.float32(0), slow[lag:]
            for i in range(half - LONGEST_LAG):
                product += slow[i] * later[i]
            correlation = product / energy
            mine[3] = correlation if correlation > mine[3] else mine[3]
            mine[4] = correlation if correlation < mine[4] else mine[4]
