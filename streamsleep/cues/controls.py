"""Carries out the experimenter's commands, and records each as a marker."""

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import short_id
from streamsleep.cues.session import SessionRules
from streamsleep.cues.times import local_time
from streamsleep.cues.volume import KEY_DB, SOFTEST, louder_by
from streamsleep.errors import StreamsleepError
from streamsleep.messages.commands import Control
from streamsleep.messages.cue_events import Action, Marker, Trigger
from streamsleep.messages.events import Event, NightInfo
from streamsleep.stream.clock import Clock

log = logging.getLogger(__name__)

_PAUSE_KEPT_S = 12 * 3600  # For a new session. One that was forgotten in the morning must not silence the next night.
_LONGEST_TEXT = 250
_PAUSES = (Action.PAUSE, Action.RESUME)
_STEPS_DB = {Action.LOUDER: KEY_DB, Action.QUIETER: -KEY_DB}


class Controls:
    """A pause belongs to a device and not to its session, so that a band that reconnects does not end it."""

    def __init__(
        self, options: CueOptions, clock: Clock, emit: Callable[[Event], None], earlier: Sequence[Trigger | Marker]
    ) -> None:
        self._options, self._clock, self._emit = options, clock, emit
        self._paused: dict[str, set[str]] = defaultdict(set)
        self._states: dict[str, str] = {}
        self._earlier = sorted((each for each in earlier if isinstance(each, Marker)), key=lambda each: each.time)
        self._done = {marker.id for marker in self._earlier}
        self._count = 0
        for marker in self._earlier:
            if marker.participant == options.participant and clock.time() - marker.time < _PAUSE_KEPT_S:
                self._apply(marker)
        for device in (device for device, rules in self._paused.items() if rules):
            since = max(each.time for each in self._earlier if (each.device, each.action) == (device, Action.PAUSE))
            log.warning(
                'cues for "%s" are paused, since %s. Resume them in the control room.', device, local_time(since)
            )

    def paused(self, device: str, night: NightInfo | None = None) -> set[str]:
        """The names of its paused rules. The set follows later commands."""
        if (
            night is not None and device not in self._states
        ):  # The pause of a session that goes on holds, however old it is.
            for marker in self._earlier:
                if (marker.device, marker.session) == (device, night.session) and marker.time > night.start:
                    self._apply(marker)
        return self._paused[device]

    def forget(self, device: str) -> None:
        """It has gone. A pause is kept for its return."""
        if not self._paused.get(device):
            self._paused.pop(device, None)

    def state(self, device: str) -> str:
        """What a command names as `seen`."""
        return self._states.get(device, "")

    def execute(self, command: Control, device: str, session: SessionRules | None) -> None:
        """`session` is None while no night is being scored."""
        if command.id is not None and self._marker_id(command, device, 0) in self._done:
            return  # An earlier run carried it out.
        command.check_state("the pause or the volume", [self.state(device)])
        action, names = command.action, self._rule_names(device)
        if command.rule is not None and command.rule not in names:
            raise StreamsleepError(f'no rule is named "{command.rule}". There is: {", ".join(names) or "none"}.')
        if action in (*_PAUSES, *_STEPS_DB, Action.CUE) and not names:
            raise StreamsleepError("there are no rules for cues. Start the scorer with --rules.")
        if session is None and action not in _PAUSES:
            raise StreamsleepError("no night is being scored. Try again when the headband sends samples.")
        if session is None or action in _PAUSES:
            self._mark(command, device, session, rule=command.rule)
            for cue in session.cues if session else ():
                if session and cue.rule.name in self._paused[device]:
                    cue.hush(session.now_s)
        elif action in _STEPS_DB:
            self._change_volume(command, session)
        elif action is Action.CUE:
            cues = [cue for cue in session.cues if command.rule in (None, cue.rule.name)]
            cue = next((cue for cue in cues if cue.rule.sound is not None), cues[0])
            session.fire_by_hand(cue)
            self._mark(command, device, session, rule=cue.rule.name)
        else:
            if command.at_s is not None and not 0 <= command.at_s <= session.now_s + 1:
                raise StreamsleepError(f"at_s must be from 0 to {session.now_s:.0f}, the seconds recorded so far.")
            self._mark(command, device, session, text=_text_of(command) if action is Action.NOTE else None)

    def _change_volume(self, command: Control, session: SessionRules) -> None:
        step_db, levels = _STEPS_DB[command.action], {}
        cues = [cue for cue in session.cues if cue.rule.sound is not None and command.rule in (None, cue.rule.name)]
        for cue in cues:
            level = max(SOFTEST, min(cue.rule.max_volume, louder_by(cue.volume.blinded, step_db)))
            if abs(level - cue.volume.blinded) > 1e-9:
                levels[cue] = level
        if not cues:
            raise StreamsleepError("only a rule with a sound has a volume. Choose one.")
        if not levels:
            limit = "max_volume. Raise that in the rules" if step_db > 0 else "its lowest. Pause the cues instead"
            raise StreamsleepError(f"the volume is already at {limit}.")
        for number, (cue, level) in enumerate(levels.items()):
            cue.volume.set_by_hand(level, step_db)
            self._mark(command, session.night.device, session, number, rule=cue.rule.name, volume=round(level, 6))

    def _mark(self, command: Control, device: str, session: SessionRules | None, number: int = 0, **own: Any) -> None:
        if session is not None:
            at_s = session.now_s if command.at_s is None else command.at_s
            own |= {"session": session.night.session, "at_s": round(at_s, 3)}
        self._count += 1
        own |= {"id": self._marker_id(command, device, number), "participant": self._options.participant}
        self._apply(marker := Marker(device=device, action=command.action, time=self._clock.time(), **own))
        self._emit(marker)

    def _marker_id(self, command: Control, device: str, number: int) -> str:
        return short_id("marker", device, number, command.id or (self._clock.time(), self._count))

    def _apply(self, marker: Marker) -> None:
        names = {name for name in self._rule_names(marker.device) if marker.rule in (None, name)}
        if marker.action is Action.PAUSE:
            self._paused[marker.device] |= names
        elif marker.action is Action.RESUME:
            self._paused[marker.device] -= names
        if marker.action in (*_PAUSES, *_STEPS_DB):
            self._states[marker.device] = marker.id

    def _rule_names(self, device: str) -> list[str]:
        return [rule.name for rule in self._options.rules if not rule.alarm and rule.applies_to(device)]


def _text_of(command: Control) -> str:
    """On one line, since it becomes an annotation."""
    text = "".join(" " if unicodedata.category(each) in ("Cc", "Cs") else each for each in command.text or "").strip()
    if not 0 < len(text) <= _LONGEST_TEXT:
        raise StreamsleepError(f"a marker's text must have 1 to {_LONGEST_TEXT} characters, not {len(text)}.")
    return text
