"""The alarms that are set. They hang on the wall clock, so they outlive any session and need no signal."""

import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamsleep.cues.rules import Rule, next_time
from streamsleep.messages.news import NightInfo, iso_time

log = logging.getLogger(__name__)

NO_DEVICE = "scorer"  # Holds an alarm while no device is known.
_KEPT_S = 600.0  # After its deadline, for a page that was away.
_TOO_LATE_S = 3600.0


@dataclass
class Alarm:
    rule: Rule
    device: str
    deadline: float
    night: NightInfo | None = None
    rang: str | None = None

    @property
    def id(self) -> str:
        return hashlib.sha256(repr((self.rule.name, self.device, round(self.deadline))).encode()).hexdigest()[:12]


class AlarmClock:
    """`rang` has the time of each alarm, by id, that rang in an earlier run."""

    def __init__(self, rules: Sequence[Rule], rang: Mapping[str, str], now: float) -> None:
        self._rules, self._rang = [rule for rule in rules if rule.alarm], rang
        self._alarms: dict[tuple[str, str], Alarm] = {}
        self._present: set[str] = set()
        self._changed: set[str] = set()
        for rule in self._rules:
            self._set(rule, rule.device or NO_DEVICE, now)

    def __iter__(self) -> Iterator[Alarm]:
        return iter(list(self._alarms.values()))

    def of(self, rule: Rule, device: str) -> Alarm | None:
        return self._alarms.get((rule.name, device))

    def meet(self, device: str, night: NightInfo | None, now: float) -> None:
        """A device is expected, or with `night` has begun a session."""
        self._present.add(device)
        for rule in (rule for rule in self._rules if rule.applies_to(device)):
            alarm, stand_in = self.of(rule, device), self.of(rule, rule.device or NO_DEVICE)
            if alarm is None:
                alarm = self._set(rule, device, now)
                if stand_in is not None and stand_in.device not in self._present:
                    self._remove(stand_in)
                    if stand_in.rang is None and rule.closes is not None:
                        alarm.deadline = stand_in.deadline  # It may have passed a moment ago.
            # A band that restarts in the night must not push a deadline back.
            if night is not None and rule.closes is None and (alarm.night is None or alarm.rang is not None):
                alarm = self._set(rule, device, night.start)
            alarm.night = night or alarm.night

    def part(self, device: str) -> None:
        self._present.discard(device)

    def ring(self, alarm: Alarm, now: float) -> None:
        alarm.rang = iso_time(now)
        self._changed.add(alarm.device)

    def overdue(self, now: float) -> list[Alarm]:
        """The alarms to ring now. Daily ones that are over are set for the next day."""
        due = []
        for alarm in self:
            late_s = now - alarm.deadline
            if alarm.rang is None and 0 <= late_s <= _TOO_LATE_S:
                due.append(alarm)
            elif late_s > _KEPT_S and (alarm.rang is None or alarm.rule.closes or alarm.device not in self._present):
                self._retire(alarm, now)
        return due

    def news(self) -> list[dict[str, Any]]:
        """An `alarm` message for each device whose alarms have changed."""
        changed, self._changed = self._changed, set()
        return [{"device": device, "alarms": self._describe(device)} for device in sorted(changed)]

    def _describe(self, device: str) -> list[dict[str, Any]]:
        alarms = filter(None, (self.of(rule, device) for rule in self._rules))
        return [{"id": a.id, "rule": a.rule.name, "deadline": iso_time(a.deadline), "rang": a.rang} for a in alarms]

    def _retire(self, alarm: Alarm, now: float) -> None:
        rule = alarm.rule
        if alarm.rang is None:
            log.warning('the alarm "%s" was due over an hour ago, while this machine slept', rule.name)
        self._remove(alarm)
        if rule.closes is not None:
            if alarm.device in self._present:
                self._set(rule, alarm.device, now).night = alarm.night
            elif not any(other.rule is rule for other in self):
                self._set(rule, rule.device or NO_DEVICE, now)

    def _set(self, rule: Rule, device: str, start: float) -> Alarm:
        deadline = start + rule.before_s if rule.closes is None else next_time(rule.closes, start)
        alarm = self._alarms[rule.name, device] = Alarm(rule, device, deadline)
        alarm.rang = self._rang.get(alarm.id)
        self._changed.add(device)
        return alarm

    def _remove(self, alarm: Alarm) -> None:
        del self._alarms[alarm.rule.name, alarm.device]
        self._changed.add(alarm.device)
