"""The rules of one session of one device, as they read its stages."""

import math
import re
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from streamsleep.cues.alarms import Alarm
from streamsleep.cues.cue import BY_HAND, Cue
from streamsleep.cues.rules import Condition, Reading, short_id
from streamsleep.errors import StreamsleepError
from streamsleep.messages.cue_events import Action, Marker, Trigger
from streamsleep.messages.events import Event, NightInfo, Samples
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.clock import Clock

_MINUTE_OF_SLEEP = re.compile("[123R]{2}")  # In a hypnogram. One epoch alone is often drowsy wake.
_GAP_S = 0.4  # Between two sounds. Any shorter, and two rules could cue one wave.
_REMEMBERED_CUES = 256  # Until the player has said which never sounded.


class SessionRules:
    """The conditions of one session. It fires their cues, and says when an alarm should ring early."""

    def __init__(
        self,
        night: NightInfo,
        conditions: Sequence[Condition],
        clock: Clock,
        emit: Callable[[Event], None],
        paused: Collection[str],
        participant: str | None,
    ) -> None:
        self.paused, self._participant = paused, participant
        self.has_signal, self.has_ended = True, False
        self.is_live = self.is_late = False
        self._newest: Samples | None = None
        self._played: deque[tuple[Cue, Trigger]] | None = None
        self.night, self.clock, self.emit = night, clock, emit
        self.conditions = conditions
        self.cues = [condition for condition in conditions if isinstance(condition, Cue)]
        self.hypnogram = ""
        self._for_alarms = {condition.rule.name: condition for condition in conditions if condition.rule.alarm}
        self.reading = Reading(0, Stage.UNS, 0)
        self._alarm_set_s = 0.0

    @property
    def now_s(self) -> float:
        """The place in the EEG of the present moment. It goes by the samples, so it is right in a fast replay too."""
        now, newest = self.clock.time(), self._newest
        if newest is None:
            return max(self.reading.at_s, now - self.night.start - self.night.drifts[-1][1])
        return newest.chunk.end / newest.chunk.rate_hz + newest.late_s + max(0.0, now - newest.arrived)

    def hear(self, samples: Samples) -> None:
        if self._newest is None or samples.chunk.end > self._newest.chunk.end:  # A late packet only fills a hole.
            self._newest, self.has_signal = samples, True
        self.is_live |= samples.late_s > 0

    def in_turn(self) -> list[Cue]:
        """The cues that are not paused. The one that has waited longest comes first, so that none is crowded out."""
        return sorted((cue for cue in self.cues if cue.rule.name not in self.paused), key=lambda cue: cue.last_fired_s)

    def is_quiet_for(self, cue: Cue, at_s: float) -> bool:
        """One sound plays at a time. A sham cue takes up its time like a real one."""
        return cue.rule.sound is None or all(at_s >= other.sounds_until_s + _GAP_S for other in self.cues)

    def read(self, reading: Reading, alarms: dict[str, Alarm], *, is_newest: bool) -> None:
        """Of readings that come together, all but the newest are history already, and fire nothing."""
        self.reading = reading
        for cue in self.cues:
            cue.read(reading)
        for cue in self.in_turn() if is_newest else ():
            if cue.rule.on is None and reading.at_s >= cue.backoff_until_s and cue.is_due(self.clock.time()):
                at_s = reading.at_s
                if cue.rule.sound is not None:  # An average of the EEG needs the moment at which it is heard.
                    at_s = (max(at_s, self.now_s) if self.is_live else at_s) + cue.notice_s + cue.rule.latency_s
                if self.is_quiet_for(cue, at_s):
                    self.fire(cue, at_s, None, reason="stage")
                    cue.last_fired_s = reading.at_s  # A cooldown of 30 s must end with the next epoch.
        for name, condition in self._for_alarms.items():
            condition.read(reading, counts=reading.stage is not Stage.W or self._has_slept(alarms.get(name)))

    def fire(self, cue: Cue, at_s: float, due: float | None, **details: Any) -> None:
        """The cue lands `at_s` into the session, and starts at the Unix time `due`, or at once."""
        for other in self.cues if cue.rule.sound is not None and not self.is_live else ():
            other.hush(at_s)  # In a fast replay, its time in the EEG is over before the sound is.
        cue.fire(at_s)
        name, now = cue.rule.name, self.clock.time()
        details["id"] = short_id(*self.night.key, name, cue.count, now)
        details |= cue.present(details["id"], due) | {"at_s": round(at_s, 3), "due": due, "count": cue.count}
        details |= {} if self.reading.stage is Stage.UNS else self._stage()
        cue.last = Trigger(rule=name, kind="cue", time=now, **self._whose(), **details)
        if cue.last.played:
            self._played = self._played or deque(maxlen=_REMEMBERED_CUES)
            self._played.append((cue, cue.last))
        self.emit(cue.last)

    def fire_by_hand(self, cue: Cue) -> None:
        """The rule's next cue, whatever the stage. In a sham block it is sham."""
        if not self.is_quiet_for(cue, at_s := self.now_s + cue.notice_s + cue.rule.latency_s):
            raise StreamsleepError("a cue is still playing. Try again when it has ended.")
        self.fire(cue, at_s, None, reason=BY_HAND)

    def note_dropped(self, trigger_ids: Collection[object]) -> None:
        """Those cues were told as played, and never sounded."""
        for cue, trigger in self._played or ():
            if trigger.id in trigger_ids:
                cue.take_back(trigger)
                cue.last = replace(trigger, played=False) if cue.last is trigger else cue.last
                about: dict[str, Any] = {"id": short_id("dropped", trigger.id), "cue": trigger.id, "rule": trigger.rule}
                about |= {"time": self.clock.time(), "at_s": trigger.at_s}
                self.emit(Marker(action=Action.CUE_DROPPED, **self._whose(), **about))

    def reason_to_ring(self, alarm: Alarm, now: float) -> dict[str, Any] | None:
        """Those fields of its trigger, if the newest reading makes the alarm ring."""
        rule, at_s, condition = alarm.rule, self.reading.at_s, self._for_alarms.get(alarm.rule.name)
        if condition is None or alarm.opens is None or not alarm.is_pending:
            return None
        # A nap's rule goes by the session's own seconds, which in a replay run ahead of the clock.
        is_open = (alarm.is_nap or now >= alarm.opens) and (alarm.set_at is not None or rule.is_open(at_s, now))
        if is_open and condition.holds:
            return {"reason": "stage", "at_s": at_s} | self._stage()
        return {"reason": "deadline", "at_s": at_s} if alarm.is_nap and at_s >= rule.before_s else None

    def alarm_was_set(self, name: str) -> None:
        """Whoever sets an alarm is awake, so no stage from before counts for it."""
        self._alarm_set_s = self.reading.at_s
        if name in self._for_alarms:
            self._for_alarms[name].end_hold()

    def _has_slept(self, alarm: Alarm | None) -> bool:
        """In this session, and since a person set the alarm, if one did."""
        if alarm is None:
            return False
        since_s = 0.0 if alarm.set_at is None else max(self._alarm_set_s, alarm.set_at - self.night.start)
        return _MINUTE_OF_SLEEP.search(self.hypnogram, math.ceil(since_s / EPOCH_S)) is not None

    def _whose(self) -> dict[str, Any]:
        return {"device": self.night.device, "session": self.night.session, "participant": self._participant}

    def _stage(self) -> dict[str, Any]:
        return {"stage": self.reading.stage, "confidence": self.reading.confidence}
