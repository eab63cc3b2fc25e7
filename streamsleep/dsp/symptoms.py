"""The signs by which EEG shows that it is not what it claims to be. Each gives a message with the cure, or None.

The limits lie beyond all real recordings that `benchmarks/contact` reads.
"""

import re
from typing import NamedTuple

import numpy as np

from streamsleep.dsp.heartbeat import find_heartbeat
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.stream.rate_meter import MeasuredRate

_BINS_PER_HZ = 4
_WINDOW = np.hanning(_BINS_PER_HZ * OUTPUT_RATE_HZ + 1)[:-1].astype(np.float32)
_STEPS_PER_OCTAVE = 12
_LOG_GRID_HZ = 2 ** np.arange(1, 5.25, 1 / _STEPS_PER_OCTAVE)

_NO_HIGH_PASS = "so deep sleep will be missed. Record with the high-pass filter at 0.5 Hz or lower."
_NO_LOW_PASS = "so wake and REM will be confused. Record with the low-pass filter at 30 Hz or higher"
_SET_UNIT = "Give the true unit with --unit, or correct it in the app or device that sends the samples."
_SET_RATE = "Correct the rate in the file or the sender. For LSL and for a table with no times, give it with --rate."


class Examined(NamedTuple):
    """An epoch's `raw` input, its filtered `samples`, their size, and their log10 power at each quarter of a hertz."""

    raw: np.ndarray
    samples: np.ndarray
    size_uv: float
    spectrum: np.ndarray


def examine(raw: np.ndarray, samples: np.ndarray) -> Examined:
    """The size is that of the median second, and the spectrum a mean of logarithms, so a movement changes neither."""
    seconds = samples.reshape(-1, OUTPUT_RATE_HZ)
    size_uv = np.sqrt(np.sort(np.vecdot(seconds, seconds))[len(seconds) // 2] / OUTPUT_RATE_HZ)
    pieces = samples[len(samples) % len(_WINDOW) :].reshape(-1, len(_WINDOW))
    logs = np.log10(np.abs(np.fft.rfft(pieces * _WINDOW, norm="ortho")) + 1e-12)
    return Examined(raw, samples, float(size_uv), logs.sum(axis=0) * (2 / len(logs)))


def _level(spectrum: np.ndarray, low_hz: float, high_hz: float) -> float:
    """The median, which a line of interference does not move."""
    bins = sorted(spectrum[round(low_hz * _BINS_PER_HZ) : round(high_hz * _BINS_PER_HZ) + 1].tolist())
    return float(bins[len(bins) // 2])


def wrong_unit(epoch: Examined) -> str | None:
    if epoch.size_uv < 2500:
        return None
    return f"the signal measures {epoch.size_uv:,.0f} µV, where EEG has 5 to 100, so its unit is wrong. {_SET_UNIT}"


def wrong_scale(epoch: Examined) -> str | None:
    if 1.5 < epoch.size_uv < 400:
        return None
    return (
        f"the signal measures {epoch.size_uv:,.1f} µV, where EEG has 5 to 100. It may be a converter's counts or have "
        "another --unit, so sizes in µV are not used. Scale it to µV where it is recorded."
    )


def _lacks_slow_waves(spectrum: np.ndarray) -> bool:
    slow = _level(spectrum, 0.5, 1)
    return slow < _level(spectrum, 2, 4) - 1.1 or slow < _level(spectrum, 16, 24) - 0.9


def _lacks_fast_waves(spectrum: np.ndarray) -> bool:
    return _level(spectrum, 18, 30) < _level(spectrum, 4, 8) - 3.0


def high_passed(epoch: Examined) -> str | None:
    return f"the signal has almost no waves below 2 Hz, {_NO_HIGH_PASS}" if _lacks_slow_waves(epoch.spectrum) else None


def low_passed(epoch: Examined) -> str | None:
    if not _lacks_fast_waves(epoch.spectrum):
        return None
    return f"the signal has almost no waves above 18 Hz, {_NO_LOW_PASS}, and check the sampling rate."


def heartbeat(epoch: Examined) -> str | None:
    """A smaller one is common, and does no harm."""
    beat = find_heartbeat(epoch.samples)
    if beat is None or (beat.size_uv < 125 and beat.power_ratio < 2.5):
        return None
    return (
        f"a heartbeat of {beat.size_uv:.0f} µV, at {beat.per_minute:.0f} a minute, lies over the EEG and can turn "
        "light sleep into deep sleep. Move the reference electrode away from the neck, or choose another --channel."
    )


def interference(epoch: Examined) -> str | None:
    """One line with more power than all else from 3 Hz up. A brain's rhythms are wider."""
    spectrum, first = epoch.spectrum, 3 * _BINS_PER_HZ
    peak = first + int(spectrum[first:-4].argmax())
    if spectrum[peak] < max(spectrum[peak - 3], spectrum[peak + 3]) + 1.3:
        return None
    power = 10.0 ** (spectrum - spectrum[peak])
    if power[peak - 1 : peak + 2].sum() < 0.6 * power[first:].sum():
        return None
    hz = peak / _BINS_PER_HZ
    half_mains = " If it is mains hum, the true sampling rate is twice the stated one." if hz in (25, 30) else ""
    return (
        f"a steady tone at {hz:g} Hz is stronger than the EEG, and can change the stages. Move chargers and "
        f"stimulators away, and check the electrodes' contact.{half_mains}"
    )


def overflow(epoch: Examined) -> str | None:
    """Steps across nearly the whole range, in a signal that is otherwise smooth."""
    raw = epoch.raw
    with np.errstate(invalid="ignore", over="ignore"):
        steps, span = np.abs(raw[1:] - raw[:-1]), raw.max() - raw.min()
        if np.count_nonzero(steps > 0.85 * span) < 6 or np.median(steps) > 0.15 * span:
            return None
    return (
        "the signal leaps from one end of its range to the other, as numbers do when they overflow. Lower the gain, "
        "or check whether the sender takes signed numbers for unsigned ones."
    )


def misplaced_rhythms(spectrum: np.ndarray, rate_hz: float) -> str | None:
    """`spectrum` is the mean of many epochs'. Alpha and spindles make its clearest bump, between 7 and 15 Hz."""
    if _lacks_slow_waves(spectrum) or _lacks_fast_waves(spectrum):  # A filter's corner is a bump too.
        return None
    without_lines = np.sort(np.lib.stride_tricks.sliding_window_view(spectrum, 7))[:, 3]
    levels = np.interp(_LOG_GRID_HZ * _BINS_PER_HZ, np.arange(3, len(spectrum) - 3), without_lines)
    half = _STEPS_PER_OCTAVE // 2
    hz, over_slower = _LOG_GRID_HZ[half:-half], levels[half:-half] - levels[: -2 * half]
    bumps = (over_slower + levels[half:-half] - levels[2 * half :]) / 2
    alpha, usual = (bumps[(hz > 6.8) & (hz < top_hz)].max() for top_hz in (9.5, 14))  # Halved beta lies above 9.5.
    slow = np.where((hz > 3.4) & (hz < 6.6), bumps, 0)
    fast = np.where((hz > 15) & (hz < 27) & (over_slower > 0.15), bumps, 0)
    if slow.max() > max(0.27, 1.3 * alpha, usual):
        found_hz, likely_hz = hz[slow.argmax()], 2 * rate_hz
    elif fast.max() > max(0.38, 3 * usual):
        found_hz, likely_hz = hz[fast.argmax()], rate_hz / 2
    else:
        return None
    return (
        f"the brain's main rhythm shows at {found_hz:.0f} Hz, where it should lie between 7 and 15, so the true "
        f"sampling rate may be near {likely_hz:g} Hz and not {rate_hz:g}. {_SET_RATE}"
    )


def wrong_pace(measured: MeasuredRate, rate_hz: float) -> str:
    if measured.hz < rate_hz:
        unless = "Unless they are being lost or replayed slowly"
    else:
        unless = "Unless this is a fast replay or they are sent twice"
    how = "by their timestamps" if measured.stamped else "by this computer's clock"
    cure = "Give the true one with --rate." if measured.stamped else "Correct it in the device's packets."
    return (
        f"{measured.hz:.0f} samples come each second {how}, but the stream states {rate_hz:g} Hz. {unless}, that rate "
        f"is wrong and so are the stages. {cure}"
    )


def stated_filters(prefiltering: str) -> dict[str, str]:
    """Messages by their kind, for an EDF header's text such as "HP:0.1Hz LP:75Hz N:50Hz"."""
    corners_hz = {}
    for name, number, unit in re.findall(r"(?i)\b([hl])pf?\s*[:=]?\s*(\d*[.,]?\d+)\s*(khz|s\b)?", prefiltering):
        if value := float(number.replace(",", ".")):  # Zero means that the filter is off, and seconds a time constant.
            corners_hz[name.upper()] = {"": value, "khz": 1000 * value, "s": 1 / (2 * np.pi * value)}[unit.lower()]
    # Some programs swap the two names.
    low_hz, high_hz = sorted([corners_hz.get("H", 0.0), corners_hz.get("L", np.inf)])
    messages = {}
    if low_hz >= 1.75:
        messages["high_pass"] = f"the file states a high-pass filter at {low_hz:.3g} Hz, {_NO_HIGH_PASS}"
    if high_hz <= 18:
        messages["low_pass"] = f"the file states a low-pass filter at {high_hz:.3g} Hz, {_NO_LOW_PASS}."
    return messages
