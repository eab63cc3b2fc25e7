"""What the run loop tells its sinks, and the JSON that subscribers see of it."""

import bisect
import time
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any

from streamsleep.sleep.summary import summarise
from streamsleep.stages import EPOCH_S, Label, Stage
from streamsleep.stream.chunk import Chunk


def iso_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(slots=True)
class NightInfo:
    """One session of one device. `start` is the Unix time of its first sample; `channels` are those that are kept."""

    device: str
    session: str
    start: float
    rate_hz: float
    channels: tuple[str, ...]
    model: str
    lsl_start: float | None = None  # The same moment on this machine's LSL clock, for a stream that came by LSL.
    # From each onset on, how far real time has crept ahead of a device's count.
    drifts: list[tuple[float, float]] = field(default_factory=lambda: [(0.0, 0.0)])

    def time_of(self, onset_s: float) -> float:
        return self.start + onset_s + self.drifts[bisect.bisect_right(self.drifts, (onset_s, float("inf"))) - 1][1]


class State(StrEnum):
    WAITING = "waiting"
    SCORING = "scoring"
    NO_SIGNAL = "no signal"
    OFFLINE = "offline"


@dataclass(frozen=True, slots=True)
class Update:
    """New labels, and the night as they leave it.

    The first `final` epochs of `hypnogram` are final; `revisions` has the revision of each later one. Samples came
    up to epoch `heard`. `late_s` is how much later than a live stream's they came, and infinite for labels that
    are repeated after a restart: a backlog is no news.
    """

    night: NightInfo
    labels: list[Label]
    hypnogram: str
    final: int
    revisions: list[int]
    heard: int
    late_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Status:
    """`gap_s` is the signal lost or unusable so far, and `late_samples` counts those that came after their epoch.

    `channels` are those that are being scored.
    """

    device: str
    state: State
    night: NightInfo | None = None
    gap_s: float = 0.0
    late_samples: int = 0
    channels: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Nowcast:
    """The 30 s that end `end_s` into the night."""

    night: NightInfo
    end_s: float
    stage: Stage
    confidence: float
    probabilities: dict[str, float]
    quality: str
    late_s: float = 0.0
    channel: str = ""


@dataclass(frozen=True, slots=True)
class Signal:
    """Samples of the `channel` that is being scored, as they are placed: [1, n], unfiltered, in µV.

    `arrived` is a Unix time. `late_s` is how much later than a live stream's they came.
    """

    night: NightInfo
    chunk: Chunk
    channel: str
    unit_known: bool
    arrived: float
    late_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Contact:
    """The verdict on the last few seconds of each electrode, and the `channel` that is being scored."""

    night: NightInfo
    electrodes: dict[str, str]
    channel: str


class Sink:
    """Takes what it cares for. No method may block or raise: scoring waits for each."""

    wants_contact = False  # Contact is judged only if some sink wants it, and then told to all.

    def update(self, update: Update) -> None: ...

    def status(self, status: Status) -> None: ...

    def nowcast(self, nowcast: Nowcast) -> None: ...

    def contact(self, contact: Contact) -> None: ...

    def wants_samples(self, device: str) -> bool:
        """Asked for each chunk, so it must be cheap."""
        return False

    def samples(self, signal: Signal) -> None:
        """Called before the epoch that these samples may close is scored."""

    def tick(self) -> None:
        """Called a few times a second, with or without signal."""

    def forget(self, device: str) -> None:
        """Drop all that is kept for a device."""


def _verdict(night: NightInfo, onset_s: float, verdict: Label | Nowcast) -> dict[str, Any]:
    return {
        "onset_s": onset_s,
        "time": iso_time(night.time_of(onset_s)),
        "stage": verdict.stage.value,
        "confidence": verdict.confidence,
        "probabilities": verdict.probabilities,
        "quality": verdict.quality,
        "model": night.model,
        "channel": verdict.channel,
    }


def _whose(night: NightInfo) -> dict[str, Any]:
    return {"device": night.device, "session": night.session}


def label_json(night: NightInfo, label: Label) -> dict[str, Any]:
    standing = {"epoch": label.epoch, "status": label.status, "revision": label.revision}
    return _whose(night) | standing | _verdict(night, label.onset_s, label)


def nowcast_json(nowcast: Nowcast) -> dict[str, Any]:
    return _whose(nowcast.night) | _verdict(nowcast.night, nowcast.end_s - EPOCH_S, nowcast)


def contact_json(contact: Contact) -> dict[str, Any]:
    verdicts = {"electrodes": contact.electrodes, "channel": contact.channel}
    return _whose(contact.night) | {"time": iso_time(time.time())} | verdicts


def hypnogram_json(update: Update) -> dict[str, Any]:
    return _whose(update.night) | {
        "start": iso_time(update.night.start),
        "epoch_s": EPOCH_S,
        "stages": update.hypnogram,
        "final": update.final,
        "revisions": update.revisions,
    }


def summary_json(update: Update) -> dict[str, Any]:
    # The hours that a band then lies on the bedside table are no time in bed.
    hypnogram = update.hypnogram[: update.heard]
    summary = summarise(hypnogram)
    statistics = {item.name: getattr(summary, item.name) for item in fields(summary)}  # `asdict` is slow: it copies.
    return _whose(update.night) | {"epochs": len(hypnogram)} | statistics


def status_json(status: Status) -> dict[str, Any]:
    message: dict[str, Any] = {"device": status.device, "status": status.state.value, "time": iso_time(time.time())}
    if (night := status.night) is not None:
        message |= {"session": night.session, "rate": night.rate_hz, "channels": status.channels}
        message |= {"gap_s": round(status.gap_s, 2), "late_samples": status.late_samples, "electrodes": night.channels}
    return message
