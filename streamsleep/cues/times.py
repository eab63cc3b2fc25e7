"""Times of day, as people write them and as the local clock shows them."""

import re
from bisect import bisect_left
from datetime import date, datetime, time, timedelta

from streamsleep.errors import StreamsleepError

LONGEST_WINDOW_S = 6 * 3600

_TIME_OF_DAY = re.compile(r"(\d{1,2})(?:[:.h](\d\d)(?::(\d\d))?|(?=\s*[ap]m))\s*([ap]m)?", re.IGNORECASE)


def parse_time(text: str) -> time | None:
    if match := _TIME_OF_DAY.fullmatch(text.strip()):
        hour, minute, second, half = int(match[1]), int(match[2] or 0), int(match[3] or 0), (match[4] or "").lower()
        if (1 <= hour <= 12 if half else hour <= 24) and minute < 60 and second < 60:
            return time(hour % 12 + 12 * (half == "pm") if half else hour % 24, minute, second)
    return None


def parse_window(text: str) -> tuple[time | None, time]:
    """The start and end of an alarm's window. One time alone is the end of a window with no start."""
    times = [parse_time(part) for part in re.split(r"[-–—]|\bto\b", text)]
    opens, closes = times[0], times[-1]
    if len(times) > 2 or opens is None or closes is None:
        raise StreamsleepError(f'"{text[:40]}" is no alarm time. Write a window such as 06:30-07:00, or one time.')
    length_s = (datetime.combine(datetime.min, closes) - datetime.combine(datetime.min, opens)).seconds
    if length_s > LONGEST_WINDOW_S:
        raise StreamsleepError(
            f'the alarm "{text}" could ring {length_s / 3600:.1f} hours early, and the limit is 6. '
            "Put the earlier time first, on the 24-hour clock."
        )
    return opens if length_s else None, closes


def next_window(opens: time | None, closes: time, after: float) -> tuple[float, float]:
    """The start and end, as Unix times, of the first daily window that ends past `after`. It may be open already."""
    day = datetime.fromtimestamp(after).date()
    while (end := _first_moment(day, closes)) <= after:
        day += timedelta(1)
    return end if opens is None else _first_moment(day - timedelta(opens > closes), opens), end


def _first_moment(day: date, of_day: time) -> float:
    """When the local clock first shows that time, or jumps over it as summer time begins."""
    shown = datetime.combine(day, of_day)
    # Only for a time that is skipped does the second fold come first, and the jump then lies between the two.
    moment, other = shown.timestamp(), shown.replace(fold=1).timestamp()
    if other >= moment:
        return moment
    return int(other) + bisect_left(range(int(other), int(moment)), shown, key=datetime.fromtimestamp)


def local_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s).strftime("%a %H:%M")
