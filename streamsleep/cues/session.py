"""The rules of one session of one device, as they read its stages."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from streamsleep.cues.alarms import Alarm
from streamsleep.cues.cue import Cue
from streamsleep.cues.rules import Condition, Reading, short_id
from streamsleep.messages.cue_events import Trigger
from streamsleep.messages.events import Event, NightInfo
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.clock import Clock

_MINUTE_OF_SLEEP = re.compile("[123R]{2}")  # In a hypnogram. One epoch alone is often drowsy wake.


class SessionRules:
    """The conditions of one session. It fires their cues, and says when an alarm should ring early."""

    def __init__(
        self, night: NightInfo, conditions: Sequence[Condition], clock: Clock, emit: Callable[[Event], None]
    ) -> None:
        self.night, self.clock, self.emit = night, clock, emit
        self.conditions = conditions
        self.cues = [condition for condition in conditions if isinstance(condition, Cue)]
        self.hypnogram = ""
        self._for_alarms = {condition.rule.name: condition for condition in conditions if condition.rule.alarm}
        self._reading = Reading(0, Stage.UNS, 0)
        self._alarm_set_s = 0.0

    def read(self, reading: Reading, alarms: dict[str, Alarm], *, is_newest: bool) -> None:
        """Of readings that come together, all but the newest are history already, and fire nothing."""
        self._reading = reading
        for cue in self.cues:
            cue.read(reading)
            is_free = is_newest and cue.rule.on is None and reading.at_s >= cue.paused_until_s
            if is_free and cue.is_due(self.clock.time()):
                self.fire(cue, reading.at_s, None, reason="stage")
        for name, condition in self._for_alarms.items():
            condition.read(reading, counts=reading.stage is not Stage.W or self._has_slept(alarms.get(name)))

    def fire(self, cue: Cue, at_s: float, due: float | None, **details: Any) -> None:
        """The cue lands `at_s` into the session, and starts at the Unix time `due`, or at once."""
        cue.fire(at_s)
        details |= cue.present(due) | self._stage() | {"at_s": round(at_s, 3), "due": due, "count": cue.count}
        night, name, now = self.night, cue.rule.name, self.clock.time()
        details["id"] = short_id(*night.key, name, cue.count, now)
        self.emit(Trigger(device=night.device, session=night.session, rule=name, kind="cue", time=now, **details))

    def reason_to_ring(self, alarm: Alarm, now: float) -> dict[str, Any] | None:
        """Those fields of its trigger, if the newest reading makes the alarm ring."""
        rule, at_s, condition = alarm.rule, self._reading.at_s, self._for_alarms.get(alarm.rule.name)
        if condition is None or alarm.opens is None or not alarm.is_pending:
            return None
        # A nap's rule goes by the session's own seconds, which in a replay run ahead of the clock.
        is_open = (alarm.is_nap or now >= alarm.opens) and (alarm.set_at is not None or rule.is_open(at_s, now))
        if is_open and condition.holds:
            return {"reason": "stage", "at_s": at_s} | self._stage()
        return {"reason": "deadline", "at_s": at_s} if alarm.is_nap and at_s >= rule.before_s else None

    def alarm_was_set(self, name: str) -> None:
        """Whoever sets an alarm is awake, so no stage from before counts for it."""
        self._alarm_set_s = self._reading.at_s
        if name in self._for_alarms:
            self._for_alarms[name].end_hold()

    def _has_slept(self, alarm: Alarm | None) -> bool:
        """In this session, and since a person set the alarm, if one did."""
        if alarm is None:
            return False
        since_s = 0.0 if alarm.set_at is None else max(self._alarm_set_s, alarm.set_at - self.night.start)
        return _MINUTE_OF_SLEEP.search(self.hypnogram, math.ceil(since_s / EPOCH_S)) is not None

    def _stage(self) -> dict[str, Any]:
        return {"stage": self._reading.stage, "confidence": self._reading.confidence}
