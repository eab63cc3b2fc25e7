"""Lists, loads and rescores stored nights."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.errors import StreamsleepError
from streamsleep.messages.cue_events import Action, Marker
from streamsleep.messages.payloads import iso_time
from streamsleep.offline.night import Night
from streamsleep.offline.scored_night import NO_END, by_epoch
from streamsleep.sleep.night_times import night_date
from streamsleep.sleep.review import Review
from streamsleep.sleep.summary import summarise
from streamsleep.stages import STAGE_LETTERS
from streamsleep.store import reader
from streamsleep.store.archive import Archive, NoStore, open_archive
from streamsleep.store.database import folder_of
from streamsleep.store.reader import StoredNight
from streamsleep.stream.chunk import Chunk

if TYPE_CHECKING:
    from streamsleep.scoring.model import Model

_STAGE_OF = {letter: stage for stage, letter in STAGE_LETTERS.items()}


@dataclass(frozen=True, repr=False)  # An address may hold a password.
class _InStore:
    store: Path | str | None
    stored: StoredNight
    files: Sequence[Path] = ()

    def chunks(self, start: int = 0, end: int = NO_END) -> Iterator[Chunk]:
        with open_archive(self.store) as archive:
            archive.find(self.stored.id)  # A night that has been deleted since must not pass for one long gap.
            yield from reader.read_samples(archive.connection, self.stored, start, end)

    def stream(self) -> Iterator[Chunk]:
        return self.chunks()

    def change_review(self, change: Callable[[Review], Review]) -> Review:
        with open_archive(self.store) as archive:
            return archive.change_review(self.stored, change)


def load_night(night: int | str = "last", store: Path | str | None = None) -> Night:
    """A stored night by its number, its session, or "last".

    `store` is a folder or a postgresql:// address. The default is STREAMSLEEP_STORE, or else the user's own store.
    """
    with open_archive(store) as archive:
        stored, connection = archive.find(night), archive.connection
        labels, provisional = by_epoch(archive.labels(stored))
        if not (heard := min(len(labels), archive.heard_epochs(stored))):
            raise StreamsleepError(
                f"night {stored.id} is shorter than one epoch. Choose another from `streamsleep nights`."
            )
        info, folder = stored.night, folder_of(archive.location)
        start = datetime.fromtimestamp(stored.start).astimezone()
        device = re.sub(r"\W+", "-", info.device)[:40].strip("-") or "device"  # Safe on every system.
        return Night(
            name=info.device,
            file_stem=f"{night_date(start)}_{device}_night{stored.id}",
            start=start,
            rate_hz=info.rate_hz,
            channels=info.channels,
            kinds=info.kinds,
            units=info.units,
            electrodes=info.electrodes,
            participant=info.participant,
            markers=_markers(archive, stored),
            model=info.model,
            labels=labels[:heard],
            provisional=provisional[:heard],
            after_signal=labels[heard:],
            origin=_InStore(folder.absolute() if folder else archive.location, stored),
            review=reader.read_review(connection, stored.id),
            unit_known=stored.cursor.get("unit_known", True),
            number=stored.id,
            session=info.session,
            has_samples=reader.read_samples_end(connection, stored) > 0,
            triggers=[_placed(stored, message) for message in reader.read_triggers(connection, stored.id)],
            live_events=reader.read_events(connection, stored.id),
            warnings=[SignalWarning(*warning) for warning in stored.cursor.get("warnings", ())],
        )


def _markers(archive: Archive, stored: StoredNight) -> list[dict[str, Any]]:
    """Without word of dropped cues, which their triggers carry."""
    messages = (m for m in reader.read_markers(archive.connection, stored.id) if m["action"] != Action.CUE_DROPPED)
    return [_placed(stored, message) | {"label": Marker.from_json(message).label} for message in messages]


def _placed(stored: StoredNight, message: dict[str, Any]) -> dict[str, Any]:
    onset_s = stored.onset_of(message)
    return message | {"onset_s": onset_s, "unix_s": stored.time_of(onset_s)}


def list_nights(store: Path | str | None = None) -> list[dict[str, Any]]:
    """`describe` of each night, in the order of their numbers."""
    try:
        with open_archive(store) as archive:
            return [describe(archive, stored) for stored in archive.nights()]
    except NoStore:
        return []


def describe(archive: Archive, stored: StoredNight) -> dict[str, Any]:
    """Ready for JSON. The hypnogram has the corrections, and the statistics run from lights off to lights on."""
    night, hypnogram = stored.night, archive.hypnogram(stored)
    review = reader.read_review(archive.connection, stored.id)
    return {
        "night": stored.id,
        "device": night.device,
        "session": night.session,
        "start": iso_time(stored.start),
        "state": archive.state(stored),
        "model": night.model,
        "rescored_from": stored.rescored_from,
        "epochs": len(hypnogram),
        **asdict(summarise(review.counted(hypnogram))),
        "channels": list(night.channels),
        "merged_from": list(stored.merged_from),
        "corrected_epochs": len(review.corrections),
        "lights_off_s": review.lights_off_s,
        "lights_on_s": review.lights_on_s,
        "hypnogram": review.corrected(hypnogram),
        "date": night_date(datetime.fromtimestamp(stored.start)).isoformat(),
        "participant": night.participant,
        "file": stored.cursor.get("file"),
        "kinds": list(night.kinds),
        "units": list(night.units),
    }


def stage_lists(store: Path | str | None) -> Iterator[bytes]:
    """Each night as the list that is exported for YASA."""
    with open_archive(store) as archive:
        for stored in archive.nights():
            yield "".join(f"{_STAGE_OF[letter]}\n" for letter in archive.hypnogram(stored)).encode()


def rescore(
    night: Night,
    store: Path | str | None,
    model: "Model",
    channels: Sequence[str] = (),
    fallbacks: Sequence[str] = (),
    on_progress: Callable[[float], None] | None = None,
) -> int:
    """Without `channels`, those of the live run are scored. Returns the number of the new night."""
    from streamsleep.offline.recording import score_chunks
    from streamsleep.stream.channels import pick_channels
    from streamsleep.stream.montage import Montage, rows_of

    night.require_samples()
    with open_archive(store) as archive:
        stored = archive.find(str(night.number))
        archive.refuse_while_recording(stored)
        if not channels:
            channels = stored.cursor.get("channels", night.electrodes)[: model.manifest.channels]
            fallbacks = fallbacks or stored.cursor.get("fallbacks", ())
        try:
            rows = rows_of(pick_channels(night.channels, [*channels, *fallbacks]))
            if strange := [night.channels[row] for row in rows if night.units[row] != "uV"]:
                raise StreamsleepError(f'"{strange[0]}" is no voltage. Name a channel of EEG with --channel.')
            whole = Montage.again(night.channels, channels, fallbacks)
            montage = Montage.again([night.channels[row] for row in rows], whole.channels, whole.fallbacks)
            labels = score_chunks(
                model,
                (replace(chunk, samples=chunk.samples[rows]) for chunk in night.chunks()),
                night.rate_hz,
                montage=montage,
                unit_known=night.unit_known,
                on_progress=on_progress,
            )
        except StreamsleepError as error:
            raise StreamsleepError(f"night {stored.id}: {error}") from error
        choice = {"channels": montage.channels, "fallbacks": montage.fallbacks}
        return archive.add_rescored(replace(stored, cursor=stored.cursor | choice), model.name, labels)
