"""The store in the morning: finding, loading, copying and deleting nights."""

import json
import math
import sqlite3
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamsleep.dsp.quality import MISSING
from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Label, Stage
from streamsleep.store import database
from streamsleep.store.firings import read_firings
from streamsleep.store.reading import SAMPLE_TYPE, StoredNight, read_labels, read_nights, read_samples
from streamsleep.stream.chunk import Chunk


class NoStore(StreamsleepError):
    """Nothing has been stored in that folder."""


@dataclass(frozen=True)
class Archive:
    folder: Path
    connection: sqlite3.Connection

    def nights(self) -> list[StoredNight]:
        return read_nights(self.connection)

    def find(self, reference: str) -> StoredNight:
        """By its number, by its session, or `last`."""
        nights = self.nights()
        if reference.casefold() == "last":
            matches = sorted(nights, key=lambda stored: stored.night.start)
        else:
            matches = [stored for stored in nights if str(stored.id) == reference]
            # A mistyped number must not find, and delete, the night of a device that counts its sessions.
            if not matches and not (reference.isdecimal() and len(reference) < 7):
                matches = [stored for stored in nights if stored.night.session == reference]
                if len(matches) > 1:
                    numbers = ", ".join(str(stored.id) for stored in matches)
                    raise StreamsleepError(f'the nights {numbers} all have the session "{reference}". Give the number.')
        if not matches:
            raise StreamsleepError(f'{self.folder} has no night "{reference}". `streamsleep nights` lists them.')
        return matches[-1]

    def state(self, stored: StoredNight) -> str:
        if stored.finished:
            return "finished"
        return "recording" if database.is_alive(self.folder, stored.scorer) else "interrupted"

    def labels(self, stored: StoredNight) -> list[Label]:
        """Every label, by epoch and revision. An epoch that a full disk cost us is UNS."""
        labels = read_labels(self.connection, stored.id)
        lost = set(range(labels[-1].epoch if labels else 0)) - {label.epoch for label in labels}
        nothing = {stage.value: 0.0 for stage in SCORED_STAGES}
        labels += [Label(epoch, Stage.UNS, "final", 1, 0.0, nothing, MISSING) for epoch in lost]
        return sorted(labels, key=lambda label: (label.epoch, label.revision))

    def labels_in_bed(self, stored: StoredNight) -> list[Label]:
        """Without the hours after the last sample, as in the live summary."""
        row = self.connection.execute(
            "SELECT position + length(microvolts) / ? FROM samples WHERE night = ? ORDER BY position DESC LIMIT 1",
            [SAMPLE_TYPE.itemsize * len(stored.night.channels), stored.id],
        ).fetchone()
        heard = math.ceil((row[0] - 1) / stored.night.rate_hz / EPOCH_S) if row else 0
        labels = self.labels(stored)
        while labels and labels[-1].epoch >= heard and labels[-1].quality == MISSING:
            labels.pop()
        return labels

    def samples(self, stored: StoredNight) -> Iterator[Chunk]:
        return read_samples(self.connection, stored)

    def firings(self, stored: StoredNight) -> list[dict[str, Any]]:
        return read_firings(self.connection, stored.id)

    def refuse_to_overwrite(self, out: Path) -> None:
        if out.resolve().parent == self.folder.resolve() and out.resolve().name.startswith(database.FILE_NAME):
            raise StreamsleepError(f"{out} is the night store itself. Choose another --out.")

    def add_rescored(self, stored: StoredNight, model: str, labels: Sequence[Label]) -> int:
        """A copy with other labels, since those that subscribers saw never change. Returns its number."""
        execute = self.connection.execute
        with self.connection:
            execute("BEGIN IMMEDIATE")
            copy = execute(
                "INSERT INTO nights (device, session, start, rate_hz, channels, model, drifts, finished, cursor) "
                "SELECT device, ?, start, rate_hz, channels, ?, drifts, true, ? FROM nights WHERE id = ?",
                [uuid.uuid4().hex[:12], model, json.dumps({"rescored_from": stored.id}), stored.id],
            ).lastrowid
            execute(
                "INSERT INTO samples SELECT ?, position, microvolts FROM samples WHERE night = ?", [copy, stored.id]
            )
            execute("INSERT INTO triggers SELECT ?, time, message FROM triggers WHERE night = ?", [copy, stored.id])
            assert copy is not None
            self.connection.executemany(
                f"INSERT INTO labels VALUES ({', '.join('?' * 12)})",
                [
                    (copy, x.epoch, x.revision, x.status, x.stage, x.quality, x.confidence, *x.probabilities.values())
                    for x in labels
                ],
            )
        return copy

    def delete(self, nights: Sequence[StoredNight]) -> None:
        """Overwrites them, and gives their space back."""
        for stored in nights:
            if self.state(stored) == "recording":
                raise StreamsleepError(f"night {stored.id} is being recorded. Stop its scorer first.")
        self.connection.execute("PRAGMA secure_delete = ON")
        for stored in nights:
            self.connection.execute("DELETE FROM nights WHERE id = ?", [stored.id])
        # As a script, since a statement of its own frees one page for each step.
        self.connection.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE)")


@contextmanager
def open_archive(folder: Path | None) -> Iterator[Archive]:
    """None is the user's own store. Looking for a store never makes one."""
    folder = folder or default_folder()
    folder = folder.parent if folder.name == database.FILE_NAME and folder.is_file() else folder
    if not (folder / database.FILE_NAME).exists():
        raise NoStore(f"no nights are stored in {folder}. Record one with `streamsleep run`, or check --store.")
    try:
        with closing(database.connect(folder)) as connection:
            yield Archive(folder, connection)
    except sqlite3.Error as error:
        remedy = "Free some space" if database.is_disk_trouble(error) else "Try again, or restore it from a copy"
        raise StreamsleepError(f"cannot use the night store in {folder}: {error}. {remedy}.") from error
