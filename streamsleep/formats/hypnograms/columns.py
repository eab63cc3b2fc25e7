"""Reads the columns of a hypnogram that may hold times: as numbers, as elapsed time, or as clock times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats import clock_times
from streamsleep.formats.clock_times import DAY_S, ClockReader, Moment
from streamsleep.formats.hypnograms.grid import Grid
from streamsleep.formats.hypnograms.headings import IN_EPOCHS, STAGE_ROLES, role_of
from streamsleep.formats.hypnograms.spans import Seconds
from streamsleep.formats.table import ungroup

_HOUR_S = 3600
_ELAPSED = re.compile(r"(?:(\d{1,3}) days?,? )?(?:(\d{1,4}):)?(\d{1,6}):(\d\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(?<=\d) ?(ms|s|secs?|seconds?|mins?|minutes?)$", re.IGNORECASE)
_MOST_COLUMNS = 16


@dataclass(frozen=True)
class Column:
    """`numbers` are in units of `unit_s`, if that is known. `clock_s` are the same cells as times on a clock.

    Either may be None, and `01:30` has both. `clock` is what the first cell can mean.
    """

    role: str
    numbers: Seconds | None
    unit_s: float | None = None
    clock_s: Seconds | None = None
    clock: Sequence[Moment] = field(default_factory=tuple)


def time_columns(grid: Grid, stage_column: int) -> list[Column]:
    """Every column that holds times, or could. A cell that is no time is an error under a heading that says time."""
    roles = [role_of(grid.heading(column)) for column in range(grid.width)]
    date = next((grid.cells(at)[0] for at, role in enumerate(roles) if role.name == "date"), "")
    columns = []
    for at, role in sorted(enumerate(roles), key=lambda pair: not pair[1].name)[:_MOST_COLUMNS]:
        cells = grid.cells(at)
        if at == stage_column or role.name in STAGE_ROLES or not any(cells):
            continue
        name, unit_s = ("onset", IN_EPOCHS) if role.name == "epoch" else (role.name, role.unit_s)
        if name == "date" and not clock_times.is_clock_time(cells[0]):
            continue
        column = _read(grid, "time" if name == "date" else name, unit_s, cells, date, grid.heading(at).casefold())
        values = column.numbers if column.numbers is not None else column.clock_s
        unread = np.flatnonzero(~np.isfinite(values)) if values is not None else [0]
        is_needed = not grid.headings or (grid.width == 2 and unit_s is not None)  # As in `stage,minutes`.
        if not len(unread) or (name in ("length", "end") and len(unread) < len(cells) and values is not None):
            columns.append(column)
        elif name in ("onset", "time") or (is_needed and len(unread) < len(cells) / 2):
            raise StreamsleepError(
                f"{grid.where(unread[0])}: {cells[unread[0]][:40]!r} is no time. Correct it, or remove the line."
            )
    return columns


def _read(grid: Grid, role: str, unit_s: float | None, cells: list[str], date: str, heading: str) -> Column:
    if len(set(cells)) > 2 or role:  # A date with dots, which looks the same, hardly changes.
        cells = list(map(clock_times.with_colons, cells))
    if ":" in cells[0]:
        return _with_colons(role, cells, date, heading)
    if _WITH_UNIT.search(cells[0]):
        units_s = [role_of(match[1]).unit_s if (match := _WITH_UNIT.search(cell)) else 1.0 for cell in cells]
        numbers = np.array([grid.dialect.number(_WITH_UNIT.sub("", cell)) for cell in cells]) * np.array(units_s, float)
        return Column(role, numbers, 1.0)
    numbers = np.array([grid.dialect.number(cell) for cell in ungroup(cells)])
    numbers[~(np.abs(numbers) < 1e20)] = np.nan
    if role != "length" and np.isfinite(numbers).all():
        if unix_s := clock_times.unix_seconds_per_unit(numbers[0]):
            return Column(role, None, None, numbers * unix_s, [clock_times.unix_datetime(numbers[0] * unix_s)])
        if clock_times.is_spreadsheet_date(numbers[0], (numbers[-1] - numbers[0]) / len(numbers), 2 * _HOUR_S):
            return Column(role, None, None, numbers * DAY_S, [clock_times.spreadsheet_datetime(numbers[0])])
        if unit_s is None and len(numbers) > 2 and 0 <= numbers[0] < 1 and 0 < np.median(np.diff(numbers)) < 1e-3:
            # A spreadsheet's time of day is a fraction of a day.
            clock_s = np.unwrap(numbers * DAY_S, period=DAY_S).round()
            return Column(role, clock_s, 1.0, clock_s, [_time_of_day(clock_s[0])])
        if (
            unit_s in (None, 1)
            and len(numbers) > 2
            and DAY_S / 2 <= numbers[0] < DAY_S
            and 1 < np.median(np.diff(numbers)) <= 60
        ):
            clock_s = np.unwrap(numbers, period=DAY_S)  # Perhaps seconds since midnight.
            return Column(role, clock_s, 1.0, clock_s, [_time_of_day(clock_s[0])])
    return Column(role, numbers, unit_s)


def _with_colons(role: str, cells: list[str], date: str, heading: str) -> Column:
    elapsed = [_ELAPSED.fullmatch(cell) for cell in cells]
    numbers = np.array([_elapsed_s(match) if match else np.nan for match in elapsed])
    has_hours = any(match and match[2] for match in elapsed)
    if not has_hours and re.search(r"h+:mm(?!:)", heading):
        numbers, has_hours = numbers * 60, True
    clock = clock_times.moments(f"{date} {cells[0]}" if elapsed[0] or len(cells[0]) < 12 else cells[0])
    clock_s = ClockReader(cells[0]).seconds(cells)
    if (
        role == "length"
        or not clock
        or "day" in cells[0]
        or "elapsed" in heading
        or re.search(r"(?<!:)\bmm:ss", heading)
    ):
        return Column(role, _unwrapped(numbers, role, has_hours), 1.0 if has_hours or "mm:ss" in heading else None)
    if not elapsed[0]:
        if isinstance(clock[0], datetime) and clock[0].year == 1970:  # MNE counts from there when it has no date.
            return Column(role, clock_s, 1.0)
        return Column(role, None, None, _steady(clock_s), clock)
    if not np.isfinite(clock_s).all() and np.isfinite(numbers).all():
        return Column(role, numbers, 1.0 if has_hours else None)
    if clock_s.min() >= _HOUR_S and clock_s.max() < 13 * _HOUR_S and np.diff(clock_s).min(initial=0) < -6 * _HOUR_S:
        clock_s = np.unwrap(clock_s, period=DAY_S / 2)  # A twelve-hour clock without AM and PM.
    numbers = _unwrapped(numbers, role, has_hours)
    return Column(role, numbers, 1.0 if has_hours else None, _steady(clock_s), clock)


def _elapsed_s(match: re.Match[str]) -> float:
    days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
    return days * DAY_S + hours * _HOUR_S + minutes * 60 + seconds


def _unwrapped(numbers: Seconds, role: str, has_hours: bool) -> Seconds:
    """A spreadsheet's mm:ss starts again after 59:59, and its h:mm:ss after a day."""
    period = DAY_S if has_hours else _HOUR_S
    drops = np.diff(numbers, prepend=numbers[:1]) < -period * 0.9
    return numbers + period * np.cumsum(drops) if role != "length" and not (numbers >= period).any() else numbers


def _steady(clock_s: Seconds) -> Seconds:
    """Takes a change to or from summer time out of a list of epochs, and adds the seconds that `23:40` lacks."""
    if len(clock_s) < 3 or not np.isfinite(clock_s).all():
        return clock_s
    steps_s = np.diff(clock_s)
    minutes_s, firsts, counts = np.unique(clock_s, return_index=True, return_counts=True)
    if not (minutes_s % 60).any() and (per_minute := int(np.median(counts))) > 1 and (steps_s >= 0).all():
        within = np.arange(len(clock_s)) - np.repeat(firsts, counts)
        within[: counts[0]] += max(0, per_minute - counts[0])
        return clock_s + within * 60 / per_minute
    usual_s = float(np.median(steps_s))
    just_after_the_hour = (clock_s[1:] % _HOUR_S < usual_s) & (clock_s[1:] % DAY_S < 5 * _HOUR_S)
    changes = just_after_the_hour & (np.abs(np.abs(steps_s - usual_s) - _HOUR_S) < 0.5) & (0 < usual_s <= 60)
    return clock_s - np.append(0, np.cumsum(np.where(changes, steps_s - usual_s, 0)))


def _time_of_day(seconds: float) -> time:
    return (datetime.min + timedelta(seconds=seconds % DAY_S)).time()


def half_a_day_later(moment: time) -> time:
    return _time_of_day(clock_times.seconds_into_day(moment) + DAY_S / 2)
