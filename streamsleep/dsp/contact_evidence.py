"""Brings a few seconds of unfiltered signal to one form, whatever its gain, offset, rate and gaps, and measures it.

All but the mains share and the clipping are measured below 32 Hz, where amplifiers and sampling rates differ least.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np

from streamsleep.dsp.contact_measures import RATE_HZ, measure
from streamsleep.dsp.quality import LARGEST_UV, mark_usable, stuck_run
from streamsleep.kernels import kernel

SHORTEST_S = 3.0

_DRIFT_HZ = 0.3
TAPER_S = 0.25
_LONGEST_BRIDGE_S = 0.5


@dataclass(frozen=True, slots=True)
class Evidence:
    """Has a row for each of the signals that stood at `places`.

    `waveforms` are the signals from 0.3 to 32 Hz, at 64 Hz with an RMS of 1. `hum` is the RMS of mains beside them.
    """

    places: list[int]
    measures: np.ndarray
    waveforms: np.ndarray
    hum: np.ndarray


def gather_evidence(raws: Sequence[np.ndarray] | np.ndarray, rate_hz: float) -> Iterator[Evidence]:
    """Of those signals [n] that have SHORTEST_S of usable samples. No signal's evidence depends on the others.

    Signals of one length are measured together, since NumPy then transforms several for the price of one.
    """
    run, bridge, ramp = stuck_run(rate_hz), int(_LONGEST_BRIDGE_S * rate_hz), _ramp(int(TAPER_S * rate_hz))
    signals = np.empty((len(raws), max(map(len, raws), default=0)), np.float32)
    usable, clipped_shares = np.empty(signals.shape[1], np.bool_), np.empty(len(raws))
    by_count = defaultdict(list)
    for place, signal in enumerate(signals):
        raw = np.ascontiguousarray(raws[place], np.float32)
        # The first samples may be the end of a stuck run that began before them.
        unusable = sum(mark_usable(raw, run, raw.item(0) if len(raw) else np.nan, usable))
        count, clipped_shares[place] = _mend(raw, usable, unusable, bridge, signal)
        if count / rate_hz >= SHORTEST_S and _level(signal, count, ramp):
            by_count[count].append(place)
    for count, places in by_count.items():
        rows = places if len(places) < len(raws) else slice(None)
        seconds = count / rate_hz
        spectra = np.fft.rfft(signals[rows, :count], norm="ortho")  # With no norm, NumPy would use double precision.
        size = min(count, round(seconds * RATE_HZ))
        kept, power = np.empty((len(places), size // 2 + 1), np.complex64), np.empty(len(places))
        _keep_band(spectra.view(np.float32), _without_drift_in_pairs(size), size, kept.view(np.float32), power)
        if not (has_power := power > 0).all():
            rows = places = list(compress(places, has_power))
            spectra, kept, power = spectra[has_power], kept[has_power], power[has_power]
        if not places:
            continue
        waveforms = np.fft.irfft(kept, size)
        hum = np.sqrt(_mains_power(spectra, seconds, rate_hz) / power)
        yield Evidence(places, measure(waveforms, kept, clipped_shares[rows]), waveforms, hum)


@kernel(fastmath={"nnan", "nsz"})
def _mend(
    raw: np.ndarray, usable: np.ndarray, unusable: int, longest_bridge: int, signal: np.ndarray
) -> tuple[int, float]:
    """Fill `signal`, with short gaps bridged and long ones cut out. Returns its length and clipping."""
    count = end = at_low = at_high = 0
    offset, low, high = np.float32(0), np.float32(LARGEST_UV), np.float32(-LARGEST_UV)
    while True:
        start = end
        while start < len(raw) and not usable[start]:
            start += 1
        if start == len(raw):
            return count, (at_low + at_high - 2) / (count + 1) if count else 0.0
        gap = start - end
        unusable -= gap
        end = start if unusable else len(raw)
        while end < len(raw) and usable[end]:
            end += 1
        last = signal[count - 1] if count else np.float32(0)
        if count == 0 or gap > longest_bridge:
            offset = raw[start] - last
        for step in range(1, gap + 1 if gap <= longest_bridge else 0):
            signal[count] = last + (raw[start] - offset - last) * step / (gap + 1)
            count += 1
        stretch, mended, lowest, highest = raw[start:end], signal[count:], low, high
        for i in range(len(stretch)):
            mended[i] = stretch[i] - offset
            lowest = stretch[i] if stretch[i] < lowest else lowest
            highest = stretch[i] if stretch[i] > highest else highest
        lows, highs = np.int32(at_low if lowest == low else 0), np.int32(at_high if highest == high else 0)
        for i in range(len(stretch)):
            lows, highs = np.int32(lows + (stretch[i] == lowest)), np.int32(highs + (stretch[i] == highest))
        count, low, high, at_low, at_high = count + len(stretch), lowest, highest, int(lows), int(highs)


@kernel(fastmath=True)
def _level(signal: np.ndarray, count: int, ramp: np.ndarray) -> bool:
    """Bring both ends to zero, so that they meet without a step, and the RMS to 1. False if nothing is left."""
    edge = len(ramp)
    first = last = energy = 0.0
    for i in range(edge):
        first += signal[i] / edge
        last += signal[count - 1 - i] / edge
    slope = (last - first) / (count - edge)
    for i in range(count):
        value = signal[i] - first - slope * (np.int32(i) - edge / 2)  # Few processors convert many int64 at a time.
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


@kernel(fastmath={"reassoc", "contract"})
def _keep_band(spectra: np.ndarray, weights: np.ndarray, size: int, kept: np.ndarray, power: np.ndarray) -> None:
    """Weigh each spectrum, note its `power`, and scale it so that `size` samples made of it have an RMS of 1."""
    for row in range(len(kept)):
        total = np.float32(0)
        for i in range(len(weights)):
            kept[row, i] = value = spectra[row, i] * weights[i]
            total += value * value
        power[row] = total
        scale = np.float32(size / math.sqrt(2 * total) if total > 0 else 0)
        for i in range(len(weights)):
            kept[row, i] *= scale


@lru_cache(maxsize=16)
def _ramp(size: int) -> np.ndarray:
    return np.hanning(2 * size)[:size].astype(np.float32)


def without_drift(size: int) -> np.ndarray:
    ratio = (np.fft.rfftfreq(size, 1 / RATE_HZ) / _DRIFT_HZ) ** 4
    return (ratio / (1 + ratio)).astype(np.float32)


@lru_cache(maxsize=16)
def _without_drift_in_pairs(size: int) -> np.ndarray:
    """For the real and the imaginary part of each bin."""
    return without_drift(size).repeat(2)


def _mains_power(spectra: np.ndarray, seconds: float, rate_hz: float) -> np.ndarray:
    total = np.zeros(len(spectra))
    for mains_hz in (50, 60):
        shown_hz = min(mains_hz, abs(rate_hz - mains_hz))  # Below twice its frequency, hum shows at its alias.
        if shown_hz > RATE_HZ / 2 + 1:
            total += _power(spectra[:, int((shown_hz - 1) * seconds) : int((shown_hz + 1) * seconds)])
    return total


def _power(spectra: np.ndarray) -> np.ndarray:
    return np.vecdot(spectra, spectra).real
