"""The night store as a scorer's journal."""

import contextlib
import json
import logging
import sqlite3
import threading
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from streamsleep.messages.news import NightInfo
from streamsleep.stages import STAGE_LETTERS, Stage
from streamsleep.store import database
from streamsleep.store.journal import Entry, Journal, Memory, Orphan
from streamsleep.store.reading import SAMPLE_TYPE, read_labels, read_nights, read_samples

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_CHECKPOINT_S = 5.0
_MOST_UNSAVED_BYTES = 64 << 20
_MOST_UNSAVED_ENTRIES = 20_000
_LONGEST_LOG_PAGES = 16_000


class NightStore(Journal):
    """When the disk is full or the database locked, entries wait in memory and are written once there is a way."""

    def __init__(self, folder: Path, broker: str = "") -> None:
        self.folder, self._broker = folder, broker
        self._connection = database.connect(folder)
        self.id: str = self._connection.execute("SELECT id FROM store").fetchone()[0]
        # A checkpoint waits for the disk, so it happens in another thread; and no label waits long for a lock.
        self._connection.execute("PRAGMA wal_autocheckpoint = 0")
        self._connection.execute("PRAGMA busy_timeout = 1000")
        self._scorer = uuid.uuid4().hex
        self._lock = database.scorer_lock(folder, self._scorer)
        with contextlib.suppress(OSError):
            self._lock.acquire()
        self._ids: dict[tuple[str, str, float], int] = {}
        self._recalled_id = 0
        self._unconfirmed_ends: list[int] = []
        self._unsaved: list[Entry] = []
        self._retry_at: float | None = None
        self._closing, self._log_is_long = threading.Event(), False
        self._checkpoints = threading.Thread(target=self._checkpoint_often, daemon=True)
        self._checkpoints.start()

    def recall(self, device: str, session: str | None) -> Memory | None:
        try:
            nights = [n for n in read_nights(self._connection, device, session) if "rescored_from" not in n.cursor]
            if not nights or (not nights[-1].finished and database.is_alive(self.folder, nights[-1].scorer)):
                return None
            stored = nights[-1]
            labels = read_labels(self._connection, stored.id)
        except sqlite3.Error as error:
            log.warning("cannot read the night store (%s); starting a new night", error)
            return None
        self._recalled_id = stored.id
        newest = {label.epoch: label for label in labels}
        final = count = max(newest, default=-1) + 1
        while final - 1 in newest and newest[final - 1].status != "final":
            final -= 1
        stages = (newest[epoch].stage if epoch in newest else Stage.UNS for epoch in range(final))
        return Memory(
            stored.night,
            stored.cursor,
            stored.finished,
            final_hypnogram="".join(STAGE_LETTERS[stage] for stage in stages),
            open_labels=[newest[epoch] for epoch in range(final, count)],
            unconfirmed=[label for label in newest.values() if label.epoch >= stored.cursor["confirmed"]],
            samples=lambda: read_samples(self._connection, stored),
        )

    def adopt(self, memory: Memory) -> None:
        self._ids[_key(memory.night)] = self._recalled_id

    def write(self, entries: Sequence[Entry]) -> None:
        self._unsaved += entries
        if self._retry_at is None:
            self._save()

    def orphans(self) -> list[Orphan]:
        try:
            nights = [stored for stored in read_nights(self._connection) if stored.scorer and "heard" in stored.cursor]
        except sqlite3.Error:
            return []  # `recall` will meet the same trouble, and report it.
        alive = {scorer for scorer in {stored.scorer for stored in nights} if database.is_alive(self.folder, scorer)}
        return [
            Orphan(
                s.night.device, s.night.session, s.cursor["heard"], s.finished, s.cursor.get("broker") == self._broker
            )
            for s in nights
            if s.scorer not in alive
        ]

    def confirm(self) -> None:
        if self._unconfirmed_ends and self._retry_at is None:
            with contextlib.suppress(sqlite3.Error):  # At worst their last labels are published twice.
                ends, self._unconfirmed_ends = [[night_id] for night_id in self._unconfirmed_ends], []
                self._connection.executemany("UPDATE nights SET scorer = NULL WHERE id = ? AND finished", ends)

    def tidy(self) -> None:
        if self._retry_at is not None and time.monotonic() >= self._retry_at:
            self._save()
        if self._log_is_long:
            # Under constant writing the other thread never sees the log's end, and only then can it start over.
            self._log_is_long = False
            with contextlib.suppress(sqlite3.Error):
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        self._closing.set()
        self._checkpoints.join()
        if self._unsaved:
            self._save()
        if self._unsaved:
            log.warning("the end of the night could not be stored in %s", self.folder)
        self._connection.close()
        self._lock.release()
        Path(self._lock.lock_file).unlink(missing_ok=True)

    def _save(self) -> None:
        ids: dict[tuple[str, str, float], int] = {}
        try:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                for entry in self._unsaved:
                    key = _key(entry.night)
                    ids[key] = self._insert(entry, ids.get(key) or self._ids.get(key))
        except sqlite3.Error as error:
            if self._retry_at is None:
                cause = f"the disk is full or failing: {error}" if database.is_disk_trouble(error) else error
                log.warning("cannot write to the night store %s (%s); scoring goes on", self.folder, cause)
            self._retry_at = time.monotonic() + _RETRY_S
            self._shed()
            return
        if self._retry_at is not None:
            log.info("the night store is being written again")
        self._ids |= ids
        for key, finished in {_key(entry.night): entry.finished for entry in self._unsaved}.items():
            if finished:
                self._unconfirmed_ends.append(self._ids.pop(key))
        self._unsaved, self._retry_at = [], None

    def _insert(self, entry: Entry, night_id: int | None) -> int:
        night, execute = entry.night, self._connection.execute
        cursor = json.dumps({"broker": self._broker} | entry.cursor)
        progress = [night.model, json.dumps(night.drifts), entry.finished, self._scorer, cursor]
        update = "UPDATE nights SET model = ?, drifts = ?, finished = ?, scorer = ?, cursor = ? WHERE id = ?"
        if night_id is None or not execute(update, [*progress, night_id]).rowcount:
            identity = [night.device, night.session, night.start, night.rate_hz, json.dumps(night.channels)]
            night_id = execute(
                "INSERT INTO nights VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", identity + progress
            ).lastrowid
        self._connection.executemany(
            "INSERT OR REPLACE INTO samples VALUES (?, ?, ?)",
            [
                (night_id, chunk.index, chunk.samples.astype(SAMPLE_TYPE, copy=False).tobytes())
                for chunk in entry.samples
            ],
        )
        self._connection.executemany(
            "INSERT OR IGNORE INTO labels VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [
                (
                    night_id,
                    x.epoch,
                    x.revision,
                    x.status,
                    x.stage.value,
                    x.quality,
                    x.confidence,
                    *x.probabilities.values(),
                )
                for x in entry.labels
            ],
        )
        assert night_id is not None
        return night_id

    def _shed(self) -> None:
        """Bound what waits. Old samples go first, since labels are small and were promised to subscribers."""
        kept, room, seen = [], _MOST_UNSAVED_BYTES, set()
        for entry in reversed(self._unsaved[-_MOST_UNSAVED_ENTRIES:]):
            # An open epoch is written again and again as it grows; its newest form is enough.
            samples = [chunk for chunk in entry.samples if (_key(entry.night), chunk.index) not in seen]
            seen |= {(_key(entry.night), chunk.index) for chunk in samples}
            room -= sum(chunk.samples.nbytes for chunk in samples)
            if entry.labels or entry.finished or (samples and room > 0):
                kept.append(replace(entry, samples=samples if room > 0 else []))
        self._unsaved = kept[::-1]

    def _checkpoint_often(self) -> None:
        with contextlib.closing(sqlite3.connect(self.folder / database.FILE_NAME, isolation_level=None)) as connection:
            while not self._closing.wait(_CHECKPOINT_S):
                with contextlib.suppress(sqlite3.Error):  # A write will meet the same trouble, and report it.
                    pages = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()[1]
                    self._log_is_long = pages > _LONGEST_LOG_PAGES


def _key(night: NightInfo) -> tuple[str, str, float]:
    return night.device, night.session, night.start
