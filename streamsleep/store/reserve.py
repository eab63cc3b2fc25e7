"""Room that is set aside while the disk has some: for labels that the database cannot take, and for deleting."""

import logging
import os
import shutil
import struct
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from streamsleep.store import locks
from streamsleep.store.connection import Connection, StoreError
from streamsleep.store.packing import Damaged
from streamsleep.store.records import PackedRecord, SavedRules, SavedSession, decode, encode
from streamsleep.store.rows import write_record

log = logging.getLogger(__name__)

_RESERVE_BYTES = 8 << 20  # About 100 hours of one device's labels.
_SPARE_BYTES = 2 << 20
_MOST_OF_THE_FREE_ROOM = 1 / 8
# Before each record: its length and its checksum. Zeros follow the last. `packing` gives the records a version.
_FRAME = struct.Struct("<II")


class Reserve:
    """A file of records that is allocated in advance and written in place, so that it still works on a full disk.

    `records` are those that an earlier run left in it.
    """

    def __init__(self, path: Path) -> None:
        self.records, self._end = read_reserve(path)
        self._file = open(path, "r+b", buffering=0, opener=_create_private)  # noqa: SIM115
        _allocate(path, _RESERVE_BYTES)

    def append(self, records: Iterable[PackedRecord]) -> None:
        """Raises OSError if there is no room for them."""
        pieces = [piece for record in records for piece in encode(record)]
        if data := b"".join(_FRAME.pack(len(piece), zlib.crc32(piece)) + piece for piece in pieces):
            try:
                self._write(self._end, data)
            except OSError:
                # Btrfs, ZFS and APFS write nothing in place, so there the room must be given back first.
                self._file.truncate(self._end)
                self._write(self._end, data)
            self._end += len(data)

    def clear(self) -> None:
        if self._end:
            self._write(0, bytes(self._end))
            self._end = 0
            _allocate(Path(self._file.name), _RESERVE_BYTES)

    def close(self) -> None:
        self._file.close()

    def _write(self, start: int, data: bytes) -> None:
        self._file.seek(start)
        rest = memoryview(data + bytes(_FRAME.size))
        while rest:
            rest = rest[self._file.write(rest) :]
        os.fsync(self._file.fileno())


def recover_reserves(connection: Connection, folder: Path, deleted: Collection[object] = ()) -> None:
    """Moves what stopped scorers left in their reserves into the database, less the nights with the `deleted` keys."""
    for path in folder.glob("reserve-*[0-9]"):
        has_rows = not all(isinstance(record, SavedRules) for record in read_reserve(path)[0])
        if not has_rows or (lock := locks.take(path.with_suffix(".lock"))) is None:
            continue
        try:
            with closing(Reserve(path)) as reserve:
                with connection.transaction():
                    for record in reserve.records:
                        if not (isinstance(record, SavedSession) and record.night.key in deleted):
                            write_record(connection, record, scorer="gone")
                reserve.clear()
                # They are for the next scorer, which knows whose alarm file they belong in.
                reserve.append([record for record in reserve.records if isinstance(record, SavedRules)][-1:])
        except (StoreError, OSError):
            _warn_of_waiting_labels(path)
        finally:
            lock.release()


def keep_spare_room(folder: Path) -> None:
    _allocate(folder / "spare", _SPARE_BYTES)


@contextmanager
def using_spare_room(folder: Path) -> Iterator[None]:
    """Deleting from a database takes room before it gives any back."""
    with suppress(OSError):
        (folder / "spare").unlink()
    yield
    keep_spare_room(folder)


def read_reserve(path: Path) -> tuple[list[PackedRecord], int]:
    """The records, and where they end."""
    records, end = [], 0
    with suppress(OSError, Damaged), path.open("rb") as file:
        while len(frame := file.read(_FRAME.size)) == _FRAME.size:
            length, checksum = _FRAME.unpack(frame)
            if not 0 < length <= _RESERVE_BYTES or zlib.crc32(payload := file.read(length)) != checksum:
                break  # A crash may have torn the last one, which was then not published.
            records.append(decode(payload))
            end = file.tell()
    return records, end


@cache
def _warn_of_waiting_labels(path: Path) -> None:
    log.warning("the newest labels are not shown: they wait in %s until the store can be written", path)


def _allocate(path: Path, size: int) -> None:
    """As much of `size` as a disk that is nearly full can spare."""
    with suppress(OSError), open(path, "ab", opener=_create_private) as file:
        room = int(_MOST_OF_THE_FREE_ROOM * shutil.disk_usage(path).free)
        if (missing := min(size, room) - file.tell()) > 0:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), file.tell(), missing)
            else:
                file.write(bytes(missing))


def _create_private(name: str, flags: int) -> int:
    return os.open(name, flags | os.O_CREAT, 0o600)
