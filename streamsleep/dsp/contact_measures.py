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
    pieces = np.empty((count, seconds - 1, _PIECE), np.float32)
    _cut(waveforms, pieces)
    powers, bins = np.empty((count, seconds - 1, _BANDS), np.float32), np.zeros((count, _BINS), np.float32)
    _band_powers(np.fft.rfft(pieces, norm="ortho").view(np.float32), np.empty(_BINS, np.float32), powers, bins)
    spectra, others = np.zeros((count, 3, _BANDS)), np.zeros((count, _OVER_TIME + _OF_LINES + _OF_WAVES + 2))
    _over_time(powers, np.log(powers), bins, np.zeros((count, 2 * _GROUPS + seconds)), spectra, others)
    _lines(transforms, seconds, others)
    _waves(waveforms, np.empty((size - 1) // 2, np.float32), others)
    others[:, -2], others[:, -1] = np.sqrt(clipped_shares), math.log(size / RATE_HZ)
    shapes = np.arcsinh(spectra[:, :2] @ SHAPE.T).reshape(count, -1)
    distances = (spectra[:, 1:] @ MISFITS.T).reshape(count, -1, _BANDS)
    misfits = np.log(np.vecdot(distances, distances) + 1e-3)
    return np.concatenate([shapes, misfits, others], axis=1, dtype=np.float32)


@kernel()
def _cut(waveforms: np.ndarray, pieces: np.ndarray) -> None:
    """Into windowed pieces of two seconds that overlap by half."""
    for row in range(len(pieces)):
        for piece in range(pieces.shape[1]):
            samples = waveforms[row, piece * RATE_HZ :]
            for i in range(pieces.shape[2]):
                pieces[row, piece, i] = samples[i] * HANN[i]


@kernel(fastmath=True, error_model="numpy")
def _band_powers(transforms: np.ndarray, own: np.ndarray, powers: np.ndarray, bins: np.ndarray) -> None:
    """Write each piece's mean power in each band, and add that of its bins to `bins`. `own` is room to work in."""
    for row in range(len(powers)):
        for piece in range(powers.shape[1]):
            parts = transforms[row, piece]
            for k in range(len(own)):
                own[k] = parts[2 * k] * parts[2 * k] + parts[2 * k + 1] * parts[2 * k + 1]
                bins[row, k] += own[k]
            for band in range(_BANDS):
                power = np.float32(FLOOR)
                for k in range(np.uint64(BAND_EDGES[band]), np.uint64(BAND_EDGES[band + 1])):
                    power += own[k]
                powers[row, piece, band] = power / np.float32(BAND_EDGES[band + 1] - BAND_EDGES[band])


@kernel(fastmath=True, error_model="numpy")
def _over_time(
    powers: np.ndarray,
    all_logs: np.ndarray,
    all_bins: np.ndarray,
    room: np.ndarray,
    spectra: np.ndarray,
    others: np.ndarray,
) -> None:
    """From the pieces' `powers` and their logarithms, fill each row of `spectra` with three log spectra [3, bands].

    They are the typical one, which a blink hardly moves; that of the quieter pieces, which shows what lies behind
    any artefacts; and the mean. `others` get how bursty each band is, how far each group of bands swings and whether
    it swings with the next, and how sharp the peaks are. `room` is zeroed, to work in.
    """
    count = powers.shape[1]
    for row in range(len(powers)):
        logs, bins, out = all_logs[row], all_bins[row], others[row]
        typical, quiet, mean = spectra[row, 0], spectra[row, 1], spectra[row, 2]
        covariances, loudness, usual_loudness = room[row], room[row, 2 * _GROUPS :], 0.0
        for piece in range(count):
            total = 0.0
            for band in range(_BANDS):
                total += logs[piece, band]
                typical[band] += logs[piece, band] / count
                mean[band] += powers[row, piece, band] / count
            loudness[piece] = total
            usual_loudness += total / count

        quiet_pieces = 0
        for piece in range(count):
            if loudness[piece] <= usual_loudness + 1e-6:
                quiet_pieces += 1
                for band in range(_BANDS):
                    quiet[band] += logs[piece, band]
            before = 0.0
            for group in range(_GROUPS):
                swing = 0.0
                for band in range(np.uint64(GROUP_EDGES[group]), np.uint64(GROUP_EDGES[group + 1])):
                    swing += logs[piece, band] - typical[band]
                swing /= GROUP_EDGES[group + 1] - GROUP_EDGES[group]
                covariances[group] += (swing * swing + 1e-4) / count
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
            beside = math.sqrt(np.float64(bins[k - 3]) * bins[k + 3] + FLOOR * FLOOR)
            peak = math.log(np.float32((bins[k] + FLOOR) / beside))
            highest = peak if peak > highest else highest
            roughness += peak * peak
        out[_OVER_TIME - 2], out[_OVER_TIME - 1] = math.asinh(highest), math.log(roughness)


@kernel(fastmath=True, error_model="numpy")
def _lines(spectra: np.ndarray, bins_per_hz: int, others: np.ndarray) -> None:
    """Anything that repeats exactly gathers its power in a few lines: below 1 Hz, below 6, above, and the strongest."""
    for row in range(len(spectra)):
        spectrum, out = spectra[row], others[row, _OVER_TIME:]
        total = strongest = 0.0
        for hz in range(30):
            power = squares = 0.0
            for k in range(np.uint64(hz * bins_per_hz), np.uint64((hz + 1) * bins_per_hz)):
                one = spectrum[k].real ** 2 + spectrum[k].imag ** 2 + FLOOR
                power += one
                squares += one * one
                strongest = one if one > strongest else strongest
            part, width_hz = (0, 1) if hz < 1 else (1, 5) if hz < 6 else (2, 24)
            out[part] += math.log(np.float32(squares / (power * power) * bins_per_hz)) / width_hz
            total += power
        out[3] = math.log(strongest / total)


@kernel(fastmath=True, error_model="numpy")
def _waves(waveforms: np.ndarray, slow: np.ndarray, others: np.ndarray) -> None:
    """Kurtosis, skew, sparseness and rhythm, of the waves and then of their slopes. A heartbeat shows in all."""
    size, half = waveforms.shape[1] - 1, len(slow)
    for turn in range(2 * len(waveforms)):
        waveform, of_slopes = waveforms[turn // 2], turn % 2
        absolute = second = third = fourth = energy = np.float32(FLOOR)
        for i in range(size):
            value = waveform[i + 1] - np.float32(of_slopes) * waveform[i]
            square = value * value
            absolute += abs(value)
            second += square
            third += square * value
            fourth += square * square
        mine, variance = others[turn // 2, _OVER_TIME + _OF_LINES + 5 * of_slopes :], second / size
        mine[0] = math.log(abs(math.log(fourth / size / (variance * variance))) + 0.1)
        mine[1] = math.asinh(3 * abs(third) / size / (variance * math.sqrt(variance)))
        mine[2] = absolute / size / math.sqrt(variance)

        usual_sharpness = np.float32(2 * absolute / size)
        for i in range(half):
            sharpness = abs(waveform[2 * i + 1] - waveform[2 * i]) + abs(waveform[2 * i + 2] - waveform[2 * i + 1])
            slow[i] = one = sharpness - usual_sharpness if of_slopes else waveform[2 * i]
            energy += one * one
        highest = lowest = np.float32(0)
        for lag in range(SHORTEST_LAG, LONGEST_LAG + 1, 3):  # Three lags share the loads of the earlier sample.
            a = b = c = np.float32(0)
            later = slow[lag:]
            for i in range(half - LONGEST_LAG):
                a += slow[i] * later[i]
                b += slow[i] * later[i + 1]
                c += slow[i] * later[i + 2]
            highest, lowest = max(highest, a, b, c), min(lowest, a, b, c)
        mine[3], mine[4] = highest / energy, lowest / energy
