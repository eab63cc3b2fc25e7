"""Runs the rules over the labels, keeps the alarms, and announces what fires."""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, Protocol

from streamsleep.cues.alarms import Alarm, AlarmClock
from streamsleep.cues.rules import OWN_ALARM, Reading, Rule, Watch, own_alarm
from streamsleep.cues.times import LONGEST_WINDOW_S, local_time
from streamsleep.errors import StreamsleepError
from streamsleep.messages.news import NightInfo, Nowcast, Sink, Status, Update, iso_time
from streamsleep.messages.topics import topic_level
from streamsleep.stages import EPOCH_S

log = logging.getLogger(__name__)

Message = dict[str, Any]
SNOOZE_S = 9 * 60
RINGS_FOR_S = 5 * 60
_FARTHEST_S = 2 * 86_400


class Firings(Protocol):
    """Where triggers and events are kept. `earlier` has the triggers of former runs."""

    earlier: list[Message]

    def write(self, message: Message) -> None: ...

    def write_event(self, message: Message) -> None: ...


def readings_of(update: Update) -> list[Reading]:
    return [
        Reading(label.onset_s + EPOCH_S, label.stage, label.confidence, update.late_s)
        for label in update.labels
        if label.status == "provisional"
    ]


def reading_of(nowcast: Nowcast) -> Reading:
    return Reading(nowcast.end_s, nowcast.stage, nowcast.confidence, nowcast.late_s)


def watches_for(rules: Sequence[Rule], night: NightInfo, firings: Firings) -> list[Watch]:
    """They go on counting where an earlier run of the same session stopped."""
    whose = night.device, night.session
    earlier = [m for m in firings.earlier if (m["device"], m.get("session")) == whose and "at_s" in m]
    return [
        Watch(rule, [message["at_s"] for message in earlier if message["rule"] == rule.name])
        for rule in rules
        if rule.applies_to(night.device)
    ]


def save_watches(night: NightInfo | None, watches: Sequence[Watch]) -> Message:
    return {"session": night and night.session, "watches": {watch.rule.name: watch.save() for watch in watches}}


def restore_watches(night: NightInfo, watches: Sequence[Watch], saved: Message) -> None:
    for watch in watches if night.session == saved["session"] else ():
        if watch.rule.name in saved["watches"]:
            watch.restore(saved["watches"][watch.rule.name])


def trigger_message(rule: Rule, device: str, night: NightInfo | None, now: float) -> Message:
    message: Message = {"device": device} | ({} if night is None else {"session": night.session})
    kind = "alarm" if rule.alarm else "cue"
    return message | {"rule": rule.name, "kind": kind, "time": iso_time(now), "id": uuid.uuid4().hex[:12]}


def stage_of(reading: Reading) -> Message:
    return {"reason": "stage", "at_s": reading.at_s, "stage": reading.stage.value, "confidence": reading.confidence}


class TriggerSink(Sink):
    """`announce` gets each `trigger` message, and `announce_alarms` each `alarm` message.

    With `stand_in`, an alarm rings even if no device ever shows up. Rules that need samples are left to `WaveSink`.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        firings: Firings,
        announce: Callable[[Message], None],
        announce_alarms: Callable[[Message], None],
        now: Callable[[], float] = time.time,
        *,
        stand_in: bool = True,
    ) -> None:
        self._rules = [rule for rule in rules if not rule.needs_samples]
        self._own = next((rule for rule in rules if rule.alarm and rule.name == OWN_ALARM), own_alarm())
        if self._own not in self._rules:
            self._rules.append(self._own)
        self._firings, self._now = firings, now
        self._announce, self._announce_alarms = announce, announce_alarms
        self.alarms = AlarmClock(self._rules, self._rang_earlier, now(), stand_in=stand_in)
        self._watches: dict[str, tuple[NightInfo, list[Watch]]] = {}

    def status(self, status: Status) -> None:
        if status.night is None:
            self.alarms.meet(status.device, None, self._now())
        else:
            self._watches_of(status.night)

    def update(self, update: Update) -> None:
        if readings := readings_of(update):
            self._read(update.night, readings)

    def nowcast(self, nowcast: Nowcast) -> None:
        self._read(nowcast.night, [reading_of(nowcast)])

    def tick(self) -> None:
        self._ring_overdue()
        self._announce_changes()

    def forget(self, device: str) -> None:
        self._watches.pop(device, None)
        self.alarms.part(device)

    @property
    def ringing(self) -> list[Alarm]:
        since = self._now() - RINGS_FOR_S
        return [alarm for alarm in self.alarms if (alarm.rang or 0) > since and not alarm.stopped]

    def set_alarm(self, device: str | None, opens: float, deadline: float) -> None:
        """Ring once, in light sleep from `opens` on or else at `deadline`, in place of the alarm of --alarm."""
        now = self._now()
        if not now < deadline <= now + _FARTHEST_S:
            raise StreamsleepError("that time has passed, or is over two days away. Check the clock and set it again.")
        if not 0 <= deadline - opens <= LONGEST_WINDOW_S:
            raise StreamsleepError("an alarm's window must last 6 hours at most. Put the earlier time first.")
        if device is not None:
            topic_level(device)
        self.alarms.set_by_hand(self._own, device, opens if opens < deadline else None, deadline, now)
        log.info('the alarm "%s" is set, and rings by %s', self._own.name, local_time(deadline))
        self.tick()

    def snooze(self, alarm_id: str) -> None:
        alarm, now = self._alarm(alarm_id), self._now()
        if alarm.rang is None:
            raise StreamsleepError("that alarm has not rung yet. Set it to a later time instead.")
        deadline = now + SNOOZE_S
        self.alarms.change(alarm, deadline=deadline, opens=None, set_at=now, snoozed=True, rang=None, stopped=False)
        log.info('the alarm "%s" is snoozed until %s', alarm.rule.name, local_time(deadline))
        self.tick()

    def cancel(self, alarm_id: str) -> None:
        """Stop an alarm that rings, or call off one that has not rung. A daily one is back the day after."""
        alarm = self.alarms.change(self._alarm(alarm_id), stopped=True)
        log.info('the alarm "%s" is %s', alarm.rule.name, "cancelled" if alarm.rang is None else "stopped")
        self.tick()

    def snapshot(self, device: str) -> Message:
        """All that another scorer needs to go on with a device, as JSON values."""
        watches = save_watches(*self._watches.get(device, (None, [])))
        return watches | {"alarms": [alarm.save() for alarm in self.alarms.all_of(device)]}

    def restore(self, device: str, night: NightInfo | None, snapshot: Message) -> None:
        self.alarms.restore(snapshot["alarms"])
        if night is not None:
            restore_watches(night, self._watches_of(night), snapshot)

    def release(self, device: str) -> None:
        """Drop a device and its alarms without a word, because another scorer has them now."""
        self._watches.pop(device, None)
        self.alarms.release(device)

    def _ring_overdue(self) -> None:
        for alarm in self.alarms.overdue(self._now()):
            self._ring(alarm, {"reason": "deadline"})

    def _announce_changes(self) -> None:
        changed, self.alarms.changed = self.alarms.changed, set()
        for device in sorted(changed):
            # A cancelled alarm is left out, since a page rings at any deadline that it knows of.
            shown = [alarm for alarm in self.alarms.all_of(device) if alarm.is_pending or alarm.rang is not None]
            self._announce_alarms({"device": device, "alarms": [alarm.describe() for alarm in shown]})

    def _alarm(self, alarm_id: str) -> Alarm:
        for alarm in self.alarms:
            if alarm.id == alarm_id:
                return alarm
        raise StreamsleepError("that alarm is over, or was changed meanwhile. Look at the page again.")

    def _rang_earlier(self, alarm_id: str) -> float | None:
        times = (message["time"] for message in self._firings.earlier if message["id"] == alarm_id)
        return next((datetime.fromisoformat(text).timestamp() for text in times), None)

    def _watches_of(self, night: NightInfo) -> list[Watch]:
        known, watches = self._watches.get(night.device, (None, []))
        if known is not night:
            if known is None or (known.session, known.start) != (night.session, night.start):
                watches = watches_for(self._rules, night, self._firings)
            self._watches[night.device] = night, watches
            self.alarms.meet(night.device, night, self._now())
        return watches

    def _read(self, night: NightInfo, readings: list[Reading]) -> None:
        # Of readings that come together, all but the last are history already.
        newest, now = readings[-1], self._now()
        for watch in self._watches_of(night):
            for reading in readings:
                watch.read(reading)
            rule = watch.rule
            if not rule.alarm:
                if watch.is_due(now):
                    watch.fire()
                    self._fire(rule, night.device, night, now, {"count": watch.count} | stage_of(newest))
            elif (alarm := self.alarms.of(rule, night.device)) is not None and alarm.is_pending:
                if alarm.opens is None:
                    continue
                if watch.is_due(now) if alarm.set_at is None else watch.holds and now >= alarm.opens:
                    self._ring(alarm, stage_of(newest))
                elif alarm.set_at is None and newest.at_s >= rule.before_s:  # A replay is there before the clock.
                    self._ring(alarm, {"reason": "deadline", "at_s": newest.at_s})

    def _ring(self, alarm: Alarm, why: Message) -> None:
        now = self._now()
        self.alarms.change(alarm, rang=now)
        self._fire(alarm.rule, alarm.device, alarm.night, now, {"id": alarm.id, "count": 1} | why)

    def _fire(self, rule: Rule, device: str, night: NightInfo | None, now: float, details: Message) -> None:
        message = trigger_message(rule, device, night, now) | details
        self._firings.write(message)
        self._announce(message)
