"""The alarms that are set. They hang on the wall clock, so they outlive any session and need no signal."""

import hashlib
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from streamsleep.cues.rules import Rule
from streamsleep.cues.times import LONGEST_WINDOW_S, local_time, next_time
from streamsleep.messages.news import NightInfo, iso_time

log = logging.getLogger(__name__)

NO_DEVICE = "scorer"  # Holds an alarm while no device is known.
_KEPT_S = 600.0  # After its deadline, for a page that was away.
TOO_LATE_S = 3600.0


@dataclass
class Alarm:
    """Times are Unix times. One that a person set or snoozed has `set_at`, and a window of its own from `opens`."""

    rule: Rule
    device: str
    deadline: float
    night: NightInfo | None = None
    rang: float | None = None
    stopped: bool = False
    set_at: float | None = None
    opens: float | None = None
    snoozed: bool = False
    session: str | None = None  # The last one that it was set for.

    @property
    def id(self) -> str:
        identity = (self.rule.name, self.device, round(self.deadline), *filter(None, [self.set_at]))
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:12]

    @property
    def is_pending(self) -> bool:
        return self.rang is None and not self.stopped

    def save(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "night"}
        return state | {"rule": _signature(self.rule)}

    def describe(self) -> dict[str, Any]:
        opens, rang = (None if moment is None else iso_time(moment) for moment in (self.opens, self.rang))
        described = {"id": self.id, "rule": self.rule.name, "deadline": iso_time(self.deadline), "rang": rang}
        return described | {"opens": opens, "snoozed": self.snoozed, "stopped": self.stopped}


def _signature(rule: Rule) -> str:
    """A saved alarm is void once its rule has another window."""
    return f"{rule.name} {rule.opens} {rule.closes} {rule.before_s:g}"


class AlarmClock:
    """`rang_earlier` gives the time at which the alarm with an id rang in an earlier run, if it did."""

    def __init__(
        self, rules: Sequence[Rule], rang_earlier: Callable[[str], float | None], now: float, *, stand_in: bool
    ) -> None:
        self._rules, self._rang_earlier, self._stand_in = [rule for rule in rules if rule.alarm], rang_earlier, stand_in
        self._alarms: dict[tuple[str, str], Alarm] = {}
        self._present: dict[str, NightInfo | None] = {}
        self.changed: set[str] = set()  # The devices whose alarms must be announced again.
        for rule in self._rules:
            if rule.device or stand_in:
                self._set(rule, rule.device or NO_DEVICE, now)

    def __iter__(self) -> Iterator[Alarm]:
        return iter(list(self._alarms.values()))

    def of(self, rule: Rule, device: str) -> Alarm | None:
        return self._alarms.get((rule.name, device))

    def all_of(self, device: str) -> list[Alarm]:
        return list(filter(None, (self.of(rule, device) for rule in self._rules)))

    def meet(self, device: str, night: NightInfo | None, now: float) -> None:
        """A device is expected, or with `night` has begun a session."""
        self._present[device] = night or self._present.get(device)
        for rule in (rule for rule in self._rules if rule.applies_to(device)):
            alarm, stand_in = self.of(rule, device), self._stand_in_of(rule)
            if alarm is None and stand_in is not None:
                self._remove(stand_in)
                # Its deadline may have passed a moment ago.
                if stand_in.rang is None and (rule.closes is not None or stand_in.set_at is not None):
                    alarm = self._put(replace(stand_in, device=device))
            alarm = alarm or self._set(rule, device, now)
            if alarm is not None and night is not None:
                # A band that restarts in the night must not push a deadline back.
                is_first = alarm.session is None and alarm.is_pending and alarm.set_at is None
                is_another = alarm.session not in (None, night.session) and not alarm.is_pending
                if rule.closes is None and (is_first or is_another):
                    alarm = self._set(rule, device, night.start) or alarm
                alarm.night, alarm.session = night, night.session

    def part(self, device: str) -> None:
        self._present.pop(device, None)

    def release(self, device: str) -> None:
        """Another scorer has the device's alarms now."""
        for alarm in self.all_of(device):
            self._remove(alarm)
        self._present.pop(device, None)
        self.changed.discard(device)

    def set_by_hand(self, rule: Rule, device: str | None, opens: float | None, deadline: float, now: float) -> None:
        """For one device, or for all that are known."""
        if (stand_in := self._stand_in_of(rule)) is not None:
            self._remove(stand_in)
        known = self._present.keys() | {alarm.device for alarm in self if alarm.rule is rule}
        for name in [device] if device not in (None, NO_DEVICE) else known or [NO_DEVICE]:
            night = self._present.get(name)
            session = None if night is None else night.session
            self._put(Alarm(rule, name, deadline, night, set_at=now, opens=opens, session=session))

    def change(self, alarm: Alarm, **changes: Any) -> Alarm:
        self._alarms[alarm.rule.name, alarm.device] = changed = replace(alarm, **changes)
        self.changed.add(alarm.device)
        return changed

    def restore(self, saved: Iterable[dict[str, Any]]) -> None:
        rules = {_signature(rule): rule for rule in self._rules}
        for state in saved:
            if (rule := rules.get(state["rule"])) is not None:
                if (stand_in := self._stand_in_of(rule)) is not None:
                    self._remove(stand_in)
                self._put(replace(Alarm(**state), rule=rule))

    def overdue(self, now: float) -> list[Alarm]:
        """The alarms to ring now. Daily ones that are over are set for the next day."""
        due = []
        for alarm in [alarm for alarm in self._alarms.values() if now >= alarm.deadline]:
            # A nap's alarm stays, so that it is not set again within the same session.
            is_nap = alarm.rule.before_s < math.inf and alarm.device in self._present
            if alarm.is_pending and now - alarm.deadline <= TOO_LATE_S:
                due.append(alarm)
            elif now - max(alarm.deadline, alarm.rang or 0) > _KEPT_S and (alarm.is_pending or not is_nap):
                self._retire(alarm, now)
        return due

    def _stand_in_of(self, rule: Rule) -> Alarm | None:
        device = rule.device or NO_DEVICE
        return None if device in self._present else self.of(rule, device)

    def _retire(self, alarm: Alarm, now: float) -> None:
        rule = alarm.rule
        if alarm.is_pending:
            log.warning('the alarm "%s" was due at %s, while this machine slept', rule.name, local_time(alarm.deadline))
        self._remove(alarm)
        if rule.closes is not None:
            # One that was moved to an earlier hour has taken the place of that morning's.
            after = now if alarm.set_at is None else max(now, alarm.deadline + LONGEST_WINDOW_S)
            if alarm.device in self._present:
                self._set(rule, alarm.device, after, alarm.night)
            elif (rule.device or self._stand_in) and not any(other.rule is rule for other in self):
                self._set(rule, rule.device or NO_DEVICE, after)

    def _set(self, rule: Rule, device: str, start: float, night: NightInfo | None = None) -> Alarm | None:
        if rule.closes is not None:
            deadline = next_time(rule.closes, start)
            opens = None if rule.opens is None else next_time(rule.opens, deadline - 86_400)
        elif rule.before_s < math.inf:
            deadline, opens = start + rule.before_s, start + rule.after_s
        else:
            return None
        return self._put(Alarm(rule, device, deadline, night, opens=opens))

    def _put(self, alarm: Alarm) -> Alarm:
        if alarm.rang is None and (rang := self._rang_earlier(alarm.id)) is not None:
            return self.change(alarm, rang=rang, stopped=True)
        return self.change(alarm)

    def _remove(self, alarm: Alarm) -> None:
        del self._alarms[alarm.rule.name, alarm.device]
        self.changed.add(alarm.device)
