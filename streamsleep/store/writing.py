"""The night store as a scorer's journal."""

import contextlib
import logging
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from streamsleep.messages.news import NightInfo
from streamsleep.stages import EPOCH_S
from streamsleep.store.connection import StoreError
from streamsleep.store.database import connect
from streamsleep.store.journal import Entry, Journal, Memory, Orphan
from streamsleep.store.reading import is_being_recorded, read_memory, read_nights
from streamsleep.store.rows import write_entry

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_LONGEST_WAIT_S = 1.0
_MOST_UNSAVED_BYTES = 64 << 20
_MOST_UNSAVED_ENTRIES = 20_000


class NightStore(Journal):
    """When the disk is full or the database locked, entries wait in memory and are written once there is a way.

    A stream that names no session goes on with its device's last night, if that ended within `reopen_within_s`.
    """

    def __init__(self, folder: Path | str, broker: str = "", *, reopen_within_s: float = 0.0) -> None:
        self.folder, self._broker, self._reopen_within_s = folder, broker, reopen_within_s
        self._connection = connect(folder)
        self.id: str = self._connection.query("SELECT id FROM store")[0][0]
        self._connection.favour_latency(_LONGEST_WAIT_S)
        self._scorer = uuid.uuid4().hex
        self._connection.hold(self._scorer)
        self._ids: dict[tuple[str, str, float], int] = {}
        self._unconfirmed_ends: list[int] = []
        self._unsaved: list[Entry] = []
        self._retry_at: float | None = None

    def recall(self, device: str, session: str | None) -> Memory | None:
        try:
            nights = [stored for stored in read_nights(self._connection, device, session) if stored.is_as_recorded]
            if not nights or is_being_recorded(self._connection, nights[-1]):
                return None
            memory = read_memory(self._connection, nights[-1])
        except StoreError as error:
            log.warning("cannot read the night store (%s); starting a new night", error.cause)
            return None
        if session is None and memory.finished and abs(time.time() - _ended_at(memory)) < self._reopen_within_s:
            return replace(memory, finished=False)
        return memory

    def write(self, entries: Sequence[Entry]) -> None:
        self._unsaved += [replace(entry, cursor={"broker": self._broker} | entry.cursor) for entry in entries]
        if self._retry_at is None:
            self._save()

    def orphans(self) -> list[Orphan]:
        try:
            nights = [stored for stored in read_nights(self._connection) if stored.scorer and "heard" in stored.cursor]
            alive = set(filter(self._connection.is_alive, {stored.scorer or "" for stored in nights}))
        except StoreError:
            return []  # `recall` will meet the same trouble, and report it.
        return [
            Orphan(
                s.night.device, s.night.session, s.cursor["heard"], s.finished, s.cursor.get("broker") == self._broker
            )
            for s in nights
            if s.scorer not in alive
        ]

    def confirm(self) -> None:
        if self._unconfirmed_ends and self._retry_at is None:
            with contextlib.suppress(StoreError):  # At worst their last labels are published twice.
                ends, self._unconfirmed_ends = [[night_id] for night_id in self._unconfirmed_ends], []
                self._connection.write_many("UPDATE nights SET scorer = NULL WHERE id = ? AND finished = 1", ends)

    def tidy(self) -> None:
        if self._retry_at is not None and time.monotonic() >= self._retry_at:
            self._save()

    def close(self) -> None:
        if self._unsaved:
            self._save()
        if self._unsaved:
            log.warning("the end of the night could not be stored in %s", self._connection.location)
        self._connection.close()

    def _save(self) -> None:
        ids: dict[tuple[str, str, float], int] = {}
        try:
            with self._connection.transaction():
                for entry in self._unsaved:
                    key = _key(entry.night)
                    ids[key] = write_entry(self._connection, entry, self._scorer, ids.get(key) or self._ids.get(key))
        except StoreError as error:
            if self._retry_at is None:
                where = self._connection.location
                log.warning("cannot write to the night store %s (%s); scoring goes on", where, error.cause)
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


def _key(night: NightInfo) -> tuple[str, str, float]:
    return night.device, night.session, night.start


def _ended_at(memory: Memory) -> float:
    """The Unix time at which its scorer stopped. Epochs go on closing after the last sample, until then."""
    silent_s = len(memory.final_hypnogram) * EPOCH_S - memory.cursor["timeline"]["position"] / memory.night.rate_hz
    return memory.cursor["heard"] + max(0.0, silent_s)
