"""The store writer: every durable write of a live scorer goes through its queue, and is made by its one thread."""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TypeVar

from streamsleep.messages.cue_events import Detection, Marker, SavedRules, Trigger
from streamsleep.messages.events import Event, Sink, Tick
from streamsleep.messages.payloads import Json
from streamsleep.stages import STAGE_LETTERS, Label, Stage
from streamsleep.store import reader
from streamsleep.store.connection import Connection, StoreError
from streamsleep.store.folder import RETRY_S, StoreFolder
from streamsleep.store.journal import Journal
from streamsleep.store.records import Record, SavedSession
from streamsleep.store.sqlite import SqliteConnection
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.tasks import background, within

log = logging.getLogger(__name__)

Value = TypeVar("Value")

_HUNG_S = 5.0
_LAST_WRITE_S = 2.0
_RECENT_S = 2 * 86_400
_NO_ANSWER = "the disk of the night store does not answer; labels are published before they are stored"


class StoreWriter(Journal, Sink):
    """A scorer's journal in the night store. As a sink, it also stores what the rule engine tells.

    What is recalled includes the records that still wait to be written.
    """

    def __init__(self, folder: Path, clock: Clock) -> None:
        self._folder, self._clock = StoreFolder(folder, clock), clock
        self.has_forgotten, self.takes_open_epochs = self._folder.has_forgotten, True
        self._queue: list[Record] = []
        self._callbacks: deque[tuple[int, float, Callable[[], None]]] = deque()  # After how many records, and since.
        self._queued = self._saved = 0
        self._work, self._is_hung = asyncio.Event(), False
        self._reader: SqliteConnection | None = None
        self._read_file: int | None = None

    def write(self, records: Sequence[Record], then: Callable[[], None] | None = None) -> None:
        if records:
            self._queue += records
            self._queued += len(records)
            self._work.set()
        if then is not None:
            self._callbacks.append((self._queued, self._clock.now(), then))
            self._call_back()

    def handle(self, event: Event) -> None:
        match event:
            case Trigger() | Marker() | SavedRules():
                self.write([event])
            case Detection() if event.sighting.status == "complete":
                self.write([event])
            case Tick():
                self._close_reader()
                if self._callbacks and self._clock.now() - self._callbacks[0][1] > _HUNG_S:
                    log.warning(_NO_ANSWER)
                    self._is_hung, self.takes_open_epochs = True, False
                    self._call_back()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Writes until the block ends, and then closes the store."""
        thread = ThreadPoolExecutor(1, "streamsleep-store")
        try:
            async with background(self._keep_writing(thread)):
                yield
        finally:
            self._close_reader()
            closed = asyncio.get_running_loop().run_in_executor(thread, self._close, list(self._queue))
            thread.shutdown(wait=False)
            await within(_LAST_WRITE_S, asyncio.shield(closed))

    async def stored(self) -> None:
        """Wait until all that was written would survive a crash."""
        self.write([], (done := asyncio.Event()).set)
        await done.wait()

    def flush(self) -> None:
        """For a caller with no loop: do in its thread what `running` does."""
        while batch := list(self._queue):
            self._folder.save(batch)
            self._note_saved(len(batch))

    def close(self) -> None:
        """For a caller with no loop."""
        self.flush()
        self._close_reader()
        self._close([])

    def store_id(self) -> str | None:
        return next(
            (str(name) for (name,) in self._read(lambda database: database.query("SELECT id FROM store"))), None
        )

    def recent_triggers(self) -> list[Trigger | Marker]:
        """And markers, so that a restart repeats no cue or alarm, and ends no pause."""
        pending = [record for record in self._pending() if isinstance(record, Trigger | Marker)]
        stored = self._read(lambda database: reader.read_recent_triggers(database, self._clock.time() - _RECENT_S))
        return list({trigger.id: trigger for trigger in [*stored, *pending]}.values())

    def saved_rules(self) -> Json | None:
        states = [record.state for record in self._pending() if isinstance(record, SavedRules)]
        return states[-1] if states else self._folder.read_alarms()

    def interrupted(self) -> list[SavedSession]:
        pending = [replace(saved, labels=(), samples=()) for saved in self._pending_sessions()]
        stored = self._read(lambda database: reader.read_interrupted(database, heir=self._folder.scorer))
        return list({saved.night.key: saved for saved in [*stored, *pending]}.values())

    def recall(self, device: str, session: str | None) -> SavedSession | None:
        def stored_part(database: Connection) -> list[SavedSession]:
            nights = [stored for stored in reader.read_nights(database, device, session) if stored.is_as_recorded]
            if not nights:
                return []
            is_ours = pending or nights[-1].scorer == self._folder.scorer  # We sign what we find in our reserve.
            if not is_ours and reader.is_being_recorded(database, nights[-1]):
                return []
            last, labels = nights[-1], reader.read_labels(database, nights[-1].id)
            return [SavedSession(last.night, last.cursor, last.finished, labels, self._samples_of(last))]

        ours = (saved for saved in self._pending_sessions() if saved.night.device == device)
        pending = [saved for saved in ours if session in (None, saved.night.session)]
        parts = self._read(stored_part) + pending
        return _joined([part for part in parts if part.night.key == parts[-1].night.key]) if parts else None

    async def _keep_writing(self, thread: ThreadPoolExecutor) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await within(RETRY_S, self._work.wait())
            self._work.clear()
            batch = list(self._queue)
            await loop.run_in_executor(thread, self._folder.save, batch)
            self._note_saved(len(batch))
            if self._folder.needs_checkpoint:
                await loop.run_in_executor(thread, self._folder.checkpoint)

    def _note_saved(self, count: int) -> None:
        if self._reader is not None and (self._reader.is_snapshot or self._read_file != self._folder.file_id):
            self._close_reader()
        del self._queue[:count]
        self._saved, self._is_hung = self._saved + count, False
        self.takes_open_epochs = not self._folder.unsaved
        self._call_back()

    def _call_back(self) -> None:
        while self._callbacks and (self._is_hung or self._callbacks[0][0] <= self._saved):
            self._callbacks.popleft()[2]()

    def _close(self, records: Sequence[Record]) -> None:
        with closing(self._folder) as folder:
            folder.save(records, last=True)
            if any(isinstance(record, SavedSession) and record.samples for record in folder.unsaved):
                log.warning("the last samples could not be stored in %s", folder.path)

    def _pending(self) -> list[Record]:
        """Taken before the database is read, so that a record on its way there is seen twice rather than never."""
        return [*self._folder.unsaved, *self._queue]

    def _pending_sessions(self) -> list[SavedSession]:
        return [record for record in self._pending() if isinstance(record, SavedSession)]

    def _samples_of(self, stored: reader.StoredNight) -> Iterator[Chunk]:
        # Without them the night goes on without context.
        with suppress(StoreError), closing(SqliteConnection(self._folder.path, "read")) as database:
            yield from reader.read_samples(database, stored)

    def _read(self, read: Callable[[Connection], list[Value]]) -> list[Value]:
        """Nothing, if the store cannot be read.

        Opening costs more than a query, so devices that join together share a connection. It lasts until the next
        tick, or a save that it would not see.
        """
        try:
            if self._reader is None:
                self._read_file = self._folder.file_id
                self._reader = SqliteConnection(self._folder.path, "read", patience_s=1.0)
            values = read(database := self._reader)
        except StoreError as error:
            self._close_reader()
            if not self.has_forgotten:
                log.warning("cannot read the night store (%s); scoring goes on without its nights", error.cause)
            self.has_forgotten = True
            return []
        self.has_forgotten |= database.damaged_rows > 0
        return values

    def _close_reader(self) -> None:
        if self._reader is not None:
            self._reader.close()
        self._reader = None


def _joined(parts: Sequence[SavedSession]) -> SavedSession:
    """The night that these parts, oldest first, add up to."""
    newest: dict[int, Label] = {}
    for label in sorted(chain.from_iterable(part.labels for part in parts), key=lambda x: (x.epoch, x.revision)):
        newest[label.epoch] = label
    final = count = max(newest, default=-1) + 1
    while final - 1 in newest and newest[final - 1].status != "final":
        final -= 1
    stages = (newest[epoch].stage if epoch in newest else Stage.UNS for epoch in range(final))
    confirmed = parts[-1].cursor.get("confirmed")
    return replace(
        parts[-1],
        labels=[label for label in newest.values() if not isinstance(confirmed, int) or label.epoch >= confirmed],
        samples=chain.from_iterable(part.samples for part in parts),
        final_hypnogram="".join(STAGE_LETTERS[stage] for stage in stages),
        open_labels=[newest[epoch] for epoch in range(final, count)],
    )
