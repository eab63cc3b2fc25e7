"""The alarms that are set. They hang on the wall clock, so they outlive any session and need no signal."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from streamsleep.cues.rules import Rule, own_alarm, short_id
from streamsleep.cues.times import LONGEST_WINDOW_S, local_time, next_window
from streamsleep.messages.cue_events import AlarmStatus
from streamsleep.messages.events import NightInfo
from streamsleep.messages.payloads import Json
from streamsleep.messages.topics import topic_level

log = logging.getLogger(__name__)

NO_DEVICE = "scorer"  # Holds an alarm while no device is known.
TOO_LATE_S = 3600.0
_KEPT_S = 600.0  # After its deadline, for a page that was away.


@dataclass(frozen=True)
class Alarm:
    """One ringing of a rule for a device, in Unix times. One that a person set or snoozed has `set_at`."""

    rule: Rule
    device: str
    deadline: float
    rang: float | None = None
    stopped: bool = False
    set_at: float | None = None
    opens: float | None = None
    snoozed: bool = False
    session: str | None = None  # The last one that it was set for.

    @property
    def id(self) -> str:
        return short_id(self.rule.name, self.device, round(self.deadline), *filter(None, [self.set_at]))

    @property
    def is_pending(self) -> bool:
        return self.rang is None and not self.stopped

    @property
    def is_nap(self) -> bool:
        """Whether its window counts from the start of a session."""
        return self.set_at is None and self.rule.closes is None

    def status(self) -> AlarmStatus:
        return AlarmStatus(self.id, self.rule.name, self.deadline, self.rang, self.opens, self.snoozed, self.stopped)

    def describe(self, now: float) -> str:
        name, due, daily = f'the alarm "{self.rule.name}"', local_time(self.deadline), self.rule.closes
        if self.stopped:
            return f"{name} is stopped" if self.rang else f"{name} is cancelled for {due}"
        if self.snoozed or self.set_at is None:
            return f"{name} {'is snoozed until' if self.snoozed else 'rings by'} {due}"
        replaces = daily is not None and next_window(None, daily, now)[1] <= self.deadline + LONGEST_WINDOW_S
        instead = f", and not at {daily:%H:%M}" if replaces else ""
        return f"{name} rings by {due}, as set on the page{instead}. Change it there, or start with --alarm off."

    def save(self) -> Json:
        return vars(self) | {"rule": _signature(self.rule)}

    @classmethod
    def load(cls, saved: Json, rules: Sequence[Rule]) -> tuple[Self, bool]:
        """The alarm, and whether it still stands: its rule has the same window, or a person set it and waits."""
        name = saved["rule"].rsplit(" ", 3)[0]
        rule = next((rule for rule in rules if rule.name == name), replace(own_alarm(), name=name))
        alarm = replace(cls(**saved), rule=rule)
        topic_level(alarm.device)  # These raise at a damaged value now, and not in the morning.
        for moment in (alarm.deadline, alarm.rang or 0, alarm.set_at or 0, alarm.opens or 0):
            local_time(moment)
        return alarm, saved["rule"] == _signature(rule) or (alarm.set_at is not None and alarm.is_pending)


def _signature(rule: Rule) -> str:
    return f"{rule.name} {rule.opens} {rule.closes} {rule.before_s:g}"


class AlarmSchedule:
    """The alarms of all devices. `rang_earlier` has the times at which alarms rang in earlier runs, by their ids.

    With `stand_in`, a rule's alarm is set before any device is known, and passes to the first that comes.
    """

    def __init__(self, rules: Sequence[Rule], rang_earlier: Mapping[str, float], now: float, *, stand_in: bool) -> None:
        self.rules, self._rang_earlier, self._stand_in = [rule for rule in rules if rule.alarm], rang_earlier, stand_in
        self.changed: set[str] = set()  # The devices whose alarms must be announced again.
        self._alarms: dict[str, dict[str, Alarm]] = {}
        self._sessions: dict[str, str | None] = {}  # Of the devices that are there or expected.
        self._next_check = math.inf
        for rule in self.rules:
            if rule.device or stand_in:
                self._schedule(rule, rule.device or NO_DEVICE, now)

    def __iter__(self) -> Iterator[Alarm]:
        return iter([alarm for alarms in self._alarms.values() for alarm in alarms.values()])

    def of(self, device: str) -> dict[str, Alarm]:
        """By their rules' names."""
        return dict(self._alarms.get(device, {}))

    def put(self, alarm: Alarm) -> None:
        """In place of the alarm that its rule has for its device."""
        if alarm.rang is None and (rang := self._rang_earlier.get(alarm.id)) is not None:
            alarm = replace(alarm, rang=rang, stopped=True)
        self._alarms.setdefault(alarm.device, {})[alarm.rule.name] = alarm
        self._next_check = min(self._next_check, alarm.deadline)
        self.changed.add(alarm.device)

    def take_over(self, alarm: Alarm) -> None:
        """Like `put`, and also in place of its rule's stand-in."""
        if (stand_in := self._stand_in_of(alarm.rule)) is not None:
            self._remove(stand_in)
        self.put(alarm)

    def add_device(self, device: str, night: NightInfo | None, now: float) -> None:
        """A device is expected, or with `night` has begun a session."""
        self._sessions[device] = self._sessions.get(device) if night is None else night.session
        for rule in (rule for rule in self.rules if rule.applies_to(device) and rule.name not in self.of(device)):
            # The stand-in's deadline may have passed a moment ago, so it is not worked out anew.
            if (stand_in := self._stand_in_of(rule)) is not None and stand_in.is_nap:
                self._remove(stand_in)
            elif stand_in is not None:
                self.take_over(replace(stand_in, device=device))
                continue
            self._schedule(rule, device, night.start if night and rule.closes is None else now)
        if night is not None:
            for alarm in self.of(device).values():
                self._join_session(alarm, night)

    def remove_device(self, device: str) -> None:
        """Its alarms stay until they have rung."""
        self._sessions.pop(device, None)
        self._next_check = min([self._next_check, *(alarm.deadline for alarm in self.of(device).values())])

    def release(self, device: str) -> None:
        """Another scorer has the device's alarms now."""
        self._alarms.pop(device, None)
        self._sessions.pop(device, None)
        self.changed.discard(device)

    def set_by_hand(self, alarm: Alarm) -> set[str]:
        """For its device, or with NO_DEVICE for all that are known. Returns those."""
        known = self._sessions.keys() | {other.device for other in self if other.rule.name == alarm.rule.name}
        devices = {alarm.device} if alarm.device != NO_DEVICE else known - {NO_DEVICE} or {NO_DEVICE}
        for device in sorted(devices):
            self.take_over(replace(alarm, device=device, session=self._sessions.get(device)))
        return devices

    def overdue(self, now: float) -> list[Alarm]:
        """The alarms to ring now. Daily ones that are over are set for the next day."""
        if now < self._next_check:
            return []
        due, self._next_check = [], math.inf
        for alarm in self:
            ends = alarm.deadline if now < alarm.deadline else max(alarm.deadline, alarm.rang or 0) + _KEPT_S
            if alarm.is_pending and 0 <= now - alarm.deadline <= TOO_LATE_S:
                due.append(alarm)
            elif now <= ends:
                self._next_check = min(self._next_check, ends)
            # A nap's alarm stays, so that it is not set again within the same session.
            elif alarm.is_pending or not (alarm.rule.before_s < math.inf and alarm.device in self._sessions):
                self._retire(alarm, now)
        return due

    def _stand_in_of(self, rule: Rule) -> Alarm | None:
        """One that has rung stays where it is, so that a band that connects does not silence it."""
        device = rule.device or NO_DEVICE
        alarm = None if device in self._sessions else self.of(device).get(rule.name)
        return alarm if alarm is not None and alarm.rang is None else None

    def _join_session(self, alarm: Alarm, night: NightInfo) -> None:
        # A nap counts from its first session. A band that restarts meanwhile must not push the deadline back.
        is_first = alarm.session is None and alarm.is_pending and alarm.set_at is None
        is_another = alarm.session not in (None, night.session) and not alarm.is_pending
        if alarm.rule.before_s < math.inf and (is_first or is_another):
            self._schedule(alarm.rule, alarm.device, night.start)
        elif alarm.session != night.session:
            self.put(replace(alarm, session=night.session))

    def _retire(self, alarm: Alarm, now: float) -> None:
        rule = alarm.rule
        if alarm.is_pending:
            log.warning('the alarm "%s" was due at %s, while this machine slept', rule.name, local_time(alarm.deadline))
        self._remove(alarm)
        if rule.closes is not None:
            # One that was moved to an earlier hour has taken the place of that morning's.
            after = now if alarm.set_at is None else max(now, alarm.deadline + LONGEST_WINDOW_S)
            if alarm.device in self._sessions:
                self._schedule(rule, alarm.device, after)
            elif (rule.device or self._stand_in) and not any(other.rule is rule for other in self):
                self._schedule(rule, rule.device or NO_DEVICE, after)

    def _schedule(self, rule: Rule, device: str, start: float) -> None:
        """Set the rule's next alarm from `start` on, if it has times of its own."""
        if rule.closes is not None:
            opens, deadline = next_window(rule.opens, rule.closes, start)
        else:
            opens, deadline = start + rule.after_s, start + rule.before_s
        if deadline < math.inf:
            session = self._sessions.get(device)
            self.put(Alarm(rule, device, deadline, opens=opens if opens < deadline else None, session=session))

    def _remove(self, alarm: Alarm) -> None:
        del self._alarms[alarm.device][alarm.rule.name]
        if not self._alarms[alarm.device]:
            del self._alarms[alarm.device]
        self.changed.add(alarm.device)
