"""Decides which samples are usable, and whether an epoch can be scored."""

import numpy as np

from streamsleep.kernels import kernel
from streamsleep.stream.off_skin import OFF_SKIN_RANGE_UV

VERDICTS = ("ok", "missing", "not_finite", "flat", "railed", "no_contact", "noisy", "repeated")
OK, MISSING, NOT_FINITE, FLAT, RAILED, NO_CONTACT, NOISY, REPEATED = VERDICTS
_OK, _MISSING, _NOT_FINITE, _FLAT, _RAILED, _NO_CONTACT = range(VERDICTS.index(NOISY))

STUCK_S = 0.25  # Live EEG never holds one value for this long, even in coarse steps.
LARGEST_UV = 1e9  # A kilovolt: a sentinel or garbage, and soon an overflow.
FLAT_RANGE_UV = 1.0


@kernel()
def mark_usable(raw: np.ndarray, stuck_run: int, stuck_at: float, usable: np.ndarray) -> tuple[int, int, int]:
    """Fill `usable`; count the missing (NaN), the not finite and the stuck. `stuck_at` continues an earlier run."""
    count = len(raw)
    stuck = 0
    missing = finite = np.int32(0)  # The processor adds twice as many of these at a time.
    for i in range(count):
        fine = abs(raw[i]) < np.float32(LARGEST_UV)
        usable[i] = fine
        finite = np.int32(finite + fine)
        missing = np.int32(missing + (raw[i] != raw[i]))
    done = 0
    while done < count and raw[done] == stuck_at:
        usable[done] = False
        stuck += 1
        done += 1
    # Any long run covers two neighbouring probes, so most samples need no look.
    stride = stuck_run // 2
    for probe in range(0, count - stride, stride):
        if probe >= done and usable[probe] and raw[probe] == raw[probe + stride]:
            start, end = probe, probe
            while start > done and raw[start - 1] == raw[probe]:
                start -= 1
            while end < count and raw[end] == raw[probe]:
                end += 1
            if end - start >= stuck_run:
                usable[start:end] = False
                stuck += end - start
                done = end
    return int(missing), count - int(finite + missing), stuck


@kernel()
def _count_off_skin(raw: np.ndarray) -> int:
    count = 0
    for value in raw:
        count += OFF_SKIN_RANGE_UV[0] < abs(value) < OFF_SKIN_RANGE_UV[1]
    return count


@kernel()
def _mostly_at_extremes(raw: np.ndarray) -> bool:
    low, high = np.inf, -np.inf
    at_low = at_high = seen = 0
    for value in raw[::7]:  # A share needs no more, and 7 keeps clear of the period of mains.
        seen += 1
        if abs(value) < LARGEST_UV:
            if value < low:
                low, at_low = value, 0
            if value > high:
                high, at_high = value, 0
            at_low += value == low
            at_high += value == high
    return low < high and 2 * (at_low + at_high) > seen


@kernel(fastmath=True)
def _mostly_flat(filtered: np.ndarray) -> bool:
    flat = seconds = 0
    for start in range(0, len(filtered) - 99, 100):
        seconds += 1
        flat += 1
        for i in range(start, start + 100):
            if abs(filtered[i] - filtered[start]) > FLAT_RANGE_UV:
                flat -= 1
                break
    return 2 * flat > seconds


@kernel()
def judge(raw: np.ndarray, filtered: np.ndarray, missing: int, not_finite: int, stuck: int) -> int:
    """An index into VERDICTS: OK, or why more than half of one channel's epoch is unusable."""
    if 2 * (missing + not_finite + stuck) > len(raw):
        if max(missing, not_finite) > stuck:
            if missing >= not_finite:
                return _MISSING
            return _NO_CONTACT if 2 * _count_off_skin(raw) > not_finite else _NOT_FINITE
        return _RAILED if _mostly_at_extremes(raw) else _FLAT
    # Judged after the filter too, since a dead input may still carry hum.
    if _mostly_flat(filtered):
        return _FLAT
    return _RAILED if _mostly_at_extremes(raw) else _OK


def judge_samples(raw: np.ndarray, rate_hz: float) -> str:
    """The verdict of `judge` on unfiltered samples [n] alone, in any unit."""
    raw = np.ascontiguousarray(raw, np.float32)
    counts = mark_usable(raw, stuck_run(rate_hz), np.nan, np.empty(len(raw), np.bool_))
    return VERDICTS[judge(raw, raw[:0], *counts)]


def stuck_run(rate_hz: float) -> int:
    """How many equal samples in a row are no EEG."""
    return max(16, int(STUCK_S * rate_hz))
