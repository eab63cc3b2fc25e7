"""How one person's sleep changes over weeks."""

import statistics
from collections import defaultdict
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from streamsleep.offline.stored import list_nights
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S

Row = dict[str, Any]

_NOON = timedelta(hours=12)
_EPOCH = timedelta(seconds=EPOCH_S)
_EPOCHS_A_DAY = timedelta(days=1) // _EPOCH
_SHORTEST_NIGHT_MIN = 180  # A day with less has only a nap or a trial on record, and says nothing of regularity.
_STATES = {"W": 0.0, "U": np.nan}  # Any other letter is sleep, 1.


def trends(store: Path | str | None = None, device: str | None = None, days: int | None = None) -> Row:
    """A row for each day, from noon to noon, on which a device recorded sleep; and how regular that sleep was.

    The default is the device of the latest night. `days` keeps so many, up to its latest.
    """
    nights = [night for night in list_nights(store) if night["total_sleep_min"] and night["state"] != "recording"]
    devices = sorted({night["device"] for night in nights})
    if device is None and nights:
        device = max(nights, key=_start)["device"]
    by_day: dict[date, list[Row]] = defaultdict(list)
    for night in sorted(_without_copies([night for night in nights if night["device"] == device]), key=_start):
        by_day[(_sleep_period(night)[0] - _NOON).date()].append(night)
    shown = [day for day in sorted(by_day) if days is None or (max(by_day) - day).days < days]
    states = {
        day: _states(day, by_day) for day in shown if _total(by_day[day], "time_in_bed_min") >= _SHORTEST_NIGHT_MIN
    }
    pairs = {day: (states[day - timedelta(1)], states[day]) for day in states if day - timedelta(1) in states}
    midpoints_min = [_midpoint_min(day, by_day[day]) for day in states]
    return {
        "device": device,
        "devices": devices,
        "regularity": regularity_index(list(pairs.values())),
        "midpoint_sd_min": round(statistics.stdev(midpoints_min), 1) if len(midpoints_min) > 1 else None,
        "days": [
            _day(day, by_day[day]) | {"regularity": regularity_index([pairs[day]] if day in pairs else [])}
            for day in shown
        ],
    }


def regularity_index(pairs: list[tuple[np.ndarray, np.ndarray]]) -> float | None:
    """The Sleep Regularity Index (Phillips et al. 2017) of pairs of days: 100 if all are alike, 0 if by chance."""
    differences = np.abs([before - after for before, after in pairs])
    return round(100 - 200 * float(np.nanmean(differences)), 1) if np.isfinite(differences).any() else None


def _without_copies(nights: list[Row]) -> list[Row]:
    """Of a night and its rescored copies: the longest, then the one with most corrections, then the newest."""
    kept: list[Row] = []
    for night in sorted(nights, key=lambda n: (n["epochs"], n["corrected_epochs"], n["night"]), reverse=True):
        rivals = (other for other in kept if night["rescored_from"] or other["rescored_from"])
        if not any(_start(other) < _end(night) and _start(night) < _end(other) for other in rivals):
            kept.append(night)
    return kept


def _day(day: date, nights: list[Row]) -> Row:
    asleep_min = _total(nights, "total_sleep_min")
    onset, end = _sleep_period(_longest(nights))
    return {
        "date": day.isoformat(),
        "nights": [night["night"] for night in nights],
        "total_sleep_min": asleep_min,
        "efficiency_percent": round(100 * asleep_min / _total(nights, "time_in_bed_min"), 2),
        "deep_min": sum(night["stage_min"]["N3"] for night in nights),
        "rem_min": sum(night["stage_min"]["REM"] for night in nights),
        "sleep_onset": onset.astimezone().isoformat(timespec="seconds"),
        "sleep_end": end.astimezone().isoformat(timespec="seconds"),
        "corrected_epochs": _total(nights, "corrected_epochs"),
    }


def _states(day: date, by_day: dict[date, list[Row]]) -> np.ndarray:
    """For each 30 s from the day's noon: 1 asleep, NaN unscored, and 0 awake or not in bed."""
    states = np.zeros(_EPOCHS_A_DAY)
    for night in by_day.get(day - timedelta(1), []) + by_day[day]:
        start, hypnogram = _in_bed(night)
        places = (start - _noon(day)) // _EPOCH + np.arange(len(hypnogram))
        within = (places >= 0) & (places < _EPOCHS_A_DAY)
        states[places[within]] = np.array([_STATES.get(letter, 1.0) for letter in hypnogram])[within]
    return states


def _midpoint_min(day: date, nights: list[Row]) -> float:
    onset, end = _sleep_period(_longest(nights))
    return (onset + (end - onset) / 2 - _noon(day)) / timedelta(minutes=1)


def _sleep_period(night: Row) -> tuple[datetime, datetime]:
    start, hypnogram = _in_bed(night)
    return start + (len(hypnogram) - len(hypnogram.lstrip("WU"))) * _EPOCH, start + len(hypnogram.rstrip("WU")) * _EPOCH


def _in_bed(night: Row) -> tuple[datetime, str]:
    epochs = Review({}, night["lights_off_s"], night["lights_on_s"]).in_bed(night["epochs"])
    return _start(night) + epochs.start * _EPOCH, night["hypnogram"][epochs.start : epochs.stop]


def _longest(nights: list[Row]) -> Row:
    return max(nights, key=lambda night: night["total_sleep_min"])


def _total(nights: list[Row], key: str) -> float:
    return sum(night[key] for night in nights)


def _start(night: Row) -> datetime:
    """On the local clock, by which people go to bed."""
    return datetime.fromisoformat(night["start"]).astimezone().replace(tzinfo=None)


def _end(night: Row) -> datetime:
    return _start(night) + night["epochs"] * _EPOCH


def _noon(day: date) -> datetime:
    return datetime.combine(day, time()) + _NOON
