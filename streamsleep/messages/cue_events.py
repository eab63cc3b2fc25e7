"""The events of the rule engine, and their JSON. docs/schemas describes it."""

from dataclasses import asdict, dataclass, fields
from datetime import datetime
from enum import StrEnum
from typing import Any, Literal, Self

from streamsleep.messages.events import Event, NightInfo
from streamsleep.messages.payloads import Json, iso_time
from streamsleep.sleep.events.event import Sighting
from streamsleep.stages import Stage

_TIMES = ("time", "due", "deadline", "rang", "opens")


def _with_iso_times(message: Json) -> Json:
    return message | {name: iso_time(message[name]) for name in _TIMES if message.get(name) is not None}


def _to_json(event: "Trigger | Marker") -> Json:
    values = ((item.name, getattr(event, item.name)) for item in fields(event))  # `asdict` is slow: it copies.
    return _with_iso_times({name: value for name, value in values if value is not None})


def _known_fields(kind: "type[Trigger | Marker]", message: Json) -> dict[str, Any]:
    known = {item.name: message[item.name] for item in fields(kind) if item.name in message}
    return known | {name: datetime.fromisoformat(known[name]).timestamp() for name in _TIMES if name in known}


@dataclass(frozen=True, slots=True, kw_only=True)
class Trigger(Event):
    """A rule has fired. `time` and `due` are Unix times. `played` is None if the rule has no sound of its own."""

    device: str
    session: str | None = None
    rule: str
    kind: Literal["cue", "alarm"]
    time: float
    id: str
    count: int
    reason: str
    at_s: float | None = None
    stage: Stage | None = None
    confidence: float | None = None
    due: float | None = None
    due_s: float | None = None
    phase_deg: float | None = None
    sham: bool | None = None
    block: int | None = None
    seed: int | None = None
    played: bool | None = None
    volume: float | None = None
    sound: str | None = None
    inverted: bool | None = None  # Whether its phase counts on the EEG with the sign flipped.
    participant: str | None = None

    def to_json(self) -> Json:
        return _to_json(self)

    @classmethod
    def from_json(cls, message: Json) -> Self:
        known = _known_fields(cls, message)
        if "stage" in known:
            known["stage"] = Stage(known["stage"])
        return cls(**known)


class Action(StrEnum):
    """What a marker records. All but the last are the experimenter's commands."""

    PAUSE = "pause"
    RESUME = "resume"
    LOUDER = "louder"
    QUIETER = "quieter"
    CUE = "cue"
    LIGHTS_OFF = "lights_off"
    LIGHTS_ON = "lights_on"
    NOTE = "note"
    CUE_DROPPED = "cue_dropped"


@dataclass(frozen=True, slots=True, kw_only=True)
class Marker(Event):
    """A command that was carried out `at_s` into a session, or word that the trigger with the id `cue` never sounded.

    `text` is the user's own. Without a `rule` it is for all. `time` is a Unix time.
    """

    device: str
    session: str | None = None
    kind: Literal["marker"] = "marker"
    action: Action
    time: float
    id: str
    at_s: float | None = None
    text: str | None = None
    rule: str | None = None
    cue: str | None = None
    volume: float | None = None  # The level that louder or quieter has set.
    participant: str | None = None

    @property
    def label(self) -> str:
        """The words for an annotation."""
        return self.text or " ".join(filter(None, [self.action.replace("_", " "), self.rule]))

    def to_json(self) -> Json:
        return _to_json(self)

    @classmethod
    def from_json(cls, message: Json) -> Self:
        return cls(**_known_fields(cls, message | {"action": Action(message["action"])}))


def trigger_or_marker(message: Json) -> Trigger | Marker:
    """The two are stored side by side."""
    return Marker.from_json(message) if message["kind"] == "marker" else Trigger.from_json(message)


@dataclass(frozen=True, slots=True)
class Detection(Event):
    """News of a spindle or a slow wave in a `channel`."""

    night: NightInfo
    sighting: Sighting
    channel: str

    @property
    def device(self) -> str:
        return self.night.device

    def to_json(self) -> Json:
        night, event = self.night, self.sighting.event
        message = {"device": night.device, "session": night.session, "status": self.sighting.status}
        message |= {"id": f"{event.kind}-{self.sighting.found_s:.3f}", "time": iso_time(night.time_of(event.onset_s))}
        return message | asdict(event) | {"channel": self.channel}


@dataclass(frozen=True, slots=True)
class AlarmStatus:
    """One alarm, as subscribers see it. Times are Unix times."""

    id: str
    rule: str
    deadline: float
    rang: float | None
    opens: float | None
    snoozed: bool
    stopped: bool


@dataclass(frozen=True, slots=True)
class AlarmsChanged(Event):
    """All the alarms that a device has now, and where the scorer itself can ring them: "machine" and "webhook"."""

    device: str
    alarms: tuple[AlarmStatus, ...] = ()
    rings_on: tuple[str, ...] = ()

    def to_json(self) -> Json:
        alarms = [_with_iso_times(asdict(alarm)) for alarm in self.alarms]
        return {"device": self.device, "alarms": alarms, "rings_on": list(self.rings_on)}


@dataclass(frozen=True, slots=True)
class SavedRules(Event):
    """What the rule engine needs after a restart: the whole content of the alarm file, or None to remove that."""

    state: Json | None
