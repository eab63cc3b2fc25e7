"""Brings a recording into the store, under its own date."""

import hashlib
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamsleep.errors import StreamsleepError, printable
from streamsleep.messages.events import NightInfo
from streamsleep.offline.origins import InFile
from streamsleep.offline.recording import naming, score_source
from streamsleep.scoring.model import Model
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S, Label
from streamsleep.store import reader
from streamsleep.store.archive import Archive
from streamsleep.store.reader import StoredNight
from streamsleep.store.records import Published, SavedSession
from streamsleep.store.rows import write_record
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.epoch_grid import epoch_at, first_sample

log = logging.getLogger(__name__)

_SAME_START_S = 1.5  # An EDF header has whole seconds.
_SAME_SAMPLES_UV = 1.0
_SAME_SHARE = 0.995  # An EDF export may have clipped the rest.
_USABLE_UV = 1e7
_STRETCHES_AT_ONCE = 8  # So that a scorer can write in between.


class Imported(NamedTuple):
    """The night that holds a recording, and whether the store had it already."""

    stored: StoredNight
    was_there: bool


class Importer:
    """`start` dates a recording in place of what it states."""

    def __init__(
        self, archive: Archive, model: Model, device: str, participant: str | None, start: datetime | None = None
    ) -> None:
        self._archive, self._model, self._device, self._participant = archive, model, device, participant
        self._start, self._scorer = start, uuid.uuid4().hex
        archive.connection.hold(self._scorer)

    def add(self, source: RecordingSource, on_progress: Callable[[float], None] | None = None) -> Imported:
        origin, archive = InFile(source, source.path), self._archive
        digest, stated = _digest(source), self._start or source.start
        for stored in archive.nights():
            if digest in stored.cursor.get("imported", ()) and not stored.finished:
                archive.delete([stored])  # An import that was killed. One that still runs refuses this.
            elif digest in stored.cursor.get("imported", ()) or self._is_export_of(stored, source, origin):
                return Imported(stored, was_there=True)
        labels: list[Label] = []
        with naming(source.path):
            scored = score_source(origin, source.path, self._model, on_progress=on_progress, history=labels)
        start = (stated or _guess_start(source)).timestamp()
        night = NightInfo(self._device, digest[:12], start, scored.rate_hz, scored.channels, scored.model)
        night = replace(
            night, kinds=scored.kinds, units=scored.units, electrodes=scored.electrodes, participant=self._participant
        )
        cursor = {"channels": source.montage.channels, "fallbacks": source.montage.fallbacks}
        signal = {"unit_known": scored.unit_known, "warnings": scored.warnings}
        saved = SavedSession(night, cursor | signal | {"imported": [digest], "file": printable(source.path.name)})
        try:
            self._write(saved)
            stretches = _within_epochs(origin.stream())
            while some := list(islice(stretches, _STRETCHES_AT_ONCE)):
                self._write(replace(saved, samples=some))
            archive.change_review(self._find(night), lambda _: origin.review)
            self._write(replace(saved, labels=labels, finished=True), Published(night))
        except BaseException:
            with suppress(StreamsleepError, IndexError):
                archive.delete([replace(self._find(night), scorer=None)])
            raise
        return Imported(self._find(night), was_there=False)

    def _write(self, *records: SavedSession | Published) -> None:
        with self._archive.connection.transaction():
            for record in records:
                write_record(self._archive.connection, record, self._scorer)

    def _find(self, night: NightInfo) -> StoredNight:
        return reader.read_nights(self._archive.connection, night.device, night.session)[-1]

    def _is_export_of(self, stored: StoredNight, source: RecordingSource, origin: InFile) -> bool:
        """Or the same recording in another format. Dates alone prove nothing: a cohort's files may all have one."""
        if source.start is None or abs(stored.start - source.start.timestamp()) > _SAME_START_S:
            return False
        connection, rate_hz = self._archive.connection, stored.night.rate_hz
        stored_s = reader.read_samples_end(connection, stored) / rate_hz
        if abs(rate_hz / source.rate_hz - 1) > 1e-4 or source.duration_s > stored_s + EPOCH_S:
            return False
        scored, compared, alike = source.layout.names.index(source.montage.electrodes[0]), np.zeros(1), np.zeros(1)
        for theirs in origin.stream():
            row = theirs.samples[scored]
            for ours in reader.read_samples(connection, stored, theirs.index, theirs.end):
                if (first := max(ours.index, theirs.index)) < (end := min(ours.end, theirs.end)):
                    part = ours.samples[:, first - ours.index : end - ours.index]
                    with np.errstate(invalid="ignore"):
                        near = np.abs(part - row[first - theirs.index : end - theirs.index]) <= _SAME_SAMPLES_UV
                    usable = np.abs(part) < _USABLE_UV  # Elsewhere an export holds the last value.
                    alike, compared = alike + (usable & near).sum(axis=1), compared + usable.sum(axis=1)
        return bool(((compared > 0) & (alike >= _SAME_SHARE * compared)).any())


def _digest(source: RecordingSource) -> str:
    """Of its start and all its samples, so that neither the file's name nor its packing matters."""
    digest = hashlib.sha256(str(source.clock_start).encode())
    for chunk in source.layout_chunks():
        with np.errstate(over="ignore"):
            digest.update(chunk.samples.T.astype("<f4").tobytes())
    return digest.hexdigest()


def _guess_start(source: RecordingSource) -> datetime:
    """A recorder last writes to its file when the night ends."""
    start = datetime.fromtimestamp(source.path.stat().st_mtime - source.duration_s)
    if (clock := source.clock_start) is not None and not isinstance(clock, datetime):
        same_day = datetime.combine(start.date(), clock.replace(tzinfo=None))
        start = same_day - timedelta(days=same_day > start + timedelta(hours=1))
    log.warning(
        "%s states no date, so it is dated %s by the file's last change. If that is wrong, delete the night and "
        "import it with --start.",
        source.path,
        f"{start:%Y-%m-%d %H:%M}",
    )
    return start


def _within_epochs(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    for chunk in chunks:
        position = chunk.index
        while position < chunk.end:
            stop = min(chunk.end, first_sample(epoch_at(position, chunk.rate_hz) + 1, chunk.rate_hz))
            yield Chunk(chunk.samples[:, position - chunk.index : stop - chunk.index], chunk.rate_hz, position)
            position = stop
