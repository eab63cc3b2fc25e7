"""Times of day, as people write them and as the local clock shows them."""

import re
from datetime import datetime, time, timedelta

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


def next_time(of_day: time, after: float) -> float:
    """The first Unix time past `after` at which the local clock shows `of_day`."""
    today = datetime.fromtimestamp(after).date()
    moments = (datetime.combine(today + timedelta(days), of_day).timestamp() for days in range(3))
    return next(moment for moment in moments if moment > after)


def local_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s).strftime("%a %H:%M")
