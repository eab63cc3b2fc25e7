"""A bucket's rows on their way to the database. Until it has them the broker does, so no outage or kill loses one.

A parcel counts only once a stored checkpoint lists it. So the database gets no label that subscribers will not see.
"""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from streamsleep.fleet.bucket_connection import BucketConnection
from streamsleep.fleet.database import Database
from streamsleep.fleet.parcel import entry_parcels, trigger_parcel
from streamsleep.store.journal import Entry

log = logging.getLogger(__name__)

_GATHER_S = 0.25
_DEVICES_AT_ONCE = 32
_MOST_COPIED_BYTES = 2 << 20  # Beyond this we keep no copy, and read parcels back from the broker.
_SERIAL_BYTES = 8
_DOUBTS, _DOUBT_S = 10, 1.0


@dataclass(slots=True, eq=False)
class _Parcel:
    """On the broker its serial comes first. A slot is used again once the database has its parcel."""

    device: str
    slot: int
    serial: int
    copy: bytes | None = None
    is_listed: bool = False

    @property
    def name(self) -> str:
        return f"{_folder(self.device)}/{self.slot}"


class Outbox:
    """Also the rules' log of firings. Without a `database` it keeps nothing."""

    def __init__(self, link: BucketConnection, database: Database | None, is_scored: Callable[[str], bool]) -> None:
        self.earlier: list[dict[str, Any]] = []  # The checkpoints tell which rules have fired.
        self._link, self._database, self._is_scored = link, database, is_scored
        self._waiting: dict[str, list[_Parcel]] = {}
        self._spent: dict[str, list[_Parcel]] = {}  # In the database, but still listed in the device's checkpoint.
        self._serial = self._copied_bytes = 0
        self._work = asyncio.Event()

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    def add(self, entry: Entry) -> None:
        if self._database is not None:
            for content in entry_parcels(entry, with_samples=self._database.keeps_samples):
                self._add(entry.night.device, content)

    def write(self, message: dict[str, Any]) -> None:
        if self._database is not None:
            self._add(message["device"], trigger_parcel(message))

    def write_event(self, message: dict[str, Any]) -> None:
        """A fleet announces no events."""

    def stage(self, device: str) -> list[tuple[int, int]]:
        """Stage the device's new parcels, and return what its checkpoint must list."""
        for parcel in self._spent.pop(device, ()):
            self._link.retain(parcel.name, b"")
        parcels = self._waiting.get(device, ())
        for parcel in parcels:
            if not parcel.is_listed and parcel.copy is not None:
                self._link.retain(parcel.name, parcel.copy)
        return [(parcel.slot, parcel.serial) for parcel in parcels]

    def confirm(self, device: str, listed: list[tuple[int, int]]) -> None:
        """The checkpoint with that list is stored."""
        for parcel in self._waiting.get(device, ()) if listed else ():
            if not parcel.is_listed and parcel.serial <= listed[-1][1]:
                parcel.is_listed = True
                self._work.set()
                if self._copied_bytes > _MOST_COPIED_BYTES:
                    self._drop_copy(parcel)

    def take_over(self, device: str, listed: list[tuple[int, int]]) -> None:
        if listed:
            self._waiting[device] = [_Parcel(device, slot, serial, is_listed=True) for slot, serial in listed]
            self._serial = max(self._serial, listed[-1][1])
            self._work.set()

    def stage_all_again(self) -> None:
        for parcel in itertools.chain.from_iterable(self._waiting.values()):
            if parcel.copy is not None:
                self._link.retain(parcel.name, parcel.copy)

    async def run(self) -> None:
        while True:
            await self._work.wait()
            await asyncio.sleep(_GATHER_S)
            self._work.clear()
            ready = (parcels for parcels in self._waiting.values() if parcels[0].is_listed)
            batch = [p for parcels in itertools.islice(ready, _DEVICES_AT_ONCE) for p in parcels if p.is_listed]
            if batch and self._database is not None:
                await self._database.store(self._link.bucket, partial(self._contents, batch))
                self._spend(batch)
                self._work.set()

    async def drain(self) -> None:
        while self._waiting and self._database is not None:
            await asyncio.sleep(_GATHER_S / 2)

    def _add(self, device: str, content: bytes) -> None:
        parcels = self._waiting.setdefault(device, [])
        taken = {parcel.slot for parcel in parcels}
        slot = next(itertools.filterfalse(taken.__contains__, itertools.count()))
        self._serial = max(self._serial + 1, time.time_ns() // 1000)
        parcels.append(_Parcel(device, slot, self._serial, self._serial.to_bytes(_SERIAL_BYTES) + content))
        self._copied_bytes += _SERIAL_BYTES + len(content)
        self._link.hold(device)

    async def _contents(self, batch: list[_Parcel]) -> list[bytes]:
        found = {parcel: parcel.copy for parcel in batch if parcel.copy is not None}
        for doubts in range(_DOUBTS):
            if not (missing := [parcel for parcel in batch if parcel not in found]):
                break
            await asyncio.sleep(_DOUBT_S * bool(doubts))
            retained = await self._link.read({_folder(parcel.device) for parcel in missing}, node=doubts)
            found |= {p: retained[p.name] for p in missing if _serial_of(retained.get(p.name, b"")) >= p.serial}
        if lost := len(batch) - len(found):
            log.warning("the broker has lost %d parts of nights that were waiting for the database", lost)
        # A higher serial has taken the slot of a parcel that the database had got.
        return [found[p][_SERIAL_BYTES:] for p in batch if p in found and _serial_of(found[p]) == p.serial]

    def _spend(self, batch: Iterable[_Parcel]) -> None:
        for parcel in batch:
            self._drop_copy(parcel)
            self._spent.setdefault(parcel.device, []).append(parcel)
            self._waiting[parcel.device].remove(parcel)
            if not self._waiting[parcel.device]:
                del self._waiting[parcel.device]
                if not self._is_scored(parcel.device):
                    self._link.hold(parcel.device)  # No later epoch will bring the checkpoint that lets go of it.

    def _drop_copy(self, parcel: _Parcel) -> None:
        self._copied_bytes -= len(parcel.copy or b"")
        parcel.copy = None


def _folder(device: str) -> str:
    return f"unsaved/{device}"


def _serial_of(payload: bytes) -> int:
    return int.from_bytes(payload[:_SERIAL_BYTES])
