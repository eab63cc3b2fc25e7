"""The content of the alarm file, and which of its alarms a new run takes over."""

import logging
from collections.abc import Iterable

from streamsleep.cues.alarms import TOO_LATE_S, Alarm, AlarmSchedule
from streamsleep.cues.rules import OWN_ALARM
from streamsleep.cues.times import local_time
from streamsleep.errors import StreamsleepError
from streamsleep.messages.payloads import Json

log = logging.getLogger(__name__)

_VERSION = 1


def save_alarms(alarms: Iterable[Alarm], *, running: bool, alarm_off: bool) -> Json | None:
    """A stop keeps only what a person has set. A cancellation ends there: whoever asks for the alarm again means it."""
    saved = [alarm.save() for alarm in alarms if running or (alarm.is_pending and alarm.set_at is not None)]
    return {"version": _VERSION, "running": running, "alarms": saved, "alarm_off": alarm_off} if saved else None


def restore_alarms(saved: Json, schedule: AlarmSchedule, now: float, *, alarm_off: bool) -> None:
    """Never raises, and drops no alarm that was still to ring without saying so."""
    try:
        if saved["version"] != _VERSION:
            raise ValueError(saved["version"])
        crashed, alarms = saved["running"], [Alarm.load(alarm, schedule.rules) for alarm in saved["alarms"]]
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, OSError, StreamsleepError):
        log.warning("cannot read the alarms that the last run saved. Set the alarm again if you had changed it.")
        return
    # A run that crashed is started again with its own flags, and its alarm was set in spite of them.
    calls_off = alarm_off and not (crashed and saved.get("alarm_off"))
    for alarm, still_stands in alarms:
        schedule.changed.add(alarm.device)  # A broker or a page may still hold it.
        if alarm.deadline <= now - (TOO_LATE_S if crashed else 0):
            fate = "came due while the scorer was not running"
        elif calls_off and alarm.rule.name == OWN_ALARM:
            fate = "is cancelled by --alarm off"
        elif not still_stands:
            fate = "is no longer set, because --alarm or the rules have changed"
        else:
            schedule.take_over(alarm)
            continue
        if alarm.is_pending:
            log.warning('the alarm "%s" for %s %s', alarm.rule.name, local_time(alarm.deadline), fate)
