"""The JSON that subscribers see of labels, status and contact. docs/schemas describes it."""

from dataclasses import fields
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from streamsleep.messages.events import Contact, DeviceStatus, Labels, NightInfo, Nowcast
from streamsleep.sleep.summary import summarise
from streamsleep.stages import EPOCH_S, Label

Json = dict[str, Any]


@lru_cache(maxsize=32)  # Each sink asks for the times of the same labels.
def iso_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def label_json(night: NightInfo, label: Label) -> Json:
    return _stage_json(night, label.onset_s, label, _LABEL_FIELDS)


def nowcast_json(nowcast: Nowcast) -> Json:
    return _stage_json(nowcast.night, nowcast.end_s - EPOCH_S, nowcast, _NOWCAST_FIELDS)


def contact_json(contact: Contact) -> Json:
    verdicts = {"electrodes": contact.electrodes, "channel": contact.channel}
    return _whose(contact.night) | {"time": iso_time(contact.time)} | verdicts


def hypnogram_json(labels: Labels) -> Json:
    return _whose(labels.night) | {
        "start": iso_time(labels.night.start),
        "epoch_s": EPOCH_S,
        "stages": labels.hypnogram,
        "final": labels.final,
        "revisions": labels.revisions,
    }


def summary_json(labels: Labels) -> Json:
    # The hours that a band then lies on the bedside table are no time in bed.
    hypnogram = labels.hypnogram[: labels.heard]
    summary = summarise(hypnogram)
    statistics = {item.name: getattr(summary, item.name) for item in fields(summary)}  # `asdict` is slow: it copies.
    return _whose(labels.night) | {"epochs": len(hypnogram)} | statistics


def status_json(status: DeviceStatus) -> Json:
    message: Json = {"device": status.device, "status": status.state.value, "time": iso_time(status.time)}
    if (night := status.night) is not None:
        message |= {"session": night.session, "rate": night.rate_hz, "channels": status.channels}
        message |= {"gap_s": round(status.gap_s, 2), "late_samples": status.late_samples}
        message |= {"electrodes": night.electrodes, "warnings": [warning._asdict() for warning in status.warnings]}
    return message


_LABEL_FIELDS = tuple(item.name for item in fields(Label))
_NOWCAST_FIELDS = ("stage", "confidence", "probabilities", "quality", "channel")


def _stage_json(night: NightInfo, onset_s: float, source: Label | Nowcast, names: tuple[str, ...]) -> Json:
    message = _whose(night)
    for name in names:
        message[name] = getattr(source, name)
    message.update(onset_s=onset_s, time=iso_time(night.time_of(onset_s)), model=night.model)
    return message


def _whose(night: NightInfo) -> Json:
    return {"device": night.device, "session": night.session}
