"""A shard's journal: nights go into checkpoints and come out of them, and their rows go to the outbox."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamsleep.fleet.checkpoint import Checkpoint
from streamsleep.live.config import LiveConfig
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.engine import Engine
from streamsleep.live.session import Session
from streamsleep.messages.events import Event, SessionStarted, Sink
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.journal import Journal
from streamsleep.store.packing import MOST_ARRAY_BYTES
from streamsleep.store.records import Record, SavedSession
from streamsleep.stream.clock import Clock
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S

_STRAGGLERS_S = 600.0
_REMEMBERED_ENDS = 8
_RESUMABLE_S = LONGEST_JUMP_S / 2


class ShardJournal(Journal, Sink):
    """A shard's journal, with its engine. Each device's last finished night is kept here, as it may go on.

    It takes no open epochs, since the packet log has them.
    """

    def __init__(self, model: Model, config: LiveConfig, clock: Clock, store: Callable[[SavedSession], None]) -> None:
        self.engine = Engine(model, config, self, Dispatcher([self]), clock)
        self.finished: dict[str, tuple[SavedSession, int | None]] = {}  # With the sender's last index.
        self._model, self._clock, self._store = model, clock, store
        self._ended: dict[str, dict[str, tuple[float, int]]] = {}

    def recall(self, device: str, session: str | None) -> SavedSession | None:
        last, _ = self.finished.get(device, (None, None))
        return self._usable(last) if last and last.night.session == session else None

    def handle(self, event: Event) -> None:
        if isinstance(event, SessionStarted):
            last, _ = self.finished.pop(event.night.device, (None, None))
            if last is not None and last.night.key == event.night.key:
                self._ended[event.night.device].pop(event.night.session, None)

    def write(self, records: Sequence[Record], then: Callable[[], None] | None = None) -> None:
        for saved in (record for record in records if isinstance(record, SavedSession)):
            self._store(saved)
            if saved.finished:
                self._keep_finished(saved, self.engine.sessions[saved.night.device])
        super().write(records, then)  # The connection holds what is published until a checkpoint has it.

    def is_straggler(self, delivery: Delivery) -> bool:
        """For a delivery of no session in progress. Such a packet would start its night again, and label it anew."""
        until, end = self._ended.get(delivery.device, {}).get(delivery.session or "", (0.0, 0))
        if self._clock.time() > until:
            return False
        if (last := self.recall(delivery.device, delivery.session)) is None:
            return True
        timeline = CountedTimeline(last.night.rate_hz)
        timeline.resume(last.cursor["timeline"], 0.0)
        return delivery.chunk.end <= end and not timeline.starts_over(delivery.chunk)

    def checkpoint(self, device: str) -> tuple[Checkpoint, bool]:
        """The device as it stands, and whether all its samples are in that. Flush before, and encode at once."""
        ended = self._ended.get(device, {})
        if (session := self.engine.sessions.get(device)) is None:
            last, end = self.finished.get(device, (None, None))
            return Checkpoint(last, end, ended), True
        if (saved := session.save()).samples:
            self._store(saved)  # Samples that came after their epoch are handed out only once.
        saved, is_whole = _with_snapshot(saved, session)
        return Checkpoint(saved, session.end, ended), is_whole

    def take_over(self, checkpoint: Checkpoint) -> None:
        """A night in progress goes on at once, so that it also ends if its device stays silent."""
        if (saved := checkpoint.session) is None:
            return
        if saved.finished:
            self.finished[saved.night.device] = saved, checkpoint.end
        else:
            # However long nobody scored it, its open epochs are still owed their final labels.
            saved.cursor["heard"] = max(saved.heard, self._clock.time() - _RESUMABLE_S + 60)
            self.engine.take_over(self._usable(saved), checkpoint.end)
        self._ended[saved.night.device] = checkpoint.ended

    def expire(self) -> list[str]:
        """Forget finished nights that can no longer go on. Returns their devices."""
        oldest = self._clock.time() - _RESUMABLE_S
        devices = [device for device, (last, _) in self.finished.items() if last.heard < oldest]
        for device in devices:
            del self.finished[device], self._ended[device]
        return devices

    def _keep_finished(self, saved: SavedSession, session: Session) -> None:
        device, timeline = saved.night.device, saved.cursor["timeline"]
        ended = self._ended.setdefault(device, {})
        end = max(session.end or 0, timeline["position"] - timeline["offset"])
        ended[saved.night.session] = saved.heard + _STRAGGLERS_S, end
        self._ended[device] = dict(list(ended.items())[-_REMEMBERED_ENDS:])
        saved = _with_snapshot(saved, session)[0]
        # Only a night that we ended is likely to go on, after a restart.
        self.finished[device] = saved if session.end is None else replace(saved, snapshot={}), session.end

    def _usable(self, saved: SavedSession) -> SavedSession:
        """Another model's embeddings mean nothing to ours, which then starts without context."""
        return saved if saved.night.model == self._model.name else replace(saved, snapshot={})


def _with_snapshot(saved: SavedSession, session: Session) -> tuple[SavedSession, bool]:
    """Cut to fit a message. Also whether all the session's samples are in it."""
    saved = session.with_snapshot(replace(saved, labels=(), samples=()))
    arrays, is_whole = dict(saved.snapshot or {}), not session.timeline.holding
    open_input = arrays.pop("open_input", np.empty((1, 0)))
    if (room := MOST_ARRAY_BYTES - sum(array.nbytes for array in arrays.values())) < 0:
        arrays, is_whole = {}, not open_input.size  # A model with so large a cache goes on without context.
    elif open_input.size:
        arrays["open_input"] = open_input[:, : room // (len(open_input) * open_input.itemsize)]
        is_whole = is_whole and arrays["open_input"].size == open_input.size
    return replace(saved, snapshot=arrays), is_whole
