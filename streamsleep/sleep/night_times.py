"""When a night was: its date, and the clock time of a moment in it. `Review.in_bed` gives its time in bed.

A time with a zone is shown on this computer's clock, so it follows a change to or from summer time. One without a zone
comes from a file's header, and stays as it is.
"""

from datetime import date, datetime, time, timedelta

_NOON = time(12)


def night_date(start: datetime) -> date:
    """A night is named after its evening: a day runs from noon to noon, so 00:30 on the 21st belongs to the 20th."""
    local = clock_time(start)
    return local.date() - timedelta(days=local.time() < _NOON)


def day_start(day: date) -> datetime:
    """The noon from which nights have that date, with this computer's zone."""
    return datetime.combine(day, _NOON).astimezone()


def clock_time(start: datetime, onset_s: float = 0.0) -> datetime:
    """What the clock showed so many seconds after `start`."""
    if start.tzinfo is None:
        return start + timedelta(seconds=onset_s)
    return datetime.fromtimestamp(start.timestamp() + onset_s).astimezone()
