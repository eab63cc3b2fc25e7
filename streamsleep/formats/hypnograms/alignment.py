"""Places a hypnogram on its recording by the clock, where both have one."""

from dataclasses import dataclass
from datetime import datetime, time

from streamsleep.formats.clock_times import DAY_S, Moment, is_placeholder, seconds_into_day
from streamsleep.formats.hypnograms.spans import Context, Spans
from streamsleep.stages import EPOCH_S

SLACK_S = 2 * EPOCH_S
"""Scorers and recorders round the last epoch differently."""

_HOUR_S = 3600
_ZONES_S = range(-14 * _HOUR_S, 14 * _HOUR_S + 1, _HOUR_S // 2)


@dataclass(frozen=True)
class Placement:
    """`shift_s` turns the hypnogram's times into the recording's. `doubt` is a warning for the user."""

    shift_s: float = 0.0
    by_clock: bool = False
    by_date: bool = False
    doubt: str = ""


def place(spans: Spans, context: Context) -> Placement:
    """By date and time; or else by the time of day; or else by the hypnogram's own relative times."""
    if not spans.clock:
        return Placement()
    theirs, ours = spans.clock[0], context.start
    if _is_blank(theirs):
        return Placement(doubt=f"has an anonymised start; {_RELATIVE}" * (ours is not None and not _is_blank(ours)))
    if ours is None or _is_blank(ours):
        return Placement(doubt=f"starts at {_show(theirs)}, and the recording has no start time; {_RELATIVE}")
    fit = _Fit(spans, context.duration_s)
    dated = [moment for moment in spans.clock if isinstance(moment, datetime) and _has_date(moment) and _has_date(ours)]
    both = f"starts at {_show(theirs)} and the recording at {_show(ours)}"
    by_own_times = Placement(doubt=f"{both}, which cannot both be right; {_RELATIVE}")
    if dated and isinstance(ours, datetime):
        shifts_s = [gap_s - spans.clock_at_s for moment in dated for gap_s in _gaps_s(moment, ours)]
        shift_s = max(shifts_s, key=fit.overlap_s)
        if in_other_zone := fit.other_zone(shift_s, unsure=_is_zoned(theirs) != _is_zoned(ours)):
            return in_other_zone
        if not seconds_into_day(theirs) and fit.is_spoilt_by(shift_s):  # A date was written without its time.
            return by_own_times
        if fit.overlap_s(shift_s) > 0:
            return Placement(shift_s, by_clock=True, by_date=True)
    gap_s = (seconds_into_day(theirs) - seconds_into_day(ours)) % DAY_S - spans.clock_at_s
    shift_s = max((gap_s, gap_s - DAY_S, gap_s + DAY_S), key=fit.overlap_s)
    if in_other_zone := fit.other_zone(shift_s, unsure=_is_zoned(ours) and not _is_zoned(theirs)):
        return in_other_zone
    if fit.overlap_s(shift_s) < fit.most_s / 2 or (dated and fit.is_spoilt_by(shift_s)):
        return by_own_times
    has_date = isinstance(theirs, datetime) or not _has_date(ours)
    doubtful = bool(dated) or (has_date and abs(shift_s) >= 1)
    return Placement(shift_s, by_clock=True, doubt=f"{both}; the time of day alone places it" * doubtful)


_RELATIVE = "its times are counted from the recording's start"


class _Fit:
    def __init__(self, spans: Spans, duration_s: float | None) -> None:
        self._first_s, self._last_s = float(spans.onsets_s.min()), float(spans.ends_s.max())
        self._duration_s = duration_s or DAY_S / 2
        self.most_s = min(self._last_s - self._first_s, self._duration_s)

    def overlap_s(self, shift_s: float) -> float:
        return round(min(self._last_s + shift_s, self._duration_s) - max(self._first_s + shift_s, 0), 3)

    def is_spoilt_by(self, shift_s: float) -> bool:
        """Whether a hypnogram that covers exactly its recording as it stands would then stick out of it."""
        covers = abs(self._first_s) <= SLACK_S and abs(self._last_s - self._duration_s) <= SLACK_S
        return covers and abs(shift_s) > SLACK_S

    def other_zone(self, shift_s: float, *, unsure: bool) -> Placement | None:
        """A hypnogram that sticks out of its recording may have been written in another time zone.

        Unless the zone of one of them is `unsure`, that takes whole hours and a hypnogram of the recording's length.
        """
        if self.overlap_s(shift_s) >= self.most_s - SLACK_S:
            return None
        fitting = [zone_s for zone_s in _ZONES_S if self.overlap_s(shift_s + zone_s) >= self.most_s - SLACK_S]
        same_length = abs(self._last_s - self._first_s - self._duration_s) <= SLACK_S
        if len(fitting) != 1 or not (unsure or (same_length and fitting[0] % _HOUR_S == 0)):
            return None
        doubt = f"has a clock that is {abs(fitting[0]) / _HOUR_S:g} h off the recording's; taking that for a time zone"
        return Placement(shift_s + fitting[0], by_clock=True, doubt=doubt)


def _gaps_s(theirs: datetime, ours: datetime) -> list[float]:
    """A time without a zone is either that of the other's zone, or that of this machine's."""
    if _is_zoned(theirs) == _is_zoned(ours):
        return [(theirs - ours).total_seconds()]
    as_written_s = (theirs.replace(tzinfo=None) - ours.replace(tzinfo=None)).total_seconds()
    local_s = theirs.timestamp() - ours.timestamp()
    # Unix time and UTC say nothing of where the night was slept.
    return [as_written_s, local_s] if theirs.utcoffset() or ours.utcoffset() else [local_s, as_written_s]


def _is_zoned(moment: Moment) -> bool:
    return moment.tzinfo is not None


def _has_date(moment: Moment) -> bool:
    return isinstance(moment, datetime) and not is_placeholder(moment.date())


def _is_blank(moment: Moment) -> bool:
    """Midnight on a placeholder's date is what anonymising leaves."""
    return isinstance(moment, datetime) and not _has_date(moment) and moment.time() == time()


def _show(moment: Moment) -> str:
    return f"{moment:%Y-%m-%d %H:%M:%S}" if isinstance(moment, datetime) else f"{moment:%H:%M:%S}"
