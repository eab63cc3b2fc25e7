"""How one person's sleep changes over weeks."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from streamsleep.offline.stored import list_nights
from streamsleep.sleep.night_times import clock_time, day_start, night_date
from streamsleep.sleep.review import Review
from streamsleep.sleep.summary import Summary, summarise
from streamsleep.stages import EPOCH_S, Stage

Row = dict[str, Any]

_DAY, _EPOCH = timedelta(days=1), timedelta(seconds=EPOCH_S)
_EPOCHS_A_DAY = _DAY // _EPOCH
_LONGEST_NIGHT = timedelta(hours=18)  # A longer recording ran through the day, and is cut at each noon.
_SHORTEST_NIGHT = timedelta(hours=3)  # A day with less has only a nap or a trial on record.
_STATES = {"W": 0.0, "U": np.nan}  # Any other letter is sleep, 1.
_AVERAGED = ("total_sleep_min", "efficiency_percent", "deep_min", "rem_min")
_LIGHTS = ("lights_off_s", "lights_on_s")


@dataclass(frozen=True)
class _TimeInBed:
    """The stages of a stored night from lights off to lights on, or of one day that `is_cut` from a long one."""

    night: Row
    start: datetime
    hypnogram: str
    is_cut: bool = False

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.hypnogram)

    @property
    def sleep_period(self) -> tuple[datetime, datetime]:
        first, end = len(self.hypnogram) - len(self.hypnogram.lstrip("WU")), len(self.hypnogram.rstrip("WU"))
        return clock_time(self.start, first * EPOCH_S), clock_time(self.start, end * EPOCH_S)

    @property
    def rest(self) -> timedelta:
        """What tells a night from a nap. Nobody lies in bed all through a recording of days."""
        return len(self.hypnogram.strip("WU") if self.is_cut else self.hypnogram) * _EPOCH


def trends(store: Path | str | None = None, device: str | None = None, days: int | None = None) -> Row:
    """A row for each day, from noon to noon, on which a device recorded sleep; and how regular that sleep was.

    The default is the device of the latest night. `days` keeps so many, up to its latest.
    """
    return trends_of(list_nights(store), device, days)


def trends_of(nights: list[Row], device: str | None, days: int | None) -> Row:
    """The `trends` of some rows of `list_nights`."""
    by_device: dict[str, list[Row]] = defaultdict(list)
    for night in nights:
        if night["total_sleep_min"] and (night["state"] != "recording" or _lasts_days(night["epochs"])):
            by_device[night["device"]].append(night)
    if device is None and by_device:
        device = max(by_device, key=lambda name: max(map(_start, by_device[name])))
    by_day: dict[date, list[_TimeInBed]] = defaultdict(list)
    own, notes = _of_one_participant(by_device.get(device or "", []))
    for night in sorted(_without_copies(own), key=_start):
        for day, in_bed in _days_of(night):
            if in_bed.summary.total_sleep_min:
                by_day[day].append(in_bed)
    rows = {day: _day(day, by_day[day]) for day in sorted(by_day) if days is None or (max(by_day) - day).days < days}
    states = {day: _states(day, by_day) for day, row in rows.items() if not row["nap_only"]}
    pairs = {day: (states[day - _DAY], states[day]) for day in states if day - _DAY in states}
    midpoints_min = [_midpoint_min(day, by_day[day]) for day in states]
    return {
        "device": device,
        "devices": sorted(by_device),
        "regularity": regularity_index(list(pairs.values())),
        "midpoint_sd_min": round(statistics.stdev(midpoints_min), 1) if len(midpoints_min) > 1 else None,
        "days": [
            row | {"regularity": regularity_index([pairs[day]] if day in pairs else [])} for day, row in rows.items()
        ],
        "averages": {
            key: round(statistics.fmean(rows[day][key] for day in states), 2) if states else None for key in _AVERAGED
        },
        "notes": notes + list(dict.fromkeys(note for day in rows for part in by_day[day] for note in _notes(part))),
    }


def regularity_index(pairs: list[tuple[np.ndarray, np.ndarray]]) -> float | None:
    """The Sleep Regularity Index (Phillips et al. 2017) of pairs of days: 100 if all are alike, 0 if by chance."""
    differences = np.abs([before - after for before, after in pairs])
    return round(100 - 200 * float(np.nanmean(differences)), 1) if np.isfinite(differences).any() else None


def _of_one_participant(nights: list[Row]) -> tuple[list[Row], list[str]]:
    """A laboratory's headband is worn by many. Also gives a note, if any were left out."""
    named = [night for night in nights if night.get("participant")]
    if len({night["participant"] for night in named}) < 2:
        return nights, []
    latest = max(named, key=_start)["participant"]
    note = f"Several participants wore this device. Only the nights of the latest, {latest}, count."
    return [night for night in named if night["participant"] == latest], [note]


def _without_copies(nights: list[Row]) -> list[Row]:
    """Of a night and its rescored copies: the longest, then the one with most corrections, then the newest."""
    kept: list[Row] = []
    for night in sorted(nights, key=lambda n: (n["epochs"], n["corrected_epochs"], n["night"]), reverse=True):
        rivals = (other for other in kept if night["rescored_from"] or other["rescored_from"])
        counted = next((other for other in rivals if _start(other) < _end(night) and _start(night) < _end(other)), None)
        if counted is None:
            kept.append(night | {"notes": []})
        else:
            _take_review(counted, night)
    return kept


def _take_review(counted: Row, copy: Row) -> None:
    """The lights are a fact of the night, whichever copy they were marked on. What cannot be taken over is said."""
    ours, theirs = counted["night"], copy["night"]
    for mark in _LIGHTS:
        if copy[mark] is None:
            continue
        moment_s = max(0.0, copy[mark] + (_start(copy) - _start(counted)).total_seconds())
        if counted[mark] is None and _in_bed(counted | {mark: moment_s}):
            counted[mark] = moment_s
            counted["notes"].append(f"Night {ours} counts with the lights that were marked on night {theirs}.")
        elif counted[mark] != moment_s:
            counted["notes"].append(f"Night {ours} counts in place of night {theirs}, whose lights differ.")
    if copy["corrected_epochs"]:
        counted["notes"].append(f"Night {ours} counts in place of night {theirs}, with its own corrections.")


def _days_of(night: Row) -> Iterator[tuple[date, _TimeInBed]]:
    """Of a night that is still being recorded, only the days that are over."""
    epochs, is_over = _in_bed(night), night["state"] != "recording"
    start = clock_time(_start(night), epochs.start * EPOCH_S)
    rest = _TimeInBed(night, start, night["hypnogram"][epochs.start : epochs.stop], _lasts_days(night["epochs"]))
    while rest.is_cut:
        day = night_date(rest.start)
        count = math.ceil((day_start(day + _DAY) - rest.start) / _EPOCH)
        if count >= len(rest.hypnogram):
            break
        yield day, replace(rest, hypnogram=rest.hypnogram[:count])
        rest = replace(rest, start=clock_time(rest.start, count * EPOCH_S), hypnogram=rest.hypnogram[count:])
    if is_over:
        yield night_date(rest.start if rest.is_cut else _start(night)), rest


def _notes(part: _TimeInBed) -> list[str]:
    cut = [f"Night {part.night['night']} ran through the day, so it is cut at each noon."]
    return part.night["notes"] + cut * part.is_cut


def _day(day: date, parts: list[_TimeInBed]) -> Row:
    total = summarise("".join(part.hypnogram for part in parts))
    onset, end = _longest(parts).sleep_period
    return {
        "date": day.isoformat(),
        "nights": [part.night["night"] for part in parts],
        "total_sleep_min": total.total_sleep_min,
        "efficiency_percent": total.efficiency_percent,
        "deep_min": total.stage_min[Stage.N3],
        "rem_min": total.stage_min[Stage.REM],
        "sleep_onset": onset.isoformat(timespec="seconds"),
        "sleep_end": end.isoformat(timespec="seconds"),
        "corrected_epochs": sum(part.night["corrected_epochs"] for part in parts),
        "nap_only": sum((part.rest for part in parts), timedelta()) < _SHORTEST_NIGHT,
    }


def _states(day: date, by_day: dict[date, list[_TimeInBed]]) -> np.ndarray:
    """For each 30 s on the clock from the day's noon: 1 asleep, NaN unscored, and 0 awake or not in bed."""
    states = np.zeros(_EPOCHS_A_DAY)
    for part in by_day.get(day - _DAY, []) + by_day[day]:
        places = _places(day, part)
        states[max(0, places[0]) : max(0, places[-1])] = np.nan  # It stays in an hour that the clocks skipped.
        within = (places >= 0) & (places < _EPOCHS_A_DAY)
        states[places[within]] = np.array([_STATES.get(letter, 1.0) for letter in part.hypnogram])[within]
    return states


def _places(day: date, part: _TimeInBed) -> np.ndarray:
    """Each epoch's place among the day's `_states`."""

    def place(epoch: int) -> int:
        return _after_noon(day, clock_time(part.start, epoch * EPOCH_S)) // _EPOCH

    count = len(part.hypnogram)
    clocks_changed = place(count) - place(0) != count
    return np.array([place(epoch) for epoch in range(count)]) if clocks_changed else place(0) + np.arange(count)


def _midpoint_min(day: date, parts: list[_TimeInBed]) -> float:
    onset, end = (_after_noon(day, moment) for moment in _longest(parts).sleep_period)
    return (onset + end) / 2 / timedelta(minutes=1)


def _after_noon(day: date, moment: datetime) -> timedelta:
    """By the clock, since people go to bed by it."""
    return moment.replace(tzinfo=None) - day_start(day).replace(tzinfo=None)


def _in_bed(night: Row) -> range:
    return Review({}, *(night[mark] for mark in _LIGHTS)).in_bed(night["epochs"])


def _lasts_days(epochs: int) -> bool:
    return epochs * _EPOCH > _LONGEST_NIGHT


def _longest(parts: list[_TimeInBed]) -> _TimeInBed:
    return max(parts, key=lambda part: part.summary.total_sleep_min)


def _start(night: Row) -> datetime:
    return datetime.fromisoformat(night["start"])


def _end(night: Row) -> datetime:
    return _start(night) + night["epochs"] * _EPOCH
