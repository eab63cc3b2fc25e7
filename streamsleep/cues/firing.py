"""Runs the rules over the labels, and announces those that fire."""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from streamsleep.cues.alarms import Alarm, AlarmClock
from streamsleep.cues.rules import Reading, Rule, Watch
from streamsleep.messages.news import NightInfo, Nowcast, Sink, Status, Update, iso_time
from streamsleep.stages import EPOCH_S
from streamsleep.store.firings import FiringLog

log = logging.getLogger(__name__)

Message = dict[str, Any]


class TriggerSink(Sink):
    """`announce` gets each `trigger` message, and `announce_alarms` each `alarm` message."""

    def __init__(
        self,
        rules: Sequence[Rule],
        firings: FiringLog,
        announce: Callable[[Message], None],
        announce_alarms: Callable[[Message], None],
        now: Callable[[], float] = time.time,
    ) -> None:
        self._rules, self._firings, self._now = rules, firings, now
        self._announce, self._announce_alarms = announce, announce_alarms
        self._alarms = AlarmClock(rules, {message["id"]: message["time"] for message in firings.earlier}, now())
        self._watches: dict[str, tuple[NightInfo, list[Watch]]] = {}
        for alarm in self._alarms:
            log.info('the alarm "%s" rings by %s', alarm.rule.name, _clock(alarm.deadline))

    def status(self, status: Status) -> None:
        if status.night is None:
            self._alarms.meet(status.device, None, self._now())
        else:
            self._watches_of(status.night)

    def update(self, update: Update) -> None:
        readings = [
            Reading(label.onset_s + EPOCH_S, label.stage, label.confidence, update.late_s)
            for label in update.labels
            if label.status == "provisional"
        ]
        if readings:
            self._read(update.night, readings)

    def nowcast(self, nowcast: Nowcast) -> None:
        self._read(nowcast.night, [Reading(nowcast.end_s, nowcast.stage, nowcast.confidence, nowcast.late_s)])

    def tick(self) -> None:
        for alarm in self._alarms.overdue(self._now()):
            self._ring(alarm, {"reason": "deadline"})
        for message in self._alarms.news():
            self._announce_alarms(message)

    def forget(self, device: str) -> None:
        self._watches.pop(device, None)
        self._alarms.part(device)

    def close(self) -> None:
        for name, clock in {(alarm.rule.name, _clock(alarm.deadline)) for alarm in self._alarms if not alarm.rang}:
            log.warning('the alarm "%s" is not due until %s; only a page that stays open will ring it', name, clock)

    def _watches_of(self, night: NightInfo) -> list[Watch]:
        known, watches = self._watches.get(night.device, (None, []))
        if known is not night:
            whose = night.device, night.session
            earlier = [m for m in self._firings.earlier if (m["device"], m.get("session")) == whose and "at_s" in m]
            watches = [
                Watch(rule, [message["at_s"] for message in earlier if message["rule"] == rule.name])
                for rule in self._rules
                if rule.applies_to(night.device)
            ]
            self._watches[night.device] = night, watches
            self._alarms.meet(night.device, night, self._now())
        return watches

    def _read(self, night: NightInfo, readings: list[Reading]) -> None:
        # Of readings that come together, all but the last are history already.
        newest = readings[-1]
        why = {"reason": "stage", "at_s": newest.at_s, "stage": newest.stage.value, "confidence": newest.confidence}
        for watch in self._watches_of(night):
            for reading in readings:
                watch.read(reading)
            rule, due = watch.rule, watch.is_due(self._now())
            if not rule.alarm:
                if due:
                    watch.fire()
                    self._fire(rule, night.device, night, {"id": uuid.uuid4().hex[:12], "count": watch.count} | why)
            elif (alarm := self._alarms.of(rule, night.device)) is not None and alarm.rang is None:
                if due:
                    self._ring(alarm, why)
                elif newest.at_s >= rule.before_s:  # A replay gets there before the wall clock.
                    self._ring(alarm, {"reason": "deadline", "at_s": newest.at_s})

    def _ring(self, alarm: Alarm, why: Message) -> None:
        self._alarms.ring(alarm, self._now())
        self._fire(alarm.rule, alarm.device, alarm.night, {"id": alarm.id, "count": 1} | why)
        log.info('the alarm "%s" rings for "%s"', alarm.rule.name, alarm.device)

    def _fire(self, rule: Rule, device: str, night: NightInfo | None, details: Message) -> None:
        message: Message = {"device": device} | ({} if night is None else {"session": night.session})
        message |= {"rule": rule.name, "kind": "alarm" if rule.alarm else "cue", "time": iso_time(self._now())}
        self._firings.write(message | details)
        self._announce(message | details)


def _clock(unix_s: float) -> str:
    return time.strftime("%a %H:%M", time.localtime(unix_s))
