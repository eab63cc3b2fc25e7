"""Reads dates and times of day in table cells as seconds."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

DAY_S = 86_400

_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])\s*([ap]\.?m)?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")


def is_clock_time(cell: str) -> bool:
    return _TIME_OF_DAY.search(cell) is not None


def is_spreadsheet_date(first: float, step: float, longest_step_s: float) -> bool:
    """A spreadsheet stores a moment as days since 1900, so times of our age look like 45352.99."""
    return 20_000 < first < 80_000 and 0 < step * DAY_S < longest_step_s


def has_iso_date(cell: str) -> bool:
    return _ISO_DATE.match(cell) is not None


def iso_datetime(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell) if has_iso_date(cell) else None
    except ValueError:
        return None


def unix_datetime(seconds: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


class ClockReader:
    """Turns successive cells into seconds that keep rising through midnight; NaN if unreadable.

    Only ISO dates are read. `01/02/2024` is ambiguous, and the time of day is enough.
    """

    def __init__(self, first_cell: str) -> None:
        self._dated = has_iso_date(first_cell)
        self._last_s = math.nan

    def seconds(self, cells: Sequence[str]) -> NDArray[np.float64]:
        if self._dated:
            return _dated_seconds(cells)
        times_s = np.array([_time_of_day_s(cell) for cell in cells], dtype=np.float64)
        known = np.isfinite(times_s)
        if known.any():
            previous_s = times_s[known][0] if math.isnan(self._last_s) else self._last_s
            times_s[known] = np.unwrap(np.append(previous_s, times_s[known]), period=DAY_S)[1:]
            self._last_s = times_s[known][-1]
        return times_s


def _dated_seconds(cells: Sequence[str]) -> NDArray[np.float64]:
    try:
        with warnings.catch_warnings(action="ignore"):  # numpy warns as it applies a UTC offset
            moments = np.array(cells, dtype="datetime64[us]")
        return (moments - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    except (ValueError, OverflowError):
        return np.array([_dated_second(cell) for cell in cells], dtype=np.float64)


def _dated_second(cell: str) -> float:
    moment = iso_datetime(cell)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else math.nan


def _time_of_day_s(cell: str) -> float:
    match = _TIME_OF_DAY.search(cell)
    if match is None:
        return math.nan
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + 12 * (match[4][0] in "pP")
    return hours * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))
