"""The store as one SQLite file in a folder, which only its owner can read."""

import contextlib
import errno
import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from streamsleep.errors import StreamsleepError
from streamsleep.store import schema
from streamsleep.store.connection import Connection, StoreError, StoreFull

FILE_NAME = "nights.sqlite"

_CHECKPOINT_S = 5.0
_LONGEST_LOG_PAGES, _FEW_PAGES = 16_000, 500
_MOST_CHECKPOINT_ROUNDS = 8


class SqliteConnection(Connection):
    """Creates the store, or brings it to today's version."""

    def __init__(self, folder: Path) -> None:
        self.location, self._path = str(folder), folder / FILE_NAME
        self._cleanup = contextlib.ExitStack()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self._path.exists():
                # SQLite gives its journal files the mode of the database.
                os.close(os.open(self._path, os.O_CREAT | os.O_WRONLY, 0o600))
            self._sqlite = sqlite3.connect(self._path, isolation_level=None, timeout=10, check_same_thread=False)
            with contextlib.ExitStack() as unless_ready:
                unless_ready.callback(self._sqlite.close)
                self._prepare()
                self._cleanup.push(unless_ready.pop_all())
        except (OSError, sqlite3.Error, StoreError) as error:
            kind = StoreFull if _is_disk_trouble(error) else StoreError
            cause = getattr(error, "strerror", None) or getattr(error, "cause", error)
            message = f"cannot open the night store {self._path}: {cause}. Choose another folder with --store."
            raise kind(message) from error

    def query(self, sql: str, values: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        try:
            return self._sqlite.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise self._fault(error) from error

    def write_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        try:
            self._sqlite.executemany(sql, rows)
        except sqlite3.Error as error:
            raise self._fault(error) from error

    def insert(self, sql: str, values: Sequence[Any]) -> int:
        self.query(sql, values)
        return self.query("SELECT last_insert_rowid()")[0][0]

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with self._sqlite:
                self._sqlite.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.Error as error:
            raise self._fault(error) from error

    def hold(self, scorer: str) -> None:
        lock = self._lock_of(scorer)
        with contextlib.suppress(OSError):
            lock.acquire()
            self._cleanup.callback(_remove, lock)
        # Only a scorer's log grows all night. Emptying it waits for the disk, so another thread does that.
        closing = threading.Event()
        thread = threading.Thread(target=self._checkpoint_often, args=[closing], daemon=True)
        thread.start()
        self._cleanup.callback(thread.join)
        self._cleanup.callback(closing.set)

    def is_alive(self, scorer: str) -> bool:
        if not scorer.isalnum():
            return False
        lock = self._lock_of(scorer)
        try:
            lock.acquire()
        except OSError as error:
            return isinstance(error, Timeout)
        _remove(lock)
        return False

    def close(self) -> None:
        self._cleanup.close()

    def reclaim_space(self) -> None:
        try:  # As a script, since a statement of its own frees one page for each step.
            self._sqlite.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE)")
        except sqlite3.Error as error:
            raise self._fault(error) from error

    def favour_latency(self, longest_wait_s: float) -> None:
        self.query("PRAGMA wal_autocheckpoint = 0")
        self.query("PRAGMA secure_delete = FAST")
        self.query(f"PRAGMA busy_timeout = {round(1000 * longest_wait_s)}")

    def _prepare(self) -> None:
        if (version := self._version()) == 0:
            self.query("PRAGMA auto_vacuum = INCREMENTAL")  # So that deleting a night can give its space back.
        self.query("PRAGMA journal_mode = WAL")
        # A commit survives the death of the process at once, and a power cut from the next checkpoint on.
        self.query("PRAGMA synchronous = NORMAL")
        self.query("PRAGMA foreign_keys = ON")
        self.query("PRAGMA secure_delete = ON")
        if version == schema.VERSION:
            return
        with self.transaction():
            version = self._version()  # Another process may have been quicker.
            if version == 0:
                schema.create(self, key="INTEGER PRIMARY KEY AUTOINCREMENT", blob="BLOB", clustered="WITHOUT ROWID")
            elif version == 1:
                self._refuse_while_recording()
                schema.upgrade_from_version_1(self)
            self.query(f"PRAGMA user_version = {schema.VERSION}")

    def _version(self) -> int:
        [(version,)] = self.query("PRAGMA user_version")
        schema.refuse_newer(version, str(self._path))
        return version

    def _refuse_while_recording(self) -> None:
        """A scorer of version 1 cannot write to the new tables, and would lose the rest of its night."""
        locks = self._path.parent.glob("scorer-*.lock")
        if any(self.is_alive(lock.stem.removeprefix("scorer-")) for lock in locks):
            raise StreamsleepError(
                f"an older streamsleep is recording into {self.location}, so that store cannot be upgraded now. "
                "Stop it first, or choose another folder with --store."
            )

    def _lock_of(self, scorer: str) -> BaseFileLock:
        """The system frees it however its process ends."""
        return FileLock(self._path.with_name(f"scorer-{scorer}.lock"), timeout=0, mode=0o600, thread_local=False)

    def _checkpoint_often(self, closing: threading.Event) -> None:
        # With no timeout, so that it never waits for a reader while it holds up the writer.
        with contextlib.closing(sqlite3.connect(self._path, isolation_level=None, timeout=0)) as connection:
            while not closing.wait(_CHECKPOINT_S):
                with contextlib.suppress(sqlite3.Error):  # A write will meet the same trouble, and report it.
                    _checkpoint(connection)

    def _fault(self, error: sqlite3.Error) -> StoreError:
        what = f"cannot use the night store in {self.location}: {error}."
        if _is_disk_trouble(error):
            return StoreFull(f"{what} Free some space.", f"the disk is full or failing: {error}")
        return StoreError(f"{what} Try again, or restore it from a copy.", str(error))


def _checkpoint(connection: sqlite3.Connection) -> None:
    """The log starts over only if all of it is copied between two writes, which constant writing never allows.

    So a long log is chased until little is left, and the writer is held up for just that rest.
    """
    mode, before = "PASSIVE", 0
    for _ in range(_MOST_CHECKPOINT_ROUNDS):
        is_busy, pages, _ = connection.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
        if not is_busy and (mode == "FULL" or pages <= _LONGEST_LOG_PAGES):
            return
        mode, before = "FULL" if pages - before < _FEW_PAGES else "PASSIVE", pages
    connection.execute("PRAGMA wal_checkpoint(FULL)")


def _remove(lock: BaseFileLock) -> None:
    lock.release()
    Path(lock.lock_file).unlink(missing_ok=True)


def _is_disk_trouble(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, StoreFull) or code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
