"""A worker's one connection to the night store, which its buckets take turns at."""

import asyncio
import logging
import uuid
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from streamsleep.store.connection import StoreError
from streamsleep.store.packing import Damaged
from streamsleep.store.records import decode
from streamsleep.store.rows import write_record

if TYPE_CHECKING:
    from streamsleep.store.postgres import PostgresConnection

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoreSettings:
    """Where a fleet keeps its nights. It prints without the address, which may hold a password."""

    url: str = field(repr=False)
    samples: bool = False
    retry_s: float = 2.0


class Database:
    """A worker's store writer. It calls the driver in a thread, so that a server that hangs holds up no label."""

    def __init__(self, settings: StoreSettings) -> None:
        self.keeps_samples, self._retry_s = settings.samples, settings.retry_s
        self._url, self._scorer = settings.url, uuid.uuid4().hex
        self._connection: PostgresConnection | None = None
        self._thread = ThreadPoolExecutor(1, "streamsleep-store")
        self._turn = asyncio.Lock()
        self._is_failing = False

    async def store(self, bucket: int, fetch: Callable[[], Awaitable[Sequence[bytes]]]) -> None:
        """Returns once the records are committed. They are fetched only when there is a way, to bound our memory."""
        call = asyncio.get_running_loop().run_in_executor
        async with self._turn:
            while True:
                try:
                    await call(self._thread, self._connect)
                    faults = await call(self._thread, self._write, bucket, await fetch())
                    break
                except StoreError as error:
                    if not self._is_failing:
                        log.warning(
                            "cannot write to the night store (%s); scoring goes on, and the broker holds the nights",
                            error.cause,
                        )
                    self._is_failing = True
                    await call(self._thread, self._disconnect)
                    await asyncio.sleep(self._retry_s)
        if self._is_failing:
            log.warning("the night store is being written again")
        self._is_failing = False
        for fault in faults:
            log.warning("a part of a night cannot be stored: %s", fault)

    def close(self) -> None:
        self._thread.submit(self._disconnect)
        self._thread.shutdown(wait=False)

    def _connect(self) -> "PostgresConnection":
        if self._connection is None:
            from streamsleep.store.postgres import PostgresConnection  # A fleet with no store needs no driver.

            self._connection = PostgresConnection(self._url)
            self._connection.hold(self._scorer)
        return self._connection

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _write(self, bucket: int, records: Sequence[bytes]) -> list[str]:
        """Returns what is wrong with the records that can never be stored, and must not block the others."""
        from streamsleep.store.postgres import RowsRefused

        connection = self._connect()
        try:
            with connection.transaction():
                # The bucket's last owner may still be writing, and two must not both add the same night.
                connection.take_turn(f"bucket {bucket}")
                for record in records:
                    write_record(connection, decode(record), self._scorer)
        except (RowsRefused, Damaged) as error:
            if len(records) == 1:
                return [str(error)]
            return [fault for record in records for fault in self._write(bucket, [record])]
        return []
