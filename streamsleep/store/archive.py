"""The store in the morning: finding, loading, reviewing, copying and deleting nights."""

import json
import math
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from streamsleep.dsp.quality import MISSING
from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, SCORED_STAGES, STAGE_LETTERS, Label, Stage
from streamsleep.store import reader
from streamsleep.store.connection import Connection, StoreDamaged, StoreError, StoreFull
from streamsleep.store.database import FILE_NAME, connect, folder_of
from streamsleep.store.reader import IS_WHOLE_LABEL, StoredNight
from streamsleep.store.reserve import recover_reserves, using_spare_room
from streamsleep.store.rows import write_labels
from streamsleep.store.sqlite import SqliteConnection

_LONGEST_NUMBER = 9  # Digits. A longer one is a session.
_DELETED_BYTES_AT_ONCE = 1 << 19


class NoStore(StreamsleepError):
    """Nothing has been stored in that folder."""


@dataclass(frozen=True)
class Archive:
    """The stored nights. `location` opens them again; it may hold a password, so messages name the connection's."""

    connection: Connection
    location: Path | str = field(repr=False)

    def nights(self) -> list[StoredNight]:
        return reader.read_nights(self.connection)

    def find(self, reference: int | str) -> StoredNight:
        """By its number, by its session, or `last`."""
        reference = str(reference)
        is_number = reference.isdecimal() and len(reference) <= _LONGEST_NUMBER
        matches = reader.read_nights(self.connection, night_id=int(reference)) if is_number else []
        if reference.casefold() == "last":
            matches = sorted(self.nights(), key=lambda stored: stored.start)
        # A mistyped number must not find, and delete, the night of a device that counts its sessions.
        elif not matches and not (is_number and len(reference) < 7):
            matches = [stored for stored in self.nights() if stored.night.session == reference]
            if len(matches) > 1:
                numbers = ", ".join(str(stored.id) for stored in matches)
                raise StreamsleepError(f'the nights {numbers} all have the session "{reference}". Give the number.')
        if not matches:
            where = self.connection.location
            raise StreamsleepError(f'{where} has no night "{reference}". `streamsleep nights` lists them.')
        return matches[-1]

    def originals(self) -> dict[int, int]:
        """For each night, the one of which it is a rescored version, or else itself."""
        originals: dict[int, int] = {}
        for stored in self.nights():
            originals[stored.id] = originals.get(stored.rescored_from or 0, stored.rescored_from or stored.id)
        return originals

    def state(self, stored: StoredNight) -> str:
        if stored.finished:
            return "finished"
        return "recording" if reader.is_being_recorded(self.connection, stored) else "interrupted"

    def refuse_while_recording(self, stored: StoredNight) -> None:
        if reader.is_being_recorded(self.connection, stored):
            raise StreamsleepError(f"night {stored.id} is being recorded. Stop its scorer first.")

    def labels(self, stored: StoredNight) -> list[Label]:
        """Every label, by epoch and revision. An epoch that a full disk cost us is UNS."""
        labels = reader.read_labels(self.connection, stored.id)
        lost = set(range(labels[-1].epoch if labels else 0)) - {label.epoch for label in labels}
        labels += map(missing_label, lost)
        return sorted(labels, key=lambda label: (label.epoch, label.revision))

    def heard_epochs(self, stored: StoredNight) -> int:
        """How many epochs there are without the hours after the last sample, as in the live summary."""
        sampled = math.ceil((reader.read_samples_end(self.connection, stored) - 1) / stored.night.rate_hz / EPOCH_S)
        [(last,)] = self.connection.query(
            f"SELECT max(epoch) FROM labels WHERE night = ? AND {IS_WHOLE_LABEL} AND (epoch < ? OR quality <> ?)",
            [stored.id, sampled, MISSING],
        )
        return 0 if last is None else last + 1

    def hypnogram(self, stored: StoredNight) -> str:
        """The model's stages of the epochs that were heard. Much quicker than `labels`."""
        query = f"SELECT epoch, stage FROM labels WHERE night = ? AND {IS_WHOLE_LABEL} ORDER BY epoch, revision"
        newest = {row[0]: row[1] for row in self.connection.query(query, [stored.id])}
        return "".join(STAGE_LETTERS[newest.get(epoch, Stage.UNS)] for epoch in range(self.heard_epochs(stored)))

    def change_review(self, stored: StoredNight, change: Callable[[Review], Review]) -> Review:
        """Applies `change` to the review as it is stored now, since another window may be at work on it too."""
        query = self.connection.query
        with self.connection.transaction():
            self.find(stored.id)  # It may have been deleted or merged meanwhile.
            after = change(before := reader.read_review(self.connection, stored.id))
            for epoch in {epoch for epoch, _ in before.corrections.items() ^ after.corrections.items()}:
                query("DELETE FROM corrections WHERE night = ? AND epoch = ?", [stored.id, epoch])
                if epoch in after.corrections:
                    query("INSERT INTO corrections VALUES (?, ?, ?)", [stored.id, epoch, str(after.corrections[epoch])])
            if before.lights_s != after.lights_s:
                query("UPDATE nights SET lights_off_s = ?, lights_on_s = ? WHERE id = ?", [*after.lights_s, stored.id])
        return after

    def assign(self, nights: Sequence[StoredNight], participant: str) -> None:
        for stored in nights:
            self.refuse_while_recording(stored)
        rows = [(participant, stored.id) for stored in nights]
        with self.connection.transaction():
            self.connection.write_many("UPDATE nights SET participant = ? WHERE id = ?", rows)

    def add_rescored(self, stored: StoredNight, model: str, labels: Sequence[Label]) -> int:
        """A copy with other labels, since those that subscribers saw never change. Returns its number."""
        kept = "device, start, rate_hz, channels, drifts, lights_off_s, lights_on_s, merged_from"
        kept += ", kinds, units, electrodes, participant"
        with self.connection.transaction():
            copy = self.connection.insert(
                f"INSERT INTO nights (session, model, cursor, finished, rescored_from, {kept}) "
                f"SELECT ?, ?, ?, 1, id, {kept} FROM nights WHERE id = ?",
                [uuid.uuid4().hex[:12], model, json.dumps(stored.cursor), stored.id],
            )
            copied = {"samples": "position, microvolts", "triggers": "time, message", "corrections": "epoch, stage"}
            for table, columns in copied.items():
                self.connection.query(
                    f"INSERT INTO {table} SELECT ?, {columns} FROM {table} WHERE night = ?", [copy, stored.id]
                )
            write_labels(self.connection, copy, labels)
        return copy

    def delete(self, nights: Sequence[StoredNight]) -> None:
        """SQLite overwrites them, and gives their space back.

        It goes in small steps, so that a scorer can write in between and a full disk needs little room for it.
        """
        query = self.connection.query
        for stored in nights:
            self.refuse_while_recording(stored)
        for stored in nights:
            rows_at_once = stored.epochs_in(_DELETED_BYTES_AT_ONCE)
            positions = query("SELECT position FROM samples WHERE night = ? ORDER BY position", [stored.id])
            for (position,) in positions[rows_at_once - 1 :: rows_at_once]:
                query("DELETE FROM samples WHERE night = ? AND position <= ?", [stored.id, position])
                self.connection.reclaim_space()
            query("DELETE FROM nights WHERE id = ?", [stored.id])
        self.connection.reclaim_space()


def missing_label(epoch: int) -> Label:
    return Label(epoch, Stage.UNS, "final", 1, 0.0, {stage.value: 0.0 for stage in SCORED_STAGES}, MISSING)


@contextmanager
def open_archive(location: Path | str | None) -> Iterator[Archive]:
    """None is the user's own store. Looking for a store in a folder never makes one."""
    location = _existing(location)
    try:
        connection = connect(location)
    except StoreError as error:
        if (folder := folder_of(location)) is None or isinstance(error, StoreDamaged):
            raise
        connection = SqliteConnection(folder, "read")  # Its disk may be full or read-only.
    with closing(connection):
        if (folder := folder_of(location)) is not None:
            recover_reserves(connection, folder)
        yield Archive(connection, location)


@contextmanager
def open_or_create_archive(location: Path | str | None) -> Iterator[Archive]:
    with closing(connect(location := _or_default(location))) as connection:
        yield Archive(connection, location)


def delete_nights(location: Path | str | None, nights: Sequence[StoredNight]) -> None:
    """Also from a disk that is full."""
    location = _existing(location)
    if (folder := folder_of(location)) is None:
        with open_archive(location) as archive:
            archive.delete(nights)
        return

    def delete_through(connection: Connection) -> None:
        with closing(connection):
            Archive(connection, folder).delete(nights)
            recover_reserves(
                connection, folder, deleted={stored.night.key for stored in nights if stored.is_as_recorded}
            )

    with using_spare_room(folder):
        try:
            delete_through(SqliteConnection(folder))
        except StoreFull as full:  # Such as a store of an earlier release, which has no spare room.
            try:
                delete_through(SqliteConnection(folder, "in place", patience_s=0))
            except StoreError:
                raise StoreFull(f"the disk of {folder} is too full even to delete. Free 2 MB on it first.") from full


def _or_default(location: Path | str | None) -> Path | str:
    return location or os.environ.get("STREAMSLEEP_STORE") or default_folder()


def _existing(location: Path | str | None) -> Path | str:
    location = _or_default(location)
    if (folder := folder_of(location)) is not None and not (folder / FILE_NAME).exists():
        raise NoStore(f"no nights are stored in {folder}. Record one with `streamsleep run`, or check --store.")
    return location


def refuse_to_overwrite_a_store(out: Path) -> None:
    """Not even with --overwrite."""
    if out.exists() and out.resolve().name in (FILE_NAME, f"{FILE_NAME}-wal", f"{FILE_NAME}-shm"):
        raise StreamsleepError(f"{out} is the night store itself. Choose another --out.")
