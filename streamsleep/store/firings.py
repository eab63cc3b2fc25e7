"""The rules that fired, kept with their nights: a restart must not repeat a cue or an alarm."""

import contextlib
import json
import logging
import sqlite3
import time
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.store import database

log = logging.getLogger(__name__)

_RECENT_S = 2 * 86_400


def read_firings(connection: sqlite3.Connection, night_id: int) -> list[dict[str, Any]]:
    """The night's `trigger` messages, in order."""
    rows = connection.execute("SELECT message FROM triggers WHERE night = ? ORDER BY time", [night_id])
    return [json.loads(message) for (message,) in rows]


class FiringLog:
    """`earlier` holds the recent messages of former runs. Never raises: a cue does not wait for the disk."""

    def __init__(self, folder: Path | None) -> None:
        self.earlier: list[dict[str, Any]] = []
        self._connection: sqlite3.Connection | None = None
        if folder is None:
            return
        try:
            self._connection = connection = database.connect(folder)
            since = time.time() - _RECENT_S
            rows = connection.execute("SELECT message FROM triggers WHERE time > ?", [since])
            self.earlier = [json.loads(message) for (message,) in rows]
            connection.execute("DELETE FROM triggers WHERE night IS NULL AND time <= ?", [since])
            connection.execute("PRAGMA busy_timeout = 100")
            connection.execute("PRAGMA wal_autocheckpoint = 0")
        except (StreamsleepError, sqlite3.Error) as error:
            log.warning("triggers may not be stored: %s", error)

    def write(self, message: dict[str, Any]) -> None:
        if self._connection is not None:
            with contextlib.suppress(sqlite3.Error):  # The store warns of a full disk itself.
                self._connection.execute(
                    "INSERT INTO triggers SELECT max(id), ?, ? FROM nights WHERE device = ? AND session = ?",
                    [time.time(), json.dumps(message), message["device"], message.get("session")],
                )

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
