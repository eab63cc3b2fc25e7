"""Opens the store's database, which only its owner can read."""

import errno
import os
import sqlite3
import uuid
from pathlib import Path

from filelock import FileLock, Timeout

from streamsleep.errors import StreamsleepError

SCHEMA_VERSION = 1
FILE_NAME = "nights.sqlite"

_SCHEMA = """
CREATE TABLE IF NOT EXISTS store (id TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS nights (
    id INTEGER PRIMARY KEY AUTOINCREMENT, device TEXT NOT NULL, session TEXT NOT NULL, start REAL NOT NULL,
    rate_hz REAL NOT NULL, channels TEXT NOT NULL, model TEXT NOT NULL, drifts TEXT NOT NULL,
    finished INTEGER NOT NULL, scorer TEXT, cursor TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS nights_of_device ON nights (device, session);
CREATE TABLE IF NOT EXISTS samples (
    night INTEGER NOT NULL REFERENCES nights ON DELETE CASCADE, position INTEGER NOT NULL, microvolts BLOB NOT NULL,
    UNIQUE (night, position)
);
CREATE TABLE IF NOT EXISTS triggers (
    night INTEGER REFERENCES nights ON DELETE CASCADE, time REAL NOT NULL, message TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS labels (
    night INTEGER NOT NULL REFERENCES nights ON DELETE CASCADE, epoch INTEGER NOT NULL, revision INTEGER NOT NULL,
    status TEXT NOT NULL, stage TEXT NOT NULL, quality TEXT NOT NULL, confidence REAL NOT NULL,
    p_W REAL NOT NULL, p_N1 REAL NOT NULL, p_N2 REAL NOT NULL, p_N3 REAL NOT NULL, p_REM REAL NOT NULL,
    PRIMARY KEY (night, epoch, revision)
) WITHOUT ROWID
"""


class StoreFull(StreamsleepError):
    """There is no room to open the store."""


def is_disk_trouble(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def connect(folder: Path) -> sqlite3.Connection:
    """Opens or creates the store. Transactions are the caller's: `with connection:` after a BEGIN."""
    path = folder / FILE_NAME
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not path.exists():
            # SQLite gives its journal files the mode of the database.
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        connection = sqlite3.connect(path, isolation_level=None, timeout=10, check_same_thread=False)
        try:
            _prepare(connection, path)
        except BaseException:
            connection.close()
            raise
    except (OSError, sqlite3.Error) as error:
        kind = StoreFull if is_disk_trouble(error) else StreamsleepError
        cause = getattr(error, "strerror", None) or error
        raise kind(f"cannot open the night store {path}: {cause}. Choose another folder with --store.") from error
    return connection


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > SCHEMA_VERSION:
        raise StreamsleepError(
            f"the night store {path} is of format version {version}, newer than the {SCHEMA_VERSION} that this "
            "streamsleep reads. Upgrade streamsleep."
        )
    if version == 0:
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")  # So that deleting a night can give its space back.
    connection.execute("PRAGMA journal_mode = WAL")
    # A commit survives the death of the process at once, and a power cut from the next checkpoint on.
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute("PRAGMA foreign_keys = ON")
    if version == 0:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            for statement in _SCHEMA.split(";"):
                connection.execute(statement)
            connection.execute("INSERT INTO store SELECT ? WHERE NOT EXISTS (SELECT * FROM store)", [uuid.uuid4().hex])
            connection.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")


def scorer_lock(folder: Path, scorer: str) -> FileLock:
    """Held by a scorer for as long as it lives: the system frees it however the process ends."""
    return FileLock(folder / f"scorer-{scorer}.lock", timeout=0, mode=0o600, thread_local=False)


def is_alive(folder: Path, scorer: str | None) -> bool:
    if scorer is None or not scorer.isalnum():
        return False
    lock = scorer_lock(folder, scorer)
    try:
        lock.acquire()
    except Timeout:
        return True
    except OSError:
        return False
    lock.release()
    Path(lock.lock_file).unlink(missing_ok=True)
    return False
