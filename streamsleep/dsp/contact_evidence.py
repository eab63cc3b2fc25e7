"""Brings a few seconds of unfiltered signal to one form, whatever its gain, offset, rate and gaps, and measures it.

All but the mains share and the clipping are measured below 32 Hz, where amplifiers and sampling rates differ least.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit

from streamsleep.dsp.contact_measures import RATE_HZ, measure
from streamsleep.dsp.quality import mark_usable, stuck_run

SHORTEST_S = 3.0

_DRIFT_HZ = 0.3
_TAPER_S = 0.25
_LONGEST_BRIDGE_S = 0.5


@dataclass(frozen=True, slots=True)
class Evidence:
    """`waveform` is the signal from 0.3 to 32 Hz, at 64 Hz with an RMS of 1. `hum` is the RMS of mains beside it."""

    measures: np.ndarray
    waveform: np.ndarray
    hum: float


def gather_evidence(raw: np.ndarray, rate_hz: float) -> Evidence | None:
    """None if less than SHORTEST_S of `raw` [n] is usable."""
    raw = np.ascontiguousarray(raw, np.float32)
    usable, signal = np.empty(len(raw), np.bool_), np.zeros(len(raw), np.float32)
    # The first samples may be the end of a stuck run that began before them.
    mark_usable(raw, stuck_run(rate_hz), float(raw[0]) if len(raw) else np.nan, usable)
    count, clipped_share = _mend(raw, usable, int(_LONGEST_BRIDGE_S * rate_hz), signal)
    seconds = count / rate_hz
    if seconds < SHORTEST_S or not _level(signal[:count], _ramp(int(_TAPER_S * rate_hz))):
        return None
    spectrum = np.fft.rfft(signal[:count], norm="ortho")  # With no norm, NumPy would work in double precision.
    size = min(count, round(seconds * RATE_HZ))
    kept = spectrum[: size // 2 + 1] * _without_drift(size)
    power = np.vdot(kept, kept).real
    if not power > 0:
        return None
    kept *= size / math.sqrt(2 * power)
    waveform = np.fft.irfft(kept, size)
    hum = math.sqrt(_mains_power(spectrum, seconds, rate_hz) / power)
    return Evidence(measure(waveform, kept, clipped_share), waveform, hum)


@njit(cache=True, nogil=True)
def _mend(raw: np.ndarray, usable: np.ndarray, longest_bridge: int, signal: np.ndarray) -> tuple[int, float]:
    """Fill the zeroed `signal`, with short gaps bridged and long ones cut out. Returns its length and clipping."""
    count = gap = at_low = at_high = 0
    offset, low, high = 0.0, np.inf, -np.inf
    for i in range(len(raw)):
        if not usable[i]:
            gap += 1
            continue
        value = raw[i]
        if count == 0:
            offset, count = value, gap if gap <= longest_bridge else 0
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
    scale = np.float32(math.sqrt(count / energy))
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
    ratio = (np.fft.rfftfreq(size, 1 / RATE_HZ) / _DRIFT_HZ) ** 4
    return (ratio / (1 + ratio)).astype(np.float32)


def _mains_power(spectrum: np.ndarray, seconds: float, rate_hz: float) -> float:
    total = 0.0
    for mains_hz in (50, 60):
        shown_hz = min(mains_hz, abs(rate_hz - mains_hz))  # Below twice its frequency, hum shows at its alias.
        if shown_hz > RATE_HZ / 2 + 1:
            line = spectrum[int((shown_hz - 1) * seconds) : int((shown_hz + 1) * seconds)]
            total += np.vdot(line, line).real
    return total
