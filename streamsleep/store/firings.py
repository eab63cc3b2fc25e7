"""The rules that fired and the events that were found, kept with their nights."""

import contextlib
import logging
import time
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.store.connection import Connection, StoreError
from streamsleep.store.database import connect
from streamsleep.store.reading import read_recent_firings
from streamsleep.store.rows import write_event, write_firing

log = logging.getLogger(__name__)

_RECENT_S = 2 * 86_400
_LONGEST_WAIT_S = 0.1


class FiringLog:
    """`earlier` holds the recent triggers of former runs, so that a restart repeats no cue or alarm.

    No method raises, since a cue does not wait for the disk; the journal warns of a full one.
    """

    def __init__(self, location: Path | str | None) -> None:
        self.earlier: list[dict[str, Any]] = []
        self._connection: Connection | None = None
        if location is None:
            return
        try:
            self._connection = connection = connect(location)
            since = time.time() - _RECENT_S
            self.earlier = read_recent_firings(connection, since)
            connection.favour_latency(_LONGEST_WAIT_S)
            connection.query("DELETE FROM triggers WHERE night IS NULL AND time <= ?", [since])
        except StreamsleepError as error:
            log.warning("triggers may not be stored: %s", error)

    def write(self, message: dict[str, Any]) -> None:
        if self._connection is not None:
            with contextlib.suppress(StoreError):
                write_firing(self._connection, message, time.time())

    def write_event(self, message: dict[str, Any]) -> None:
        if self._connection is not None:
            with contextlib.suppress(StoreError):
                write_event(self._connection, message)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
