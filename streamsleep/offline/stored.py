"""Describes, rescores and exports stored nights."""

import io
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamsleep.errors import StreamsleepError
from streamsleep.formats.exports import events
from streamsleep.formats.output import replacing
from streamsleep.messages.news import iso_time
from streamsleep.sleep.summary import summarise
from streamsleep.stages import STAGE_LETTERS, Label
from streamsleep.store.archive import Archive
from streamsleep.store.reading import StoredNight, read_firings, read_samples

if TYPE_CHECKING:
    from streamsleep.scoring.model import Model

ENDINGS = {"edf": ".edf", "bdf": ".bdf", "csv": ".csv", "bids": "_events.tsv", "yasa": ".txt"}


def newest_labels(labels: Sequence[Label]) -> list[Label]:
    """One for each epoch."""
    return list({label.epoch: label for label in labels}.values())


def hypnogram_of(labels: Sequence[Label]) -> str:
    return "".join(STAGE_LETTERS[label.stage] for label in newest_labels(labels))


def describe(archive: Archive, stored: StoredNight) -> dict[str, Any]:
    night, hypnogram = stored.night, hypnogram_of(archive.labels_in_bed(stored))
    return {
        "night": stored.id,
        "device": night.device,
        "session": night.session,
        "start": iso_time(night.start),
        "state": archive.state(stored),
        "model": night.model,
        "rescored_from": stored.rescored_from,
        "epochs": len(hypnogram),
    } | asdict(summarise(hypnogram))


def file_stem(stored: StoredNight) -> str:
    """Safe on every system, whatever the device is called."""
    device = re.sub(r"\W+", "-", stored.night.device)[:40].strip("-") or "device"
    return f"{datetime.fromtimestamp(stored.night.start):%Y-%m-%d}_{device}_night{stored.id}"


def trigger_onsets(archive: Archive, stored: StoredNight) -> list[tuple[float, str]]:
    """Seconds into the night, and the rule's name."""
    return [
        (m.get("at_s") or max(0.0, datetime.fromisoformat(m["time"]).timestamp() - stored.night.start), m["rule"])
        for m in read_firings(archive.connection, stored.id)
    ]


def rescore(archive: Archive, stored: StoredNight, model: "Model", on_progress: Callable[[float], None]) -> int:
    """Returns the number of the new night."""
    from streamsleep.offline.recording import score_chunks

    if archive.state(stored) == "recording":
        raise StreamsleepError(f"night {stored.id} is being recorded. Rescore it when it is over.")
    if (needed := model.manifest.channels) != (held := len(stored.night.channels)):
        raise StreamsleepError(f"the model takes {needed} channel(s), and night {stored.id} has {held}. Use another.")
    require_labels(archive.labels_in_bed(stored), stored)
    labels = score_chunks(
        model, read_samples(archive.connection, stored), stored.night.rate_hz, on_progress=on_progress
    )
    return archive.add_rescored(stored, model.name, labels)


def require_labels(labels: list[Label], stored: StoredNight) -> list[Label]:
    if not labels:
        raise StreamsleepError(
            f"night {stored.id} is shorter than one epoch. Choose another from `streamsleep nights`."
        )
    return labels


def export(archive: Archive, stored: StoredNight, kind: str, path: Path) -> None:
    """`kind` is a key of ENDINGS."""
    night, triggers = stored.night, trigger_onsets(archive, stored)
    epochs = newest_labels(require_labels(archive.labels_in_bed(stored), stored))
    with replacing(path) as file:
        if kind == "csv":
            from streamsleep.offline.recording import write_csv

            write_csv(archive.labels(stored), text := io.StringIO())
            file.write(text.getvalue().encode())
        elif kind == "yasa":
            file.write(events.yasa_hypnogram(epochs).encode())
        elif kind == "bids":
            file.write(events.bids_events(epochs, triggers).encode())
        else:
            from streamsleep.formats.exports.edf import encode_night

            content = encode_night(
                read_samples(archive.connection, stored),
                rate_hz=night.rate_hz,
                channels=night.channels,
                start=datetime.fromtimestamp(night.start),
                epochs=epochs,
                triggers=triggers,
                bdf=kind == "bdf",
            )
            file.write(content)
    if kind == "bids" and path.suffix == ".tsv":
        with replacing(path.with_suffix(".json")) as file:
            file.write(json.dumps(events.bids_sidecar(night.model, triggers), indent=2).encode() + b"\n")
