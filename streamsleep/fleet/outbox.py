"""A bucket's rows on their way to the database. Until it has them the broker does, so no outage or kill loses one.

A record counts only once a stored checkpoint lists it. So the database gets no label that subscribers will not see.
"""

import asyncio
import itertools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from streamsleep.fleet.bucket_connection import BucketConnection
from streamsleep.fleet.database import Database
from streamsleep.fleet.tuning import ShardTuning
from streamsleep.messages.cue_events import Trigger
from streamsleep.messages.events import Event, Sink
from streamsleep.store.records import SavedSession, encode
from streamsleep.stream.clock import Clock

log = logging.getLogger(__name__)

_DEVICES_AT_ONCE = 32
_SERIAL_BYTES = 8
_DOUBTS = 10


@dataclass(slots=True, eq=False)
class _Waiting:
    """An encoded record. On the broker its serial comes first. A slot is used again once the database has it."""

    device: str
    slot: int
    serial: int
    copy: bytes | None = None
    is_listed: bool = False

    @property
    def name(self) -> str:
        return f"{_folder(self.device)}/{self.slot}"


class Outbox(Sink):
    """The records that wait for the database. As a sink it takes triggers. Without a `database` it keeps nothing."""

    def __init__(
        self,
        connection: BucketConnection,
        database: Database | None,
        is_scored: Callable[[str], bool],
        clock: Clock,
        tuning: ShardTuning,
    ) -> None:
        self._clock, self._tuning = clock, tuning
        self._connection, self._database, self._is_scored = connection, database, is_scored
        self._waiting: dict[str, list[_Waiting]] = {}
        self._spent: dict[str, list[_Waiting]] = {}  # In the database, but still listed in the device's checkpoint.
        self._serial = self._copied_bytes = 0
        self._work, self._progress = asyncio.Event(), asyncio.Event()

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def add(self, saved: SavedSession) -> None:
        if self._database is not None:
            self._add_record(saved.night.device, saved if self._database.keeps_samples else replace(saved, samples=()))

    def handle(self, event: Event) -> None:
        if self._database is not None and isinstance(event, Trigger):
            self._add_record(event.device, event)

    def stage(self, device: str) -> list[tuple[int, int]]:
        """Stage the device's new records, and return what its checkpoint must list."""
        for record in self._spent.pop(device, ()):
            self._connection.retain(record.name, b"")
        records = self._waiting.get(device, ())
        for record in records:
            if not record.is_listed and record.copy is not None:
                self._connection.retain(record.name, record.copy)
        return [(record.slot, record.serial) for record in records]

    def confirm(self, device: str, listed: list[tuple[int, int]]) -> None:
        """The checkpoint with that list is stored."""
        for record in self._waiting.get(device, ()) if listed else ():
            if not record.is_listed and record.serial <= listed[-1][1]:
                record.is_listed = True
                self._work.set()
                if self._copied_bytes > self._tuning.most_copied_bytes:
                    self._drop_copy(record)

    def take_over(self, device: str, listed: list[tuple[int, int]]) -> None:
        if listed:
            self._waiting[device] = [_Waiting(device, slot, serial, is_listed=True) for slot, serial in listed]
            self._serial = max(self._serial, listed[-1][1])
            self._work.set()

    def stage_all_again(self) -> None:
        for record in itertools.chain.from_iterable(self._waiting.values()):
            if record.copy is not None:
                self._connection.retain(record.name, record.copy)

    async def run(self) -> None:
        while True:
            await self._work.wait()
            await asyncio.sleep(self._tuning.gather_s)
            self._work.clear()
            ready = (records for records in self._waiting.values() if records[0].is_listed)
            batch = [r for records in itertools.islice(ready, _DEVICES_AT_ONCE) for r in records if r.is_listed]
            if batch and self._database is not None:
                await self._database.store(self._connection.bucket, partial(self._contents, batch))
                self._spend(batch)
                self._progress.set()
                self._work.set()

    async def drain(self) -> None:
        while self._waiting and self._database is not None:
            self._progress.clear()
            await self._progress.wait()

    def _add_record(self, device: str, whole: SavedSession | Trigger) -> None:
        for content in encode(whole):
            self._add(device, content)

    def _add(self, device: str, content: bytes) -> None:
        records = self._waiting.setdefault(device, [])
        taken = {record.slot for record in records}
        slot = next(itertools.filterfalse(taken.__contains__, itertools.count()))
        self._serial = max(self._serial + 1, int(self._clock.time() * 1e6))
        records.append(_Waiting(device, slot, self._serial, self._serial.to_bytes(_SERIAL_BYTES) + content))
        self._copied_bytes += _SERIAL_BYTES + len(content)
        self._connection.hold(device)

    async def _contents(self, batch: list[_Waiting]) -> list[bytes]:
        found = {record: record.copy for record in batch if record.copy is not None}
        for doubts in range(_DOUBTS):
            if not (missing := [record for record in batch if record not in found]):
                break
            await asyncio.sleep(self._tuning.doubt_s * bool(doubts))
            retained = await self._connection.read({_folder(record.device) for record in missing}, node=doubts)
            found |= {r: retained[r.name] for r in missing if _serial_of(retained.get(r.name, b"")) >= r.serial}
        if lost := len(batch) - len(found):
            log.warning("the broker has lost %d parts of nights that were waiting for the database", lost)
        # A higher serial has taken the slot of a record that the database had got.
        return [found[r][_SERIAL_BYTES:] for r in batch if r in found and _serial_of(found[r]) == r.serial]

    def _spend(self, batch: Iterable[_Waiting]) -> None:
        for record in batch:
            self._drop_copy(record)
            self._spent.setdefault(record.device, []).append(record)
            self._waiting[record.device].remove(record)
            if not self._waiting[record.device]:
                del self._waiting[record.device]
                if not self._is_scored(record.device):
                    self._connection.hold(record.device)  # No later epoch will bring the checkpoint that lets go of it.

    def _drop_copy(self, record: _Waiting) -> None:
        self._copied_bytes -= len(record.copy or b"")
        record.copy = None


def _folder(device: str) -> str:
    return f"unsaved/{device}"


def _serial_of(payload: bytes) -> int:
    return int.from_bytes(payload[:_SERIAL_BYTES])
