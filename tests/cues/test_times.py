"""Times of day, in every zone and season."""

import os
import time as system_time
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo, available_timezones

import pytest
from bedroom import Bedroom
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamsleep import StreamsleepError
from streamsleep.cues.rules import own_alarm
from streamsleep.cues.times import parse_window

needs_zones = pytest.mark.skipif(not hasattr(system_time, "tzset"), reason="cannot change the time zone")
ZONES = sorted(name for name in available_timezones() if "/" in name)
# Their clocks change at midnight, by half an hour, by two hours, or backwards in summer.
ODD_ZONES = ["Europe/Berlin", "America/Havana", "America/Santiago", "Australia/Lord_Howe", "Antarctica/Troll"]
ODD_ZONES += ["Africa/Casablanca", "America/Nuuk"]


@contextmanager
def local_zone(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "TZ", name)
        system_time.tzset()
        try:
            yield
        finally:
            patch.undo()
            system_time.tzset()


@st.composite
def evenings(draw):
    """A zone and a Unix time, which mostly lies shortly before or after a change of that zone's clocks."""
    zone = draw(st.sampled_from(ODD_ZONES) | st.sampled_from(ZONES))
    days = [datetime(draw(st.integers(2026, 2036)), 1, 1, tzinfo=UTC)]
    days += [days[0] + timedelta(number) for number in range(1, 365)]
    offsets = [day.astimezone(ZoneInfo(zone)).utcoffset() for day in days]
    changes = [day for day, offset, following in zip(days, offsets, offsets[1:], strict=False) if offset != following]
    day = draw(st.sampled_from(changes * 12 + days[::45]))
    return zone, day.timestamp() + 60 * draw(st.integers(-1440, 1800))


def window_by_watching_the_clock(zone, now, opens, closes):
    """Each end is the first quarter of an hour at which the wall clock has reached it."""
    quarters = range(int(now) // 900 * 900 - 2 * 86_400, int(now) + 3 * 86_400, 900)
    shown = [(moment, datetime.fromtimestamp(moment, ZoneInfo(zone)).replace(tzinfo=None)) for moment in quarters]

    def reached(day: date, of_day):
        target = datetime.combine(day, of_day)
        return next(moment for moment, clock in shown if clock >= target)

    day = next(day for n in range(1, 5) if reached(day := shown[0][1].date() + timedelta(n), closes) > now)
    return reached(day - timedelta(opens > closes), opens), reached(day, closes)


BERLIN_EVE = "Europe/Berlin", datetime(2027, 3, 27, 22, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()


@needs_zones
@settings(max_examples=150, derandomize=True, deadline=None)
@given(evenings(), st.integers(0, 16) | st.integers(0, 95), st.integers(1, 24))
@example(BERLIN_EVE, 12, 2)
@example(BERLIN_EVE, 28, 2)
def test_an_alarm_rings_within_the_window_that_the_wall_clock_shows_and_once(evening, end_quarters, long_quarters):
    zone, now = evening
    opens, closes = (
        time(*divmod(15 * quarters % 1440, 60)) for quarters in (end_quarters - long_quarters, end_quarters)
    )
    start, end = window_by_watching_the_clock(zone, now, opens, closes)
    with local_zone(zone):
        room = Bedroom(own_alarm(opens, closes), at=now)
        room.begin()
        room.tick()
        [alarm] = room.alarms["band"]
        assert (alarm.opens, alarm.deadline) == (start if start < end else None, end)
        for room.now in sorted({now + 60, *range(int(now) + 900, end + 3 * 3600, 900), start, end} - {now}):
            if room.now > now:
                room.score("N2", "N2")
                room.tick()
    assert [trigger.time for trigger in room.fired] == [max(start, now + 60)]


@pytest.mark.parametrize(
    ("text", "window"),
    [
        ("06:30-07:00", (time(6, 30), time(7))),
        ("6.30 – 7am", (time(6, 30), time(7))),
        ("23:45 to 0:15", (time(23, 45), time(0, 15))),
        ("7:00", (None, time(7))),
    ],
)
def test_a_window_may_be_written_as_people_write_it(text, window):
    assert parse_window(text) == window


@pytest.mark.parametrize("text", ["", "7", "06:30-", "07:00-06:30", "6:30-7:00pm", "25:00", "1:00-2:00-3:00"])
def test_a_doubtful_window_is_refused(text):
    with pytest.raises(StreamsleepError):
        parse_window(text)
