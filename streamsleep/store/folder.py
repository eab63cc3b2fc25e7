"""The files of a store's folder, as the writer's thread keeps them: the database, the reserve and the alarms."""

import json
import logging
import math
import os
import uuid
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from streamsleep.formats.output import replacing
from streamsleep.messages.cue_events import Marker, SavedRules, Trigger
from streamsleep.messages.payloads import Json
from streamsleep.store import locks
from streamsleep.store.connection import StoreBusy, StoreDamaged, StoreError, StoreFull
from streamsleep.store.records import PackedRecord, Record, SavedSession
from streamsleep.store.reserve import Reserve, keep_spare_room, recover_reserves
from streamsleep.store.rows import write_record
from streamsleep.store.sqlite import FILE_NAME, SqliteConnection
from streamsleep.stream.clock import Clock

log = logging.getLogger(__name__)

RETRY_S = 2.0
_CHECKPOINT_S = 5.0
_CHECKPOINT_RECORDS = 64  # Or sooner, after this many: labels wait for a checkpoint, so it must be short.
_LOCK_WAIT_S = 0.1  # Then the labels go into the reserve, and are published.
_BUSY_WARNING_S = 30.0
_LOSS_MATTERS_S = 86_400.0
_RECORDS_AT_ONCE = 256
_MOST_UNSAVED_BYTES = 64 << 20
_MOST_UNSAVED_RECORDS = 20_000


class StoreFolder:
    """One scorer's hold on a store. Every method may block.

    Records that the database cannot take wait in `unsaved`, which is replaced and never changed, so that another
    thread can read it. Their labels wait in the reserve too. `has_forgotten` if an earlier run's labels were lost.
    """

    def __init__(self, path: Path, clock: Clock) -> None:
        """Raises only for a fault of the user's choice, such as a folder that is closed to us."""
        self.path, self._clock, self.scorer = path, clock, uuid.uuid4().hex
        self.unsaved: list[Record] = []
        self._database: SqliteConnection | None = None
        self._reserve: Reserve | None = None
        self._cleanup = ExitStack()
        self._retry_at, self._checkpoint_at, self._failing_since = -math.inf, clock.now(), math.inf
        self._logged = 0  # Records since the last checkpoint.
        self._has_warned = self._has_lost = False
        was_damaged = self._set_aside_if_damaged()
        with suppress(StoreFull, StoreBusy):
            self._connect()
        self._alarms = locks.take_first_free(path, "alarms", self._cleanup).with_suffix(".json")
        reserve = locks.take_first_free(path, "reserve", self._cleanup)
        self._loss_mark = reserve.with_suffix(".lost")  # An empty file can still be made on a full disk.
        had_lost = self._loss_mark.exists() and clock.time() - self._loss_mark.stat().st_mtime < _LOSS_MATTERS_S
        self.has_forgotten = was_damaged or had_lost
        with suppress(OSError):
            self._reserve = self._cleanup.enter_context(closing(Reserve(reserve)))
            self.unsaved = list(self._reserve.records)
        if self._database is not None:
            recover_reserves(self._database, path)
        if was_damaged:
            self._mark_loss()
        keep_spare_room(path)
        self.save([])

    def read_alarms(self) -> Json | None:
        try:
            return dict(json.loads(self._alarms.read_bytes()))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError):
            with suppress(OSError):
                self._alarms.replace(self._alarms.with_suffix(".damaged"))
            log.warning("cannot read the alarms in %s. Set the alarm again if you had changed it.", self._alarms)
            return None

    def save(self, records: Sequence[Record], *, last: bool = False) -> None:
        """Afterwards they would survive a crash, unless neither the database nor the reserve can be written."""
        self.unsaved = [*self.unsaved, *records]
        if last or self._clock.now() >= self._retry_at:
            try:
                self._write_unsaved()
            except (StoreError, OSError) as error:
                self._note_failure(error)
        if self.unsaved:
            self._keep_in_reserve(records)

    @property
    def needs_checkpoint(self) -> bool:
        return self._logged >= _CHECKPOINT_RECORDS or self._clock.now() >= self._checkpoint_at

    def checkpoint(self) -> None:
        """Make what was saved survive a power cut too."""
        logged, self._logged, self._checkpoint_at = self._logged, 0, self._clock.now() + _CHECKPOINT_S
        if self._database is not None:
            with suppress(StoreError):  # A write will meet the same trouble, and report it.
                self._database.query("PRAGMA wal_checkpoint(PASSIVE)")
                if logged:  # The first write to an emptied log waits for the disk. This one changes nothing.
                    self._database.query("PRAGMA application_id = 0")

    def close(self) -> None:
        self._disconnect()
        self._cleanup.close()

    def _write_unsaved(self) -> None:
        database = self._database or self._connect()
        while portion := self.unsaved[:_RECORDS_AT_ONCE]:
            with database.transaction():
                for record in portion:
                    self._write(database, record)
            self.unsaved, self._logged = self.unsaved[len(portion) :], self._logged + len(portion)
        if self._reserve is not None:
            self._reserve.clear()
        if self._has_lost and not self.has_forgotten:
            self._loss_mark.unlink(missing_ok=True)
        if self._has_warned:
            log.info("the night store is being written again")
        self._failing_since, self._has_warned, self._has_lost = math.inf, False, False

    def _write(self, database: SqliteConnection, record: Record) -> None:
        if not isinstance(record, SavedRules):
            try:
                write_record(database, record, self.scorer)
            except (ValueError, TypeError, OverflowError) as error:  # It never could be, and must not block the rest.
                log.warning("a part of a night cannot be stored: %r", error)
        elif record.state is None:
            self._alarms.unlink(missing_ok=True)
        else:
            with replacing(self._alarms) as file:
                file.write(json.dumps(record.state).encode())

    def _note_failure(self, error: StoreError | OSError) -> None:
        now = self._clock.now()
        self._retry_at, self._failing_since = now + RETRY_S, min(now, self._failing_since)
        if isinstance(error, StoreDamaged):
            self._set_aside(error, self.file_id)
            self._retry_at = now
        elif not self._has_warned and (now - self._failing_since > _BUSY_WARNING_S or not isinstance(error, StoreBusy)):
            self._has_warned, cause = True, error.cause if isinstance(error, StoreError) else error.strerror
            log.warning("cannot write to the night store %s (%s); scoring goes on", self.path, cause)
        self.unsaved = _within_limits(self.unsaved)

    def _keep_in_reserve(self, records: Sequence[Record]) -> None:
        kept: list[PackedRecord] = []
        for record in records:
            if isinstance(record, Trigger | Marker | SavedRules):
                kept.append(record)
            elif isinstance(record, SavedSession) and (record.labels or record.finished):
                kept.append(replace(record, samples=()))
        if not kept:
            return
        if self._reserve is not None and not self._has_lost:
            with suppress(OSError):
                self._reserve.append(kept)
                return
        if not self._has_lost:
            log.warning("the reserve in %s is full too. A restart would now lose labels and changed alarms.", self.path)
        self._has_lost = True
        self._mark_loss()

    def _mark_loss(self) -> None:
        with suppress(OSError):
            self._loss_mark.touch(mode=0o600)
            os.utime(self._loss_mark, (now := self._clock.time(), now))

    def _connect(self) -> SqliteConnection:
        self.file_id = self._identify_file()
        database = SqliteConnection(self.path, patience_s=_LOCK_WAIT_S)
        self._database, self.file_id = database, self._identify_file()
        database.hold(self.scorer)
        database.query("PRAGMA wal_autocheckpoint = 0")  # It would wait for the disk while a label waits for us.
        database.query("PRAGMA secure_delete = FAST")
        return database

    def _disconnect(self) -> None:
        if self._database is not None:
            self._database.close()
        self._database = None

    def _identify_file(self) -> int | None:
        file = self.path / FILE_NAME
        return file.stat().st_ino if file.exists() else None

    def _set_aside_if_damaged(self) -> bool:
        """By reading only, since a connection that may write changes the file as it closes."""
        try:
            with closing(SqliteConnection(self.path, "read")) as database:
                database.query("SELECT max(cursor) FROM nights")
        except StoreDamaged as error:
            self._set_aside(error, self._identify_file())
            return True
        except StoreError:
            pass
        return False

    def _set_aside(self, error: StoreDamaged, file_id: int | None) -> None:
        self._disconnect()
        if file_id != self._identify_file():
            return  # Another scorer has done it.
        aside = self.path / f"damaged-{datetime.fromtimestamp(self._clock.time()):%Y%m%d-%H%M%S}-{self.scorer[:4]}"
        with suppress(OSError):
            aside.mkdir(mode=0o700)
            for file in sorted(self.path.glob(f"{FILE_NAME}*"), reverse=True):
                file.rename(aside / file.name)
            log.warning(
                "the night store is damaged (%s). It was moved to %s, and scoring goes on with a new one.",
                error.cause,
                aside,
            )


def _within_limits(records: Sequence[Record]) -> list[Record]:
    """Old samples go first, since labels are small and were promised to subscribers."""
    kept, room = [], _MOST_UNSAVED_BYTES
    for record in reversed(records[-_MOST_UNSAVED_RECORDS:]):
        if isinstance(record, SavedSession) and record.samples:
            room -= sum(chunk.samples.nbytes for chunk in record.samples)
            record = record if room > 0 else replace(record, samples=())
        kept.append(record)
    return kept[::-1]
