"""Measures what tells a brain from noise in a few seconds of unfiltered signal. No measure depends on the gain.

All but the mains share and the clipping are taken below 32 Hz, where amplifiers and sampling rates differ least.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numba import njit

from streamsleep.dsp.quality import mark_usable, stuck_run

SHORTEST_S = 3.0

_RATE_HZ = 64
_DRIFT_HZ = 0.3
_TAPER_S = 0.25
_LONGEST_BRIDGE_S = 0.5
_FLOOR = np.float32(1e-9)  # Of the mean power: what lies below is rounding.
_PIECE = 2 * _RATE_HZ
_BINS = _PIECE // 2
_BAND_EDGES = (1, 2, 3, 4, 6, 8, 11, 14, 17, 20, 23, 26, 29, 33, 38, 44, 50, 56, 62)  # In bins of 0.5 Hz.
_GROUP_EDGES = (0, 4, 7, 10, 13, 18)  # In bands: delta, theta, alpha, sigma, beta.


def _averaging(edges: tuple[int, ...], size: int) -> np.ndarray:
    """[size, len(edges) - 1]: multiplying by it takes the mean between each two edges."""
    index = np.arange(size)
    return np.array([((low <= index) & (index < high)) / (high - low) for low, high in pairwise(edges)], np.float32).T


_TO_BANDS = _averaging(_BAND_EDGES, _BINS)
_TO_GROUPS = _averaging(_GROUP_EDGES, len(_BAND_EDGES) - 1)
_LOG_HZ = np.log(np.arange(_BINS) / 2 @ _TO_BANDS)
_PRECISION = np.sqrt(np.diff(_BAND_EDGES) + 1.0)  # A wide band's power is known better.


def _misfit(degree: int, first: int = 0, last: int = len(_LOG_HZ)) -> np.ndarray:
    """[bands, bands]: takes a log spectrum to its weighted distance from the polynomial that fits it best."""
    weights = np.zeros_like(_PRECISION)
    weights[first:last] = _PRECISION[first:last]
    basis = np.vander(_LOG_HZ, degree + 1) * weights[:, None]
    return (np.diag(weights) - basis @ np.linalg.pinv(basis) * weights).astype(np.float32)


# Coloured noise is a straight line, and an amplifier's filters bend it smoothly, mostly at the ends.
_MISFITS = np.array([_misfit(1), _misfit(2), _misfit(4), _misfit(1, 3, 15), _misfit(2, 3, 16), _misfit(1, 7)])
_SLOPE = np.polyfit(_LOG_HZ, np.eye(len(_LOG_HZ)), 1)[0].astype(np.float32)
_HANN = np.hanning(_PIECE + 1)[:-1].astype(np.float32)


@dataclass(frozen=True, slots=True)
class Evidence:
    """`waveform` is the signal from 0.3 to 32 Hz, at 64 Hz with an RMS of 1. `hum` is the RMS of mains beside it."""

    measures: np.ndarray
    waveform: np.ndarray
    hum: float


def gather_evidence(raw: np.ndarray, rate_hz: float) -> Evidence | None:
    """None if less than SHORTEST_S of `raw` [n] is usable."""
    raw = np.ascontiguousarray(raw, np.float32)
    usable, signal = np.empty(len(raw), np.bool_), np.empty(len(raw), np.float32)
    mark_usable(raw, stuck_run(rate_hz), np.nan, usable)
    count, clipped_share = _mend(raw, usable, int(_LONGEST_BRIDGE_S * rate_hz), signal)
    seconds = count / rate_hz
    if seconds < SHORTEST_S or not _level(signal[:count], _ramp(int(_TAPER_S * rate_hz))):
        return None
    spectrum = np.fft.rfft(signal[:count])
    size = min(count, round(seconds * _RATE_HZ))
    kept = spectrum[: size // 2 + 1] * _without_drift(size)
    power = np.vdot(kept, kept).real
    if not power > 0:
        return None
    kept *= size / np.sqrt(2 * power)
    waveform = np.fft.irfft(kept, size)
    general = np.array([np.sqrt(clipped_share), np.log(seconds)], np.float32)
    measures = np.concatenate(
        [*_spectral_measures(waveform), _line_measures(kept, int(seconds)), _wave_measures(waveform), general]
    )
    return Evidence(measures, waveform, float(np.sqrt(_mains_power(spectrum, seconds, rate_hz) / power)))


@njit(cache=True, nogil=True)
def _mend(raw: np.ndarray, usable: np.ndarray, longest_bridge: int, signal: np.ndarray) -> tuple[int, float]:
    """Fill `signal` from zero on, with short gaps bridged and long ones cut out. Returns its length and clipping."""
    count = gap = at_low = at_high = 0
    offset, low, high = 0.0, np.inf, -np.inf
    for i in range(len(raw)):
        if not usable[i]:
            gap += 1
            continue
        value = raw[i]
        if count == 0:
            offset = value
        elif gap > longest_bridge:
            offset = value - signal[count - 1]
        else:
            for left in range(gap + 1, 1, -1):
                signal[count] = signal[count - 1] + (value - offset - signal[count - 1]) / left
                count += 1
        signal[count] = value - offset
        count += 1
        gap = 0
        if value < low:
            low, at_low = value, 0
        if value > high:
            high, at_high = value, 0
        at_low += value == low
        at_high += value == high
    return count, (at_low + at_high - 2) / (count + 1) if count else 0.0


@njit(cache=True, nogil=True, fastmath=True)
def _level(signal: np.ndarray, ramp: np.ndarray) -> bool:
    """Bring both ends to zero, so that they meet without a step, and the RMS to 1. False if nothing is left."""
    count, edge = len(signal), len(ramp)
    first = last = energy = 0.0
    for i in range(edge):
        first += signal[i] / edge
        last += signal[count - 1 - i] / edge
    slope = (last - first) / (count - edge)
    for i in range(count):
        value = signal[i] - first - slope * (i - edge / 2)
        signal[i] = value
        energy += value * value
    if energy == 0:
        return False
    scale = np.float32((count / energy) ** 0.5)
    for i in range(count):
        signal[i] *= scale
    for i in range(edge):
        signal[i] *= ramp[i]
        signal[count - 1 - i] *= ramp[i]
    return True


@lru_cache(maxsize=16)
def _ramp(size: int) -> np.ndarray:
    return np.hanning(2 * size)[:size].astype(np.float32)


@lru_cache(maxsize=16)
def _without_drift(size: int) -> np.ndarray:
    ratio = (np.fft.rfftfreq(size, 1 / _RATE_HZ) / _DRIFT_HZ) ** 4
    return (ratio / (1 + ratio)).astype(np.float32)


def _mains_power(spectrum: np.ndarray, seconds: float, rate_hz: float) -> float:
    total = 0.0
    for mains_hz in (50, 60):
        shown_hz = min(mains_hz, abs(rate_hz - mains_hz))  # Below twice its frequency, hum shows at its alias.
        if shown_hz > _RATE_HZ / 2 + 1:
            line = spectrum[int((shown_hz - 1) * seconds) : int((shown_hz + 1) * seconds)]
            total += np.vdot(line, line).real
    return total


def _spectral_measures(waveform: np.ndarray) -> tuple[np.ndarray, ...]:
    """The shape of the spectrum, and how each part of it comes and goes between pieces of two seconds."""
    seconds = waveform[: len(waveform) // _RATE_HZ * _RATE_HZ].reshape(-1, _RATE_HZ)
    pieces = np.fft.rfft(np.concatenate([seconds[:-1], seconds[1:]], axis=1) * _HANN)[:, :_BINS]
    power = pieces.real**2 + pieces.imag**2 + _FLOOR
    over_time = np.full(len(power), 1 / len(power), np.float32)
    mean_power = over_time @ power
    log_power, log_bands = np.log(mean_power), np.log(power @ _TO_BANDS)
    typical = over_time @ log_bands  # A mean of logarithms, which a blink or a movement hardly moves.
    burstiness = np.log(mean_power @ _TO_BANDS) - typical
    swings = (log_bands - typical) @ _TO_GROUPS
    covariance = swings.T @ swings / len(power) + 1e-4
    spread = np.sqrt(covariance.diagonal())
    misfits = _MISFITS @ (log_power @ _TO_BANDS)
    peaks = log_power[4:-5] - (log_power[1:-8] + log_power[7:-2]) / 2
    return (
        np.arcsinh(_MISFITS[0] @ typical),
        np.log(burstiness + 0.02),
        np.log(spread),
        covariance.diagonal(1) / (spread[1:] * spread[:-1]),
        np.log((misfits * misfits).sum(axis=1) + 1e-3),
        np.array([_SLOPE @ typical, np.arcsinh(peaks.max()), np.log(peaks @ peaks + 1e-3)], np.float32),
    )


def _line_measures(spectrum: np.ndarray, bins_per_hz: int) -> np.ndarray:
    """Anything that repeats exactly gathers its power in a few lines of the whole signal's spectrum."""
    fine = spectrum[: 30 * bins_per_hz]
    power = (fine.real**2 + fine.imag**2 + _FLOOR).reshape(30, bins_per_hz)
    sums = power.sum(axis=1)
    gathered = np.log(np.einsum("ij,ij->i", power, power) / (sums * sums) * bins_per_hz)
    strongest = np.log(power.max() / sums.sum())
    return np.array([gathered[0], gathered[1:6].sum() / 5, gathered[6:].sum() / 24, strongest], np.float32)


def _wave_measures(waveform: np.ndarray) -> np.ndarray:
    """Kurtosis, skew and rhythm of the waves and of their slopes. A heartbeat shows in all three."""
    slopes = waveform[1:] - waveform[:-1]
    slopes /= np.sqrt(slopes @ slopes / len(slopes))
    measures = []
    for wave in (waveform, slopes):
        squares, size = wave * wave, len(wave)
        measures += [np.log(np.log(max(squares @ squares / size, 1)) + 0.1), np.arcsinh(3 * abs(squares @ wave) / size)]
        measures.append(np.abs(wave).sum() / size)
    sharpness = np.abs(slopes[:-2:2]) + np.abs(slopes[1:-1:2])
    sharpness -= sharpness.sum() / len(sharpness)
    measures += [*_rhythm(waveform[::2]), *_rhythm(sharpness)]
    return np.array(measures, np.float32)


def _rhythm(wave: np.ndarray) -> tuple[float, float]:
    """The highest and the lowest correlation of a wave at 32 Hz with itself, 0.4 to 1.5 s later."""
    later = np.correlate(wave[13:], wave[:-48]) / (wave @ wave + _FLOOR)
    return later.max(), later.min()
