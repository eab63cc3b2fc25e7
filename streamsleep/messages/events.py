"""What happens in a live night, as the frozen events that sinks are given. `payloads` has their JSON."""

import bisect
import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.stages import Label, Stage
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import electrode_kinds


@dataclass(frozen=True, slots=True)
class NightInfo:
    """One session of one device. `start` is the Unix time of its first sample.

    `channels` are all that are kept, with their `kinds` and `units`. Scoring picks among the `electrodes`.
    """

    device: str
    session: str
    start: float
    rate_hz: float
    channels: tuple[str, ...]
    model: str
    lsl_start: float | None = None  # The same moment on this machine's LSL clock, for a stream that came by LSL.
    # From each onset on, how far real time has crept ahead of a device's count.
    drifts: tuple[tuple[float, float], ...] = ((0.0, 0.0),)
    kinds: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    electrodes: tuple[str, ...] = ()
    participant: str | None = None

    def __post_init__(self) -> None:
        """Earlier releases kept nothing but electrodes, in µV."""
        object.__setattr__(self, "kinds", tuple(self.kinds) or electrode_kinds(self.channels))
        object.__setattr__(self, "units", tuple(self.units) or ("uV",) * len(self.channels))
        object.__setattr__(self, "electrodes", tuple(self.electrodes or self.channels))

    @property
    def key(self) -> tuple[str, str, float]:
        """Tells it from every other night, even if its device names all sessions alike."""
        return self.device, self.session, self.start

    def time_of(self, onset_s: float) -> float:
        return self.start + onset_s + self.drifts[bisect.bisect_right(self.drifts, (onset_s, math.inf)) - 1][1]


class State(StrEnum):
    """What the scorer is doing for a device."""

    WAITING = "waiting"
    SCORING = "scoring"
    NO_SIGNAL = "no signal"
    OFFLINE = "offline"


class Event:
    """The base of all events."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class SessionStarted(Event):
    """A night has begun, or goes on after a restart. It comes before the night's other events."""

    night: NightInfo


@dataclass(frozen=True, slots=True)
class SessionEnded(Event):
    """A night is over, and all its labels are final and stored. It may be one that an earlier run left open."""

    night: NightInfo


@dataclass(frozen=True, slots=True)
class Labels(Event):
    """New labels, and the night as they leave it.

    The first `final` epochs of `hypnogram` are final; `revisions` has the revision of each later one. Samples came
    up to epoch `heard`. `late_s` is how much later than a live stream's they came, and infinite for labels that
    are repeated after a restart. `arrived` is when their last sample came, by `Clock.now`, unless none did.
    """

    night: NightInfo
    labels: list[Label]
    hypnogram: str
    final: int
    revisions: list[int]
    heard: int
    late_s: float = 0.0
    arrived: float | None = None


@dataclass(frozen=True, slots=True)
class DeviceStatus(Event):
    """A device's state at a Unix `time`, with the `channels` that are being scored.

    `gap_s` is the signal lost or unusable so far, and `late_samples` counts those that came after their epoch.
    """

    device: str
    state: State
    time: float
    night: NightInfo | None = None
    gap_s: float = 0.0
    late_samples: int = 0
    channels: tuple[str, ...] = ()
    warnings: tuple[SignalWarning, ...] = ()


@dataclass(frozen=True, slots=True)
class DeviceGone(Event):
    """The scorer no longer waits for a device, so a sink can drop all that it keeps for it."""

    device: str


@dataclass(frozen=True, slots=True)
class Nowcast(Event):
    """The stage of the 30 s that end `end_s` into the night."""

    night: NightInfo
    end_s: float
    stage: Stage
    confidence: float
    probabilities: dict[str, float]
    quality: str
    late_s: float = 0.0
    channel: str = ""


@dataclass(frozen=True, slots=True)
class Samples(Event):
    """Samples of the `channel` that is being scored, as they are placed: [1, n], unfiltered, in µV.

    They come before the labels of an epoch that they close. `arrived` is a Unix time, and `late_s` is how much later
    than a live stream's they came. `signals` [channels, n] has all of the night's channels, in its units.
    """

    night: NightInfo
    chunk: Chunk
    channel: str
    unit_known: bool
    arrived: float
    late_s: float = 0.0
    signals: np.ndarray | None = None


@dataclass(frozen=True, slots=True)
class Contact(Event):
    """The verdict on each electrode's last few seconds at a Unix `time`, and the `channel` that is being scored."""

    night: NightInfo
    electrodes: dict[str, str]
    channel: str
    time: float


@dataclass(frozen=True, slots=True)
class Tick(Event):
    """Comes a few times a second, with or without signal."""


class Sink:
    """A receiver of events. It runs on the scorer's loop, so it must never block.

    Samples and contact cost time, so they are worked out only if some sink wants them. All sinks then get them.
    """

    wants_contact = False

    def wants_samples(self, device: str) -> bool:
        """Asked for each chunk, so it must be cheap."""
        return False

    def handle(self, event: Event) -> None:
        """Take what is of interest, and ignore the rest."""
