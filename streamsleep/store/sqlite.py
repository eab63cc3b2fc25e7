"""The store as one SQLite file in a folder, which only its owner can read."""

import contextlib
import errno
import os
import sqlite3
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

from streamsleep.errors import StreamsleepError
from streamsleep.store import locks, schema
from streamsleep.store.connection import Connection, StoreBusy, StoreDamaged, StoreError, StoreFull

FILE_NAME = "nights.sqlite"

_FULL = StoreFull, "Free some space, for example with `streamsleep nights delete`"
_DAMAGED = StoreDamaged, "Restore it from a copy, or rescue its rows with the sqlite3 command .recover"
_FAULTS: dict[int, tuple[type[StoreError], str]] = {
    sqlite3.SQLITE_FULL: _FULL,
    sqlite3.SQLITE_IOERR: _FULL,
    sqlite3.SQLITE_CORRUPT: _DAMAGED,
    sqlite3.SQLITE_NOTADB: _DAMAGED,
    sqlite3.SQLITE_BUSY: (StoreBusy, "Try again"),
}


class SqliteConnection(Connection):
    """A connection that creates the store, or brings it to today's version. It waits `patience_s` for a lock.

    In the mode "read" it changes nothing, and works on a disk that is full or read-only. "in place" writes without a
    journal and so without any free space, but a crash meanwhile would damage the store.
    """

    def __init__(
        self, folder: Path, mode: Literal["write", "read", "in place"] = "write", patience_s: float = 10.0
    ) -> None:
        self.location, self._path, self._patience_s = str(folder), folder / FILE_NAME, patience_s
        self._cleanup = contextlib.ExitStack()
        self.is_snapshot = False  # Whether it would miss what another connection writes.
        try:
            with self._faults("open", "Choose another folder with --store"):
                if mode == "read":
                    self._open_to_read()
                else:
                    self._open_to_write(in_place=mode == "in place")
        except BaseException:
            self.close()
            raise

    def query(self, sql: str, values: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        with self._faults():
            return self._sqlite.execute(sql, values).fetchall()

    def write_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        with self._faults():
            self._sqlite.executemany(sql, rows)

    def insert(self, sql: str, values: Sequence[Any]) -> int:
        self.query(sql, values)
        return self.query("SELECT last_insert_rowid()")[0][0]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self._faults(), self._sqlite:
            self._sqlite.execute("BEGIN IMMEDIATE")
            yield

    def hold(self, scorer: str) -> None:
        if (lock := locks.take(self._lock_of(scorer))) is not None:
            self._cleanup.callback(locks.remove, lock)

    def is_alive(self, scorer: str) -> bool:
        return scorer.isalnum() and locks.is_held(self._lock_of(scorer))

    def close(self) -> None:
        self._cleanup.close()

    def reclaim_space(self) -> None:
        """In steps, so that a scorer can write in between, and the log needs little room."""
        free_pages = None
        while free_pages != (free_pages := self.query("PRAGMA freelist_count")):
            with self._faults():  # As a script, since a statement of its own frees one page for each step.
                self._sqlite.executescript("PRAGMA incremental_vacuum(64); PRAGMA wal_checkpoint(PASSIVE)")
        # The log still holds what was deleted. Waiting for a reader here would hold up the scorer too.
        with self._faults():
            wait_ms = round(1000 * self._patience_s)
            self._sqlite.executescript(
                f"PRAGMA busy_timeout = 50; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = {wait_ms}"
            )

    def _connect(self, address: str) -> None:
        self._sqlite = sqlite3.connect(
            address, self._patience_s, isolation_level=None, check_same_thread=False, uri=True
        )
        self._cleanup.callback(self._sqlite.close)
        self._sqlite.text_factory = lambda text: text.decode(errors="replace")  # Or one bad byte would fail a query.

    def _open_to_write(self, *, in_place: bool) -> None:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self._path.exists():
            # SQLite gives its journal files the mode of the database.
            os.close(os.open(self._path, os.O_CREAT | os.O_WRONLY, 0o600))
        self._connect(self._path.absolute().as_uri())
        self._sqlite.execute(f"PRAGMA locking_mode = {'EXCLUSIVE' if in_place else 'NORMAL'}")
        if (version := self._version()) == 0:
            self._sqlite.execute("PRAGMA auto_vacuum = INCREMENTAL")  # So that a deleted night gives its space back.
        # A commit survives the death of the process at once, and a power cut from the next checkpoint on.
        self._sqlite.executescript(
            f"PRAGMA journal_mode = {'MEMORY' if in_place else 'WAL'}; PRAGMA synchronous = NORMAL; "
            "PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY"
        )
        if version == 1:
            self._refuse_while_recording()
        if version < schema.VERSION and not in_place:
            self._upgrade()

    def _open_to_read(self) -> None:
        address = f"{self._path.absolute().as_uri()}?mode=ro"
        self._connect(address)
        try:
            version = self._version()
        except sqlite3.OperationalError as error:
            if _code(error) == sqlite3.SQLITE_BUSY:
                raise
            # SQLite cannot make the file that its users share. So it has no other user, and needs no locks.
            self._sqlite.close()
            log = self._path.with_name(f"{FILE_NAME}-wal")
            lockless = f"vfs={'win32' if sys.platform == 'win32' else 'unix'}-none"
            self._connect(f"{address}&{lockless if log.exists() and log.stat().st_size else 'immutable=1'}")
            self._sqlite.execute("PRAGMA locking_mode = EXCLUSIVE")
            version, self.is_snapshot = self._version(), True
        self.is_version_2 = version == 2  # It is read as it is, since there may be no room for a copy.
        self.is_snapshot |= version < schema.VERSION
        if version < 2:
            original = self._sqlite
            self._connect("")  # A temporary copy.
            original.backup(self._sqlite)
            self._upgrade()
            self._sqlite.execute("PRAGMA query_only = ON")

    def _upgrade(self) -> None:
        with self.transaction():
            version = self._version()  # Another process may have been quicker.
            if version == 0:
                schema.create(self, key="INTEGER PRIMARY KEY AUTOINCREMENT", blob="BLOB", clustered="WITHOUT ROWID")
            else:
                schema.upgrade(self, version)
            self.query(f"PRAGMA user_version = {schema.VERSION}")

    def _version(self) -> int:
        [(version,)] = self._sqlite.execute("PRAGMA user_version")
        schema.refuse_newer(version, str(self._path))
        self._sqlite.execute("SELECT count(*) FROM sqlite_master").fetchall()  # This notices a truncated file.
        return version

    def _refuse_while_recording(self) -> None:
        """A scorer of version 1 cannot write to the new tables, and would lose the rest of its night."""
        if any(map(locks.is_held, self._path.parent.glob("scorer-*.lock"))):
            raise StreamsleepError(
                f"an older streamsleep is recording into {self.location}, so that store cannot be upgraded now. "
                "Stop it first, or choose another folder with --store."
            )

    def _lock_of(self, scorer: str) -> Path:
        return self._path.with_name(f"scorer-{scorer}.lock")

    @contextlib.contextmanager
    def _faults(
        self, action: str = "use", remedy: str = "Check that its disk is neither full nor read-only"
    ) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            kind, remedy = _FAULTS.get(_code(error), (StoreError, remedy))
            cause = str(getattr(error, "strerror", None) or error)
            cause = f"the disk is full or failing: {cause}" if kind is StoreFull else cause
            raise kind(f"cannot {action} the night store {self._path}: {cause}. {remedy}.", cause) from error


def _code(error: Exception) -> int:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return sqlite3.SQLITE_FULL
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
