"""The rule engine: stage rules, wave rules and alarms, over the events of all devices."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from streamsleep.cues.alarms import NO_DEVICE, Alarm, AlarmSchedule
from streamsleep.cues.controls import Controls
from streamsleep.cues.cue import Cue
from streamsleep.cues.history import History
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import OWN_ALARM, Condition, Reading, Rule, own_alarm
from streamsleep.cues.saved_alarms import restore_alarms, save_alarms
from streamsleep.cues.session import SessionRules
from streamsleep.cues.times import LONGEST_WINDOW_S, local_time
from streamsleep.errors import StreamsleepError
from streamsleep.messages import events
from streamsleep.messages.commands import CancelAlarm, Command, CommandLog, Control, SetAlarm, SnoozeAlarm
from streamsleep.messages.cue_events import AlarmsChanged, Marker, SavedRules, Trigger
from streamsleep.messages.events import Event, NightInfo, Sink, State
from streamsleep.messages.payloads import Json
from streamsleep.messages.topics import topic_level
from streamsleep.stages import EPOCH_S
from streamsleep.stream.clock import Clock

if TYPE_CHECKING:
    from streamsleep.cues.audio.player import Player
    from streamsleep.cues.waves import WaveTracker

log = logging.getLogger(__name__)

SNOOZE_S = 9 * 60
RINGS_FOR_S = 5 * 60
_FARTHEST_S = 2 * 86_400
_CLOCKS_APART_S = 5.0  # A page rings by its own clock, so it may be answered just before we ring.


class RuleEngine(Sink):
    """Fires cues and rings alarms. It does no I/O itself, and gives all that happens to `emit`.

    `earlier` are the stored triggers of former runs, so that none is repeated, and `saved` is their last SavedRules.
    With `stand_in`, an alarm rings even if no device ever shows up.
    """

    def __init__(
        self,
        options: CueOptions,
        clock: Clock,
        emit: Callable[[Event], None],
        *,
        earlier: Sequence[Trigger | Marker] = (),
        saved: Json | None = None,
        player: "Player | None" = None,
        stand_in: bool = True,
    ) -> None:
        self.options, self._clock, self._emit, self.player = options, clock, emit, player
        self._own = next((rule for rule in options.rules if rule.alarm and rule.name == OWN_ALARM), own_alarm())
        self._rules = [rule for rule in options.rules if rule is not self._own] + [self._own]
        self._wave_rules = [rule for rule in self._rules if rule.needs_samples]
        self._sessions: dict[str, SessionRules] = {}
        self._waves: dict[str, WaveTracker] = {}
        self._commands = CommandLog()
        self._rings_on: tuple[str, ...] = ()
        self._history = History(earlier, options.participant)
        self.controls = Controls(options, clock, emit, earlier)
        self._expected: dict[str, None] = {}  # Devices that have had no session yet.
        self._has_sounds = any(rule.sound is not None for rule in options.rules)
        rang = {trigger.id: trigger.time for trigger in earlier if trigger.kind == "alarm"}
        self._alarms = AlarmSchedule(self._rules, rang, now := clock.time(), stand_in=stand_in)
        if saved is not None:
            restore_alarms(saved, self._alarms, now, alarm_off=options.alarm_off)
        self._rung: list[Alarm] = []
        for notice in dict.fromkeys(alarm.describe(now) for alarm in self._alarms if stand_in and not alarm.rang):
            log.info("%s", notice)
        if options.events or self._wave_rules:
            from streamsleep.cues.waves import load_detectors

            load_detectors()

    def wants_samples(self, device: str) -> bool:
        rules = self._wave_rules
        return self.options.events or (bool(rules) and any(rule.applies_to(device) for rule in rules))

    def handle(self, event: Event) -> None:
        match event:
            case events.Samples():
                if self.wants_samples(event.night.device):
                    self._session(event.night).hear(event)
                    self._waves[event.night.device].push(event)
                elif self._is_current(event.night):
                    self._sessions[event.night.device].hear(event)
            case events.Tick():
                self._tick()
            case events.Labels() if self._follows(event):
                self._read_labels(event)
            case events.Nowcast() if self._follows(event):
                reading = Reading(event.end_s, event.stage, event.confidence, event.late_s)
                self._read(self._session(event.night), reading)
            case events.SessionStarted():
                self._session(event.night)
            case events.SessionEnded() if self._is_current(event.night):
                self._stop_waves(event.night.device, for_good=True)
            case events.DeviceStatus():
                if event.night is not None and self._is_current(event.night):
                    session = self._sessions[event.device]
                    session.has_signal = event.state is State.SCORING
                    session.has_ended = event.state in (State.WAITING, State.OFFLINE)
                if event.night is None:
                    self._expected[event.device] = None
                    self._alarms.add_device(event.device, None, self._clock.time())
                if event.state is not State.SCORING and (event.night is None or self._is_current(event.night)):
                    self._stop_waves(event.device, for_good=event.state is not State.NO_SIGNAL)
            case events.DeviceGone():
                self._stop_waves(event.device, for_good=True)
                self.controls.forget(event.device)
                self._expected.pop(event.device, None)
                self._sessions.pop(event.device, None)
                self._waves.pop(event.device, None)
                self._alarms.remove_device(event.device)

    def execute(self, command: Command) -> None:
        """Raises StreamsleepError, and changes nothing, if the command is stale or makes no sense."""
        if self._commands.is_repeat(command):
            return
        match command:
            case SetAlarm():
                self._set_alarm(command)
            case SnoozeAlarm():
                self._snooze(command)
            case CancelAlarm():
                self._put(replace(self._alarm_of(command), stopped=True))
            case Control():
                device = self.device_of(command)
                self.controls.execute(command, device, self.session_of(device))
        self._commands.add(command)
        self._tick()

    @property
    def devices(self) -> list[str]:
        """Those that are there or expected."""
        return list(self._sessions | self._expected)

    def session_of(self, device: str) -> SessionRules | None:
        """None unless a night is going on."""
        session = self._sessions.get(device)
        return None if session is None or session.has_ended else session

    @property
    def ringing(self) -> list[Alarm]:
        """As of the last tick."""
        return [alarm for alarm in self._rung if (alarm.rang or 0) > self._clock.time() - RINGS_FOR_S]

    def close(self, *, crashed: bool = False) -> None:
        """After a crash, the next run keeps cancellations and still rings an alarm that came due meanwhile."""
        self._note_dropped(closing=True)
        self._emit(SavedRules(save_alarms(self._alarms, running=crashed, alarm_off=self.options.alarm_off)))
        for name, due in sorted({(a.rule.name, local_time(a.deadline)) for a in self._alarms if a.is_pending}):
            log.warning('the alarm "%s" is not due until %s; only a page that stays open will ring it', name, due)

    def snapshot(self, device: str) -> Json:
        """All that another scorer needs to go on with a device. It learns the detectors' thresholds anew."""
        session = self._sessions.get(device)
        return {
            "session": session and session.night.session,
            "watches": {each.rule.name: each.save() for each in session.conditions} if session else {},
            "alarms": [alarm.save() for alarm in self._alarms.of(device).values()],
        }

    def restore(self, device: str, night: NightInfo | None, snapshot: Json) -> None:
        for saved in snapshot["alarms"]:
            alarm, still_stands = Alarm.load(saved, self._alarms.rules)
            if still_stands:
                self._alarms.take_over(alarm)
        # A device that has left has no session here, and gets no new alarm.
        if night is not None and snapshot["session"] is not None:
            parts = snapshot, snapshot.get("waves", snapshot)  # Some checkpoints keep the wave rules apart.
            for condition in self._session(night).conditions:
                for part in parts:
                    if part["session"] == night.session and condition.rule.name in part["watches"]:
                        condition.restore(part["watches"][condition.rule.name])

    def release(self, device: str) -> None:
        """Drop a device and its alarms without a word, because another scorer has them now."""
        self._sessions.pop(device, None)
        self._waves.pop(device, None)
        self._alarms.release(device)
        self.controls.forget(device)

    def _is_current(self, night: NightInfo) -> bool:
        return night.device in self._sessions and self._sessions[night.device].night.key == night.key

    def _follows(self, event: events.Labels | events.Nowcast) -> bool:
        """The end of a night, such as one that an earlier run left open, may be told while the next one runs."""
        return self._is_current(event.night) or (event.night.device not in self._sessions and event.late_s < math.inf)

    def _session(self, night: NightInfo) -> SessionRules:
        if not self._is_current(night):
            self._stop_waves(night.device, for_good=True)
            self._sessions[night.device] = self._start_session(night)
            self._alarms.add_device(night.device, night, self._clock.time())
        session = self._sessions[night.device]
        session.night = night  # Its drift may have changed.
        return session

    def _start_session(self, night: NightInfo) -> SessionRules:
        """Its rules go on counting where an earlier run of the same session stopped."""
        rules = [rule for rule in self._rules if rule.applies_to(night.device)]
        conditions = [Condition(rule) if rule.alarm else self._start_cue(rule, night) for rule in rules]
        paused = self.controls.paused(night.device, night) if self.options.rules else ()
        session = SessionRules(night, conditions, self._clock, self._emit, paused, self.options.participant)
        if self.wants_samples(night.device):
            from streamsleep.cues.waves import WaveTracker

            self._waves[night.device] = WaveTracker(session, self.options)
        return session

    def _start_cue(self, rule: Rule, night: NightInfo) -> Cue:
        cue = Cue(rule, self._history.fired_at_s(night, rule.name), night, self.options, self.player)
        cue.go_on_from(self._history.of_sleep(night))
        return cue

    def device_of(self, command: Control) -> str:
        devices = self.devices
        if command.device is None and len(devices) == 1:
            return devices[0]
        if command.device in devices:
            return str(command.device)
        if not devices:
            raise StreamsleepError("no headband has connected yet. Try again when one sends samples.")
        raise StreamsleepError(f"name one of these as the device: {', '.join(devices[:12])}.")

    def _note_dropped(self, *, closing: bool = False) -> None:
        if self._has_sounds and self.player is not None and (dropped := self.player.take_dropped(closing=closing)):
            for session in self._sessions.values():
                session.note_dropped(dropped)

    def _stop_waves(self, device: str, *, for_good: bool) -> None:
        if device in self._waves:
            self._waves[device].stop(for_good=for_good)

    def _read_labels(self, labels: events.Labels) -> None:
        provisional = [label for label in labels.labels if label.status == "provisional"]
        for label in provisional:
            session = self._session(labels.night)
            session.hypnogram = labels.hypnogram
            reading = Reading(label.onset_s + EPOCH_S, label.stage, label.confidence, labels.late_s)
            if waves := self._waves.get(labels.night.device):
                waves.close_epoch(reading)
            self._read(session, reading, is_newest=label is provisional[-1])
            if waves:
                waves.catch_up()

    def _read(self, session: SessionRules, reading: Reading, *, is_newest: bool = True) -> None:
        alarms = self._alarms.of(session.night.device)
        session.read(reading, alarms, is_newest=is_newest)
        for alarm in alarms.values() if is_newest else ():
            if (reason := session.reason_to_ring(alarm, self._clock.time())) is not None:
                self._ring(alarm, **reason)

    def _ring(self, alarm: Alarm, **details: Any) -> None:
        now = self._clock.time()
        details |= {"device": alarm.device, "session": alarm.session}
        self._alarms.put(replace(alarm, rang=now))
        self._emit(Trigger(rule=alarm.rule.name, kind="alarm", time=now, id=alarm.id, count=1, **details))

    def _tick(self) -> None:
        self._note_dropped()
        for alarm in self._alarms.overdue(self._clock.time()):
            self._ring(alarm, reason="deadline")
        able = {"machine": self.player is not None and self.player.can_ring, "webhook": self.options.webhook}
        if (rings_on := tuple(place for place, can in able.items() if can)) != self._rings_on:
            self._rings_on = rings_on
            self._alarms.changed |= {alarm.device for alarm in self._alarms}
        if self._alarms.changed:
            self._announce_alarms()
        if self.player is not None:
            self.player.ring(bool(self.ringing))

    def _announce_alarms(self) -> None:
        changed, self._alarms.changed = self._alarms.changed, set()
        self._rung = [alarm for alarm in self._alarms if alarm.rang is not None and not alarm.stopped]
        if self.player is not None and any(self._alarms):
            self.player.prepare_to_ring()
        self._emit(SavedRules(save_alarms(self._alarms, running=True, alarm_off=self.options.alarm_off)))
        # Those without alarms go first: a stand-in can have the same topic as the device that took its place.
        for device in sorted(changed, key=lambda device: (bool(self._alarms.of(device)), device)):
            # A cancelled alarm is left out, since a page rings at any deadline that it knows of.
            shown = [alarm for alarm in self._alarms.of(device).values() if alarm.is_pending or alarm.rang is not None]
            self._emit(AlarmsChanged(device, tuple(alarm.status() for alarm in shown), self._rings_on))

    def _set_alarm(self, command: SetAlarm) -> None:
        now, device, deadline = self._clock.time(), command.device, command.deadline
        if not now < deadline <= now + _FARTHEST_S:
            raise StreamsleepError("that time has passed, or is over two days away. Check the clock and set it again.")
        if not 0 <= deadline - command.opens <= LONGEST_WINDOW_S:
            raise StreamsleepError("an alarm's window must last 6 hours at most. Put the earlier time first.")
        topic_level(device := NO_DEVICE if device is None else device)
        pending = [alarm for alarm in self._alarms if alarm.rule.name == OWN_ALARM and alarm.is_pending]
        replaced = [alarm.id for alarm in pending if device == NO_DEVICE or alarm.device in (device, NO_DEVICE)]
        command.check_state("the alarm", replaced or [""])
        alarm = Alarm(
            self._own, device, deadline, set_at=now, opens=command.opens if command.opens < deadline else None
        )
        for name in self._alarms.set_by_hand(alarm) & self._sessions.keys():
            self._sessions[name].alarm_was_set(OWN_ALARM)
        log.info('the alarm "%s" is set, and rings by %s', OWN_ALARM, local_time(deadline))

    def _snooze(self, command: SnoozeAlarm) -> None:
        alarm, now = self._alarm_of(command), self._clock.time()
        if alarm.rang is None and now < alarm.deadline - _CLOCKS_APART_S:
            raise StreamsleepError("that alarm has not rung yet. Set it to a later time instead.")
        pressed = now if command.pressed is None else max(now - SNOOZE_S, min(now, command.pressed))
        snoozed = Alarm(alarm.rule, alarm.device, pressed + SNOOZE_S, set_at=now, snoozed=True, session=alarm.session)
        self._put(snoozed)

    def _alarm_of(self, command: SnoozeAlarm | CancelAlarm) -> Alarm:
        alarm = next((alarm for alarm in self._alarms if alarm.id == command.alarm), None)
        command.check_state("the alarm", [] if alarm is None or alarm.stopped else [alarm.id])
        if alarm is None:
            raise StreamsleepError("that alarm is over, or was changed meanwhile. Look at the page again.")
        return alarm

    def _put(self, alarm: Alarm) -> None:
        self._alarms.put(alarm)
        log.info("%s", alarm.describe(self._clock.time()))
