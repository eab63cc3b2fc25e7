"""Reads dates and times of day, in table cells and in titles."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

DAY_S = 86_400

Moment = datetime | time
"""A start: with its date, or only a time of day."""

_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+|:\d{3})?))?(?![\d:])\s*([ap]\.?m\b)?", re.IGNORECASE
)
_DOTTED_TIME = re.compile(r"(?<![\d.])([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d)\W*$")
_STOPWATCH = re.compile(r"(\d{1,5}):(\d\d[.,]\d+)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_ZONE = re.compile(r"\s*(?:(?:UTC|GMT)?([-+])([01]\d):?([0-5]\d)(?![\d:])|(?:Z|UTC|GMT)\b)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = tuple(
    re.compile(rf"(?<!\d){pattern}(?!\d)", re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)(?P<mark>[-/.])(?P<month>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
        rf"(?P<year>\d{{4}})[- ]{_MONTH}[- ](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH} +(?P<day>\d\d?)(?:st|nd|rd|th)?[, ]+(?P<year>\d{{4}})",
    )
)
_SAYS_START = re.compile(r"start|begin|orig_time|first|d[ée]but|inicio|\bfrom\b|\bsince\b", re.IGNORECASE)
_SAYS_DATE = re.compile(r"(start|recording|study|^)[\W_]*date", re.IGNORECASE)
# What programs write in place of a date that is unknown or was removed.
_LAST_PLACEHOLDER_DATE = date(1970, 1, 1)
_PLACEHOLDER_DATES = (date(1985, 1, 1), date(2000, 1, 1), date(2001, 1, 1))


def is_clock_time(cell: str) -> bool:
    return _TIME_OF_DAY.search(cell) is not None


def is_stopwatch(cell: str) -> bool:
    """Minutes and seconds, as in `59:58.125`. A spreadsheet shows any time with a fraction like this."""
    return _STOPWATCH.fullmatch(cell) is not None


def with_colons(cell: str) -> str:
    """EDF, Polyman and some RemLogic exports write 23:59:30 as `23.59.30`."""
    return cell if ":" in cell else _DOTTED_TIME.sub(r"\1:\2:\3", cell)


def is_spreadsheet_date(first: float, step: float, longest_step_s: float) -> bool:
    """A spreadsheet stores a moment as days since 1900, so times of our age look like 45352.99."""
    return 20_000 < first < 80_000 and 0 < step * DAY_S < longest_step_s


def spreadsheet_datetime(days: float) -> datetime:
    return datetime(1899, 12, 30) + timedelta(seconds=round(days * DAY_S, 3))


def unix_seconds_per_unit(value: float) -> float | None:
    """Units are a thousand apart, so at most one of them makes a Unix time of our age."""
    return next((scale for scale in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < value * scale < 4e9), None)


def unix_datetime(seconds: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


def has_iso_date(cell: str) -> bool:
    return _ISO_DATE.match(cell) is not None


def iso_datetime(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell) if has_iso_date(cell) else None
    except ValueError:
        return None


def is_placeholder(day: date) -> bool:
    return day <= _LAST_PLACEHOLDER_DATE or day in _PLACEHOLDER_DATES


def seconds_into_day(moment: Moment) -> float:
    return moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond / 1e6


def moments(text: str) -> list[Moment]:
    """What a text with a time of day can mean. `01/02/2024 23:00` has two meanings, the likelier of which is first."""
    text = with_colons(text[:200])
    clock = _TIME_OF_DAY.search(re.sub(r"(?<=[^\W\d]):", " ", text))
    if clock is None or not (seconds := _seconds(clock)) < DAY_S:
        return []
    zone = None
    if offset := _ZONE.match(text, clock.end()):
        minutes = int(offset[2] or 0) * 60 + int(offset[3] or 0)
        zone = timezone(timedelta(minutes=-minutes if offset[1] == "-" else minutes))
    time_of_day = (datetime.min + timedelta(seconds=seconds)).time()
    rest = f"{text[: clock.start()]} {text[(offset or clock).end() :]}"
    days = _dates(rest, month_first=bool(clock[4]))
    return [datetime.combine(day, time_of_day, zone) for day in days] or [time_of_day]


def stated_start(title: Sequence[str]) -> list[Moment]:
    """The meanings of a line such as `Start time: 23:50:00`, with the date from another line if it has none."""
    dated = [line for line in title if _SAYS_DATE.search(line) and not is_clock_time(line)]
    # Where scoring and recording both have a start, the rows count from the former.
    for line in sorted(title, key=lambda line: not re.search("scor|stag|hypno|epoch", line, re.IGNORECASE)):
        # `Start date: 14.03.24` holds no time.
        if (
            _SAYS_START.search(line)
            and (line not in dated or "time" in line.casefold())
            and (meanings := moments(line))
        ):
            days = _dates(dated[0], False) if dated and isinstance(meanings[0], time) else []
            return [datetime.combine(day, meanings[0]) for day in days if isinstance(meanings[0], time)] or meanings
    return []


def _dates(text: str, month_first: bool) -> list[date]:
    match = next(filter(None, (pattern.search(text[:200]) for pattern in _DATES)), None)
    if match is None:
        return []
    parts = match.groupdict()
    year, day = int(parts["year"]), int(parts["day"])
    month = _MONTHS.index(parts["name"].casefold()) + 1 if "name" in parts else int(parts["month"])
    year += 0 if len(parts["year"]) == 4 else 1900 if year >= 85 else 2000
    orders = [(month, day)]
    if parts.get("mark") in ("/", "-"):  # No country writes the month first between dots.
        orders.insert(0 if month_first else 1, (day, month))
    days = []
    for order in dict.fromkeys(orders):
        with suppress(ValueError):
            days += [date(year, *order)] if 1800 < year < 2200 else []
    return days


class ClockReader:
    """Turns successive cells into seconds that keep rising through midnight; NaN if unreadable.

    Only ISO dates are read. `01/02/2024` is ambiguous, and the time of day is enough.
    """

    def __init__(self, first_cell: str) -> None:
        self.dated = has_iso_date(first_cell)
        self._period_s = 3600 if is_stopwatch(first_cell) else DAY_S
        self._last_s = math.nan

    def seconds(self, cells: Sequence[str]) -> NDArray[np.float64]:
        return self.through_midnight(np.array([self.second(cell) for cell in cells], dtype=np.float64))

    def second(self, cell: str) -> float:
        """Unix time if the cells are dated, and otherwise seconds since midnight."""
        if stopwatch := _STOPWATCH.fullmatch(cell):
            return int(stopwatch[1]) * 60 + float(stopwatch[2].replace(",", "."))
        if not self.dated:
            return _seconds(match) if (match := _TIME_OF_DAY.search(cell)) else math.nan
        moment = iso_datetime(cell) or next(iter(moments(cell)), None)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if isinstance(moment, datetime) else math.nan

    def through_midnight(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.dated:
            return times_s
        known = np.isfinite(times_s)
        if known.any():
            previous_s = times_s[known][0] if math.isnan(self._last_s) else self._last_s
            times_s[known] = np.unwrap(np.append(previous_s, times_s[known]), period=self._period_s)[1:]
            self._last_s = times_s[known][-1]
        return times_s


def _seconds(time_of_day: re.Match[str]) -> float:
    hours, minutes, seconds, half = time_of_day.groups()
    hour = int(hours) % 12 + 12 * (half[0] in "pP") if half else int(hours)
    return hour * 3600 + int(minutes) * 60 + float((seconds or "0").replace(",", ".").replace(":", "."))
