"""A shard's journal: nights go into checkpoints and come out of them, and their rows go to the outbox."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamsleep.fleet.checkpoint import Checkpoint
from streamsleep.fleet.packing import MOST_ARRAY_BYTES
from streamsleep.live.engine import Engine, Limits
from streamsleep.live.session import Session
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.journal import Entry, Journal, Memory
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S

_STRAGGLERS_S = 600.0
_REMEMBERED_ENDS = 8
_RESUMABLE_S = LONGEST_JUMP_S / 2


class Nights(Journal):
    """The engine holds the nights in progress. Each device's last finished one is kept here, as it may go on."""

    def __init__(self, model: Model, limits: Limits, store: Callable[[Entry], None]) -> None:
        # The packet log has the open epochs.
        self.engine = Engine(model, [], self, limits=limits, saves_open_epochs=False)
        self.finished: dict[str, Checkpoint] = {}
        self._model, self._store = model, store
        self._ended: dict[str, dict[str, tuple[float, int]]] = {}

    def recall(self, device: str, session: str | None) -> Memory | None:
        last = self.finished.get(device)
        return self._memory(last) if last and last.night and last.night.session == session else None

    def adopt(self, memory: Memory) -> None:
        del self.finished[memory.night.device]
        self._ended[memory.night.device].pop(memory.night.session, None)

    def write(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self._store(entry)
            if entry.finished:
                device = entry.night.device
                session, timeline = self.engine.sessions[device], entry.cursor["timeline"]
                ended = self._ended.setdefault(device, {})
                end = max(session.end or 0, timeline["position"] - timeline["offset"])
                ended[entry.night.session] = entry.cursor["heard"] + _STRAGGLERS_S, end
                self._ended[device] = dict(list(ended.items())[-_REMEMBERED_ENDS:])
                self.finished[device] = checkpoint = _checkpoint(entry, session)[0]
                if session.end is not None:  # Only a night that we ended is likely to go on, after a restart.
                    checkpoint.arrays = {}

    def is_straggler(self, delivery: Delivery) -> bool:
        """For a delivery of no session in progress. Such a packet would start its night again, and label it anew."""
        until, end = self._ended.get(delivery.device, {}).get(delivery.session or "", (0.0, 0))
        if time.time() > until:
            return False
        last = None if delivery.device in self.engine.sessions else self.finished[delivery.device]
        if last is None or last.night is None or last.night.session != delivery.session:
            return True
        timeline = CountedTimeline(last.night.rate_hz)
        timeline.resume(last.cursor["timeline"], 0.0)
        return delivery.chunk.end <= end and not timeline.starts_over(delivery.chunk)

    def checkpoint(self, device: str) -> tuple[Checkpoint, bool]:
        """The device as it stands, and whether all its samples are in that. Flush before, and encode at once."""
        if (session := self.engine.sessions.get(device)) is not None:
            self.finished.pop(device, None)
            entry = session.entry([], [])
            if any(chunk.index < session.epocher.open_start for chunk in entry.samples):
                self._store(entry)  # Samples that came after their epoch are handed out only once.
            checkpoint, is_whole = _checkpoint(entry, session)
        else:
            checkpoint, is_whole = replace(self.finished.get(device) or Checkpoint()), True
        checkpoint.ended = self._ended.get(device, {})
        return checkpoint, is_whole

    def take_over(self, checkpoint: Checkpoint) -> None:
        """A night in progress goes on at once, so that it also ends if its device stays silent."""
        if (night := checkpoint.night) is None:
            return
        if checkpoint.finished:
            self.finished[night.device] = replace(checkpoint, owed=[])
        else:
            # However long nobody scored it, its open epochs are still owed their final labels.
            checkpoint.cursor["heard"] = max(checkpoint.cursor["heard"], time.time() - _RESUMABLE_S + 60)
            self.engine.take_over(self._memory(checkpoint), checkpoint.end)
        self._ended[night.device] = checkpoint.ended

    def expire(self) -> list[str]:
        """Forget finished nights that can no longer go on. Returns their devices."""
        oldest = time.time() - _RESUMABLE_S
        devices = [device for device, last in self.finished.items() if last.cursor["heard"] < oldest]
        for device in devices:
            del self.finished[device], self._ended[device]
        return devices

    def _memory(self, checkpoint: Checkpoint) -> Memory:
        assert checkpoint.night is not None
        # Another model's embeddings mean nothing to ours, which then starts without context.
        snapshot = checkpoint.arrays if checkpoint.night.model == self._model.name else {}
        labels = checkpoint.final_hypnogram, checkpoint.open_labels
        return Memory(checkpoint.night, checkpoint.cursor, checkpoint.finished, *labels, snapshot=snapshot)


def _checkpoint(entry: Entry, session: Session) -> tuple[Checkpoint, bool]:
    arrays, is_whole = session.snapshot(), not session.timeline.holding
    open_input = arrays.pop("open_input", np.empty((1, 0)))
    if (room := MOST_ARRAY_BYTES - sum(array.nbytes for array in arrays.values())) < 0:
        arrays, is_whole = {}, not open_input.size  # A model with so large a cache goes on without context.
    elif open_input.size:
        arrays["open_input"] = open_input[:, : room // (len(open_input) * open_input.itemsize)]
        is_whole = is_whole and arrays["open_input"].size == open_input.size
    labels = entry.hypnogram[: session.track.ledger.final], entry.open_labels()
    return Checkpoint(entry.night, entry.cursor, *labels, entry.finished, session.end, arrays=arrays), is_whole
