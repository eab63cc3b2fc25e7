"""What the control room shows: the last seconds of every channel, what happened in them, and the state of each rule."""

import base64
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streamsleep.cues.cue import Cue
from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.session import SessionRules
from streamsleep.cues.waiting import why_waiting
from streamsleep.messages.cue_events import Action, Detection, Marker, Trigger
from streamsleep.messages.events import DeviceGone, Event, Samples, Sink
from streamsleep.messages.payloads import Json
from streamsleep.phone.eeg import MOST_DEVICES

_KEPT_S = 36  # The longest view, and some seconds for the page's filters to settle.
_KEPT_MARKS = 200
_LISTED_MARKERS = 30


class _Recent:
    """The newest events of one device. They are only kept, and cost nothing more until a page asks."""

    def __init__(self) -> None:
        self.samples: deque[Samples] = deque()
        self.detections: deque[Detection] = deque(maxlen=_KEPT_MARKS)
        self.cues: deque[Trigger] = deque(maxlen=_KEPT_MARKS)
        self.markers: deque[Marker] = deque(maxlen=_KEPT_MARKS)
        self.end = 0

    def add(self, event: Samples | Detection | Trigger | Marker) -> None:
        match event:
            case Samples(night, chunk):
                if self.samples and self.samples[-1].night.key != night.key:
                    self.samples.clear()
                self.end = max(self.end, chunk.end) if self.samples else chunk.end
                self.samples.append(event)
                while self.samples[0].chunk.end < self.end - _KEPT_S * chunk.rate_hz and len(self.samples) > 1:
                    self.samples.popleft()
            case Detection() if event.sighting.status == "complete":
                self.detections.append(event)
            case Trigger(kind="cue"):
                self.cues.append(event)
            case Marker():
                self.markers.append(event)


class ControlRoom(Sink):
    """Follows the devices that have cues or were looked at. `earlier` are the stored triggers and markers."""

    def __init__(self, engine: RuleEngine, earlier: Sequence[Trigger | Marker] = ()) -> None:
        self.engine, self._earlier = engine, earlier
        self._has_cues = any(not rule.alarm for rule in engine.options.rules)
        self._recent: dict[str, _Recent] = {}  # The last looked at comes last.

    def wants_samples(self, device: str) -> bool:
        return device in self._recent or (self._has_cues and len(self._recent) < MOST_DEVICES)

    def handle(self, event: Event) -> None:
        if not (self._recent or self._has_cues):
            return
        if isinstance(event, Samples | Detection | Trigger | Marker):
            device = event.night.device if isinstance(event, Samples) else event.device
            if self.wants_samples(device):
                (self._recent.get(device) or self._look_at(device)).add(event)
        elif isinstance(event, DeviceGone):
            self._recent.pop(event.device, None)

    def view(self, device: str | None, since: int | None, *, unblinded: bool) -> Json:
        """`since` is the first sample that is wanted, or None for none. Unless `unblinded`, nothing tells of sham."""
        engine, options, devices = self.engine, self.engine.options, self.engine.devices
        device = device if device in devices else next(iter(devices), None)
        view: Json = {"devices": devices[:100], "device": device, "participant": options.participant}
        view |= {"detects_events": options.events, "speaker": self._speaker(), "rules": [], "night": None}
        if device is None:
            return view
        recent, session = self._look_at(device), engine.session_of(device)
        view["state"] = engine.controls.state(device)
        if session is None:
            paused = engine.controls.paused(device)
            names = [rule.name for rule in options.rules if not rule.alarm and rule.applies_to(device)]
            waiting = {name: "paused" if name in paused else "no signal" for name in names}
            return view | {"rules": [{"name": n, "paused": n in paused, "waiting": why} for n, why in waiting.items()]}
        view["rules"] = [_rule_json(cue, session, unblinded) for cue in session.cues]
        view["night"] = _night_json(session) | self._marks_json(recent, session, unblinded)
        if since is not None and recent.samples and recent.samples[-1].night.key == session.night.key:
            view["signals"] = _signals_json(recent, since)
        return view

    def _look_at(self, device: str) -> _Recent:
        if (recent := self._recent.pop(device, None)) is None:
            recent = _Recent()
            for record in (record for record in self._earlier if record.device == device):
                recent.add(record)
            if len(self._recent) >= MOST_DEVICES:
                del self._recent[next(iter(self._recent))]
        self._recent[device] = recent
        return recent

    def _speaker(self) -> str | None:
        if (player := self.engine.player) is None or not self.engine.options.sounds:
            return None
        return "none" if player.is_silent else "ok" if player.has_speaker else "gone"

    def _marks_json(self, recent: _Recent, session: SessionRules, unblinded: bool) -> Json:
        name, first_s = session.night.session, recent.end / session.night.rate_hz - _KEPT_S
        markers = [marker for marker in recent.markers if marker.session == name]
        dropped = {marker.cue for marker in markers}
        cues = [cue for cue in recent.cues if cue.session == name and (cue.at_s or 0) > first_s]
        events = [each.sighting.event for each in recent.detections if each.night.key == session.night.key]
        commands = [marker for marker in markers if marker.action is not Action.CUE_DROPPED][-_LISTED_MARKERS:]
        return {
            "cues": [_cue_json(cue, unblinded, is_dropped=cue.id in dropped) for cue in cues],
            "events": [[event.kind, event.onset_s, event.duration_s] for event in events if event.onset_s > first_s],
            "markers": [{"id": m.id, "at_s": m.at_s, "action": m.action, "label": m.label} for m in commands],
        }


def _night_json(session: SessionRules) -> Json:
    night, reading, now_s = session.night, session.reading, session.now_s
    stage = {"stage": reading.stage, "confidence": reading.confidence} if reading.at_s else {}
    about = {"session": night.session, "start": night.start, "now_s": now_s, "has_signal": session.has_signal}
    return about | stage | {"hypnogram": session.hypnogram}


def _rule_json(cue: Cue, session: SessionRules, unblinded: bool) -> Json:
    rule = cue.rule
    state: Json = {"name": rule.name, "paused": rule.name in session.paused, "waiting": why_waiting(cue, session)}
    state |= {"count": cue.count, "max_count": rule.max_count if rule.max_count < math.inf else None}
    state |= {"has_sham": rule.sham is not None, "last": cue.last and _cue_json(cue.last, unblinded)}
    if rule.sound is not None:
        state |= {"volume": cue.volume.actual if unblinded else cue.volume.blinded, "max_volume": rule.max_volume}
    return state


def _cue_json(cue: Trigger, unblinded: bool, *, is_dropped: bool = False) -> Json:
    """Sham cues have their own order of sounds, so even a sound's name could give one away."""
    shown: Json = {"rule": cue.rule, "at_s": cue.at_s, "count": cue.count}
    if unblinded or cue.block is None:
        shown |= {"sound": cue.sound, "played": cue.played and not is_dropped}
    return shown | ({"sham": cue.sham} if unblinded else {})


def _signals_json(recent: _Recent, since: int) -> Json:
    """The samples are [channels, n] in float32, NaN where none came. A derivation that is scored comes first."""
    newest = recent.samples[-1]
    night, end = newest.night, recent.end
    oldest = max(recent.samples[0].chunk.index, end - round(_KEPT_S * night.rate_hz))
    first = since if oldest <= since <= end else min(oldest, end)
    channels = [(newest.channel, "eeg", "uV"), *zip(night.channels, night.kinds, night.units, strict=False)]
    samples = np.full((len(channels), end - first), np.nan, "<f4")
    for event in recent.samples:
        if (chunk := event.chunk).end > first:
            skipped = max(0, first - chunk.index)
            place = slice(chunk.index + skipped - first, chunk.end - first)
            with np.errstate(over="ignore"):
                samples[0, place] = chunk.samples[0, skipped:]
                if event.signals is not None:
                    samples[1:, place] = event.signals[:, skipped:]
    if newest.channel in night.channels and newest.signals is not None:
        channels, samples = channels[1:], samples[1:]
    return {
        "channels": [dict(zip(("name", "kind", "unit"), channel, strict=True)) for channel in channels],
        "scored": newest.channel,
        "unit_known": newest.unit_known,
        "rate_hz": night.rate_hz,
        "first": first,
        "samples": base64.b64encode(samples.tobytes()).decode(),
    }
