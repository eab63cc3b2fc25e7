"""A bucket's nights on their way into checkpoints, and out of them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamsleep.fleet.checkpoint import Checkpoint, DamagedCheckpoint
from streamsleep.live.engine import Engine, Limits
from streamsleep.live.session import Session
from streamsleep.messages.news import State
from streamsleep.scoring.model import Model
from streamsleep.scoring.track import Track
from streamsleep.sources.delivery import Delivery
from streamsleep.store.journal import Entry, Journal, Memory
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S

_STRAGGLERS_S = 600.0
_REMEMBERED_ENDS = 8
_RESUMABLE_S = LONGEST_JUMP_S / 2
_MOST_ARRAY_BYTES = 600_000  # NATS takes messages of 1 MB unless told otherwise.


class Nights(Journal):
    """The engine holds the nights in progress. Each device's last finished one is kept here, as it may go on."""

    def __init__(self, model: Model, limits: Limits) -> None:
        self.engine = Engine(model, [], self, limits=limits)
        self.finished: dict[str, Checkpoint] = {}
        self._model = model
        self._ended: dict[str, dict[str, tuple[float, int]]] = {}

    def recall(self, device: str, session: str | None) -> Memory | None:
        last = self.finished.get(device)
        return _memory(last, self._model) if last is not None and last.night.session == session else None

    def adopt(self, memory: Memory) -> None:
        del self.finished[memory.night.device]
        self._ended[memory.night.device].pop(memory.night.session, None)

    def write(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if entry.finished:
                device = entry.night.device
                session, timeline = self.engine.sessions[device], entry.cursor["timeline"]
                ended = self._ended.setdefault(device, {})
                end = max(session.end or 0, timeline["position"] - timeline["offset"])
                ended[entry.night.session] = entry.cursor["heard"] + _STRAGGLERS_S, end
                self._ended[device] = dict(list(ended.items())[-_REMEMBERED_ENDS:])
                # Only a night that we ended is likely to go on: the fleet is being restarted.
                arrays = self._arrays(session, with_samples=True) if session.end is None else {}
                self.finished[device] = _checkpoint(entry, session, arrays)

    def is_straggler(self, delivery: Delivery) -> bool:
        """Such a packet would start its night again, and label it anew."""
        ended = self._ended.get(delivery.device)
        current = self.engine.sessions.get(delivery.device)
        if not ended or delivery.session not in ended or (current and current.night.session == delivery.session):
            return False
        until, end = ended[delivery.session]
        if time.time() > until:
            return False
        if current is not None or (last := self.finished[delivery.device]).night.session != delivery.session:
            return True
        timeline = CountedTimeline(last.night.rate_hz)
        timeline.resume(last.cursor["timeline"], 0.0)
        return delivery.chunk.end <= end and not timeline.starts_over(delivery.chunk)

    def checkpoint(self, device: str, *, with_samples: bool = False) -> Checkpoint | None:
        """The device as it stands; encode it before the engine goes on."""
        ended = self._ended.get(device, {})
        if (session := self.engine.sessions.get(device)) is not None:
            self.finished.pop(device, None)
            arrays = self._arrays(session, with_samples=with_samples)
            return replace(_checkpoint(session.entry([], []), session, arrays), ended=ended)
        return replace(self.finished[device], ended=ended) if device in self.finished else None

    def take_over(self, checkpoint: Checkpoint) -> None:
        """A night in progress goes on at once, so that it also ends if its device stays silent."""
        night, engine = checkpoint.night, self.engine
        if checkpoint.finished:
            self.finished[night.device] = replace(checkpoint, owed=[])
        else:
            # However long nobody scored it, its open epochs are still owed their final labels.
            away_s = min(max(0.0, time.time() - checkpoint.cursor["heard"]), _RESUMABLE_S - 60)
            memory = replace(
                _memory(checkpoint, self._model), cursor=checkpoint.cursor | {"heard": time.time() - away_s}
            )
            nothing = Chunk(np.empty((len(night.channels), 0), np.float32), night.rate_hz, 0)
            first = Delivery(night.device, nothing, night.channels, night.session)
            session = Session(self._model, first, engine.clock)
            if not session.resume(memory, first):
                raise DamagedCheckpoint("its checkpoint is of another kind of stream")
            session.last_heard -= away_s
            session.state, session.end = State.SCORING, checkpoint.end
            engine.sessions[night.device] = session
            if len(checkpoint.open_labels) > self._model.manifest.lags:  # Those of a model that waited longer.
                update = session.update(session.track.ledger.finish(), repeated=True)
                for sink in engine.sinks:
                    sink.update(update)
        self._ended[night.device] = checkpoint.ended

    def expire(self) -> list[str]:
        """Forget finished nights that can no longer go on. Returns their devices."""
        oldest = time.time() - _RESUMABLE_S
        devices = [device for device, last in self.finished.items() if last.cursor["heard"] < oldest]
        for device in devices:
            del self.finished[device], self._ended[device]
        return devices

    def _arrays(self, session: Session, *, with_samples: bool) -> dict[str, np.ndarray]:
        track = session.track
        arrays = {"normaliser": track.normaliser_state, "embeddings": track.embeddings, "valid": track.valid}
        if with_samples and not session.closed and (unfinished := session.epocher.open_input()) is not None:
            arrays |= {"samples": unfinished.samples, "samples_index": np.array(unfinished.index)}
        return arrays if sum(array.nbytes for array in arrays.values()) <= _MOST_ARRAY_BYTES else {}


def _checkpoint(entry: Entry, session: Session, arrays: dict[str, np.ndarray]) -> Checkpoint:
    final_hypnogram = entry.hypnogram[: session.track.ledger.final]
    return Checkpoint(
        entry.night, entry.cursor, final_hypnogram, entry.open_labels(), entry.finished, session.end, arrays=arrays
    )


def _memory(checkpoint: Checkpoint, model: Model) -> Memory:
    night, arrays = checkpoint.night, checkpoint.arrays
    # Another model's embeddings mean nothing to ours, which then starts without context.
    has_cache = bool(arrays) and night.model == model.name

    def samples() -> Iterator[Chunk]:
        if (open_input := arrays.get("samples")) is not None:
            for run in np.ma.clump_unmasked(np.ma.masked_array(open_input[0], np.isnan(open_input[0]))):
                yield Chunk(open_input[:, run].copy(), night.rate_hz, int(arrays["samples_index"] + run.start))

    def fill_cache(track: Track) -> None:
        if has_cache:
            track.normaliser_state[:] = arrays["normaliser"]
            track.embeddings[:], track.valid[:] = arrays["embeddings"], arrays["valid"]

    labels = checkpoint.final_hypnogram, checkpoint.open_labels
    return Memory(night, checkpoint.cursor, checkpoint.finished, *labels, samples=samples, fill_cache=fill_cache)
