"""The events of the rule engine, and their JSON. docs/schemas describes it."""

from dataclasses import asdict, dataclass, fields
from datetime import datetime
from typing import Literal, Self

from streamsleep.messages.events import Event, NightInfo
from streamsleep.messages.payloads import Json, iso_time
from streamsleep.sleep.events.event import Sighting
from streamsleep.stages import Stage

_TIMES = ("time", "due", "deadline", "rang", "opens")


def _with_iso_times(message: Json) -> Json:
    return message | {name: iso_time(message[name]) for name in _TIMES if message.get(name) is not None}


@dataclass(frozen=True, slots=True, kw_only=True)
class Trigger(Event):
    """A rule has fired. `time` and `due` are Unix times."""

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

    def to_json(self) -> Json:
        values = ((item.name, getattr(self, item.name)) for item in fields(self))  # `asdict` is slow: it copies.
        return _with_iso_times({name: value for name, value in values if value is not None})

    @classmethod
    def from_json(cls, message: Json) -> Self:
        known = {item.name: message[item.name] for item in fields(cls) if item.name in message}
        known |= {name: datetime.fromisoformat(known[name]).timestamp() for name in _TIMES if name in known}
        if "stage" in known:
            known["stage"] = Stage(known["stage"])
        return cls(**known)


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
