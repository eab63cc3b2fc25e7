"""One device's night in progress: its timeline, its open epoch and its cache."""

import math
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamsleep.dsp.epocher import Epoch
from streamsleep.errors import StreamsleepError
from streamsleep.messages.news import NightInfo, State, Status, Update
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, rebuild_cache
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S, Label
from streamsleep.store.journal import Entry, Memory
from streamsleep.stream.channels import ChannelPick, derive, pick_channels
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.montage import Montage
from streamsleep.stream.stamped_timeline import StampedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S, Timeline
from streamsleep.stream.units import MICROVOLTS_PER

_NO_SIGNAL_S = 5.0
_DRIFT_STEP_S = 0.25
_RESUME_WITHIN_S = 12 * 3600  # After this long it is another night, whatever the device calls it.


def remembered_montage(memory: Memory) -> Montage:
    kept, cursor = memory.night.channels, memory.cursor
    return Montage.again(kept, cursor["channels"], cursor["fallbacks"]) if "channels" in cursor else Montage.plain(kept)


class Session:
    def __init__(self, model: Model, first: Delivery, clock: Clock) -> None:
        chunk, self._model, self._clock = first.chunk, model, clock
        self._use(first.montage or Montage.plain(first.channels), chunk.rate_hz)
        self._rows = len(chunk.samples)  # Of each delivery.
        self._stored: list[ChannelPick] | None = None  # Set if a night goes on that keeps other channels than come.
        self.timeline: Timeline = (CountedTimeline if first.stamps is None else StampedTimeline)(chunk.rate_hz)
        self.last_heard = clock.now()
        # A device may have been counting before we came.
        before_s = chunk.end / chunk.rate_hz if chunk.index / chunk.rate_hz <= LONGEST_JUMP_S else 0.0
        start = clock.unix(self.last_heard - before_s)
        session = first.session or uuid.uuid4().hex[:12]
        self.night = NightInfo(first.device, session, start, chunk.rate_hz, first.channels, model.name)
        self.state, self.announced_at = State.WAITING, self.last_heard
        self.end: int | None = None  # The sender's last index, once it has named it.
        self.newest_epoch: Epoch | None = None  # For nowcasts.
        self.gap_s = 0.0
        self.confirmed = 0  # All labels of earlier epochs are known to have reached the broker.
        self.saved_position, self.saved_at = 0, self.last_heard
        self._late: list[Chunk] = []
        self._newest = 0  # Just after the newest sample that came; the epocher may have given up on later ones.
        self._clock_offset_s = 0.0

    def takes(self, delivery: Delivery) -> bool:
        night, chunk = self.night, delivery.chunk
        same_signal = chunk.rate_hz == night.rate_hz and len(chunk.samples) == self._rows
        return same_signal and delivery.session in (None, night.session)

    def place(self, delivery: Delivery, now: float) -> list[Chunk]:
        self.last_heard, self._clock_offset_s, chunk = now, delivery.clock_offset_s, delivery.chunk
        if self._stored is not None:
            chunk = replace(chunk, samples=derive(chunk.samples, self._stored))
        return self.timeline.place(chunk, delivery.stamps, now) if chunk.samples.size else []

    def push(self, chunk: Chunk) -> list[Epoch]:
        epocher = self.epocher
        if chunk.end > self._newest:
            if chunk.index < epocher.open_start and chunk.unit is not None:
                # Silence closed its epoch. The label stands, but the samples are kept for rescoring.
                samples = chunk.samples[:, : epocher.open_start - chunk.index] * MICROVOLTS_PER[chunk.unit]
                self._late.append(Chunk(samples, chunk.rate_hz, chunk.index))
            self._newest = chunk.end
        return epocher.push(chunk)

    def is_silent(self, now: float) -> bool:
        return now - self.last_heard > _NO_SIGNAL_S + self.timeline.pace.interval_s

    @property
    def has_unsaved_samples(self) -> bool:
        return self._newest > self.saved_position

    def late_s(self, end_s: float) -> float:
        """How long ago, beyond the usual delay, a live stream passed `end_s`."""
        return self.timeline.pace.behind_s(end_s, self._clock.now())

    def status(self) -> Status:
        scored = tuple(pick.name for pick in self.epocher.derivation)
        return Status(self.night.device, self.state, self.night, self.gap_s, self.epocher.late_samples, scored)

    def note_scored(self, epochs: list[Epoch], *, keep_newest: bool) -> float:
        """Returns the seconds of signal that these epochs lacked."""
        if epochs:
            self._sync_clocks(epochs[0].index)
            self.newest_epoch = replace(epochs[-1], raw=None, standby={}) if keep_newest else None
        gap_s = sum(epoch.gap_s for epoch in epochs)
        self.gap_s += gap_s
        return gap_s

    def _sync_clocks(self, epoch: int) -> None:
        night, drift_s = self.night, self.timeline.pace.drift_s
        if abs(drift_s - night.drifts[-1][1]) > _DRIFT_STEP_S:
            night.drifts.append((float(epoch * EPOCH_S), round(drift_s, 3)))
        if (origin := self.timeline.stamp_origin) is not None:
            night.lsl_start = origin + self._clock_offset_s

    def update(self, labels: list[Label], *, repeated: bool = False) -> Update:
        ledger = self.track.ledger
        heard = math.ceil(self._newest / self.night.rate_hz / EPOCH_S)
        late_s = math.inf if repeated else self.late_s(len(ledger) * EPOCH_S)
        revisions = list(ledger.revisions[ledger.final :])
        return Update(self.night, labels, ledger.hypnogram, ledger.final, revisions, heard, late_s)

    def entry(self, epochs: list[Epoch], labels: list[Label], *, finished: bool = False) -> Entry:
        """All that has happened since the last entry."""
        rate_hz, first_sample = self.night.rate_hz, self.epocher.first_sample
        samples = [Chunk(epoch.raw, rate_hz, first_sample(epoch.index)) for epoch in epochs if epoch.raw is not None]
        samples += self._late
        if (unfinished := self.epocher.open_input()) is not None:
            samples.append(unfinished)
        self._late, self.saved_position, self.saved_at = [], self._newest, self._clock.now()
        cursor: dict[str, Any] = {
            "stamped": isinstance(self.timeline, StampedTimeline),
            "timeline": self.timeline.save(),
            "heard": self._clock.unix(self.last_heard),
            "confirmed": self.confirmed,
            "gap_s": self.gap_s,
            "channels": self.epocher.montage.channels,
            "fallbacks": self.epocher.montage.fallbacks,
            "unit_known": self.epocher.unit_known,
        }
        ledger = self.track.ledger
        return Entry(self.night, labels, samples, cursor, ledger.hypnogram, ledger.open_labels, finished)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that later labels depend on, beside an entry. No closed epoch may be waiting to be scored."""
        return self.epocher.snapshot() | self.track.snapshot()

    def resume(self, memory: Memory, first: Delivery) -> bool:
        """Become the remembered night, if `first` belongs to it. `replay` must follow."""
        night, cursor, now = memory.night, memory.cursor, self._clock.now()
        away_s = max(0.0, self._clock.unix(now) - cursor["heard"])
        same_stream = (cursor["stamped"], night.rate_hz) == (first.stamps is not None, first.chunk.rate_hz)
        if not same_stream or away_s > _RESUME_WITHIN_S:
            return False
        timeline = type(self.timeline)(night.rate_hz)
        timeline.resume(cursor["timeline"], now - away_s)
        if memory.finished and not timeline.continues(first.chunk):
            return False
        if len(night.channels) != len(first.channels) and not self._narrow_to(memory, first):
            return False
        night.model = self._model.name
        self.night, self.timeline, self.gap_s, self.confirmed = night, timeline, cursor["gap_s"], cursor["confirmed"]
        self._newest = self.saved_position = timeline.position
        self.epocher.unit_known = cursor.get("unit_known", True)
        self.track.ledger.restore(memory.final_hypnogram, memory.open_labels)
        return True

    def replay(self, memory: Memory) -> list[Epoch]:
        """Bring the filters and the cache to where they were. Returns the epochs that had no label yet."""
        labelled, unlabelled = len(self.track.ledger), []

        def absorb(epochs: list[Epoch]) -> None:
            if known := [epoch for epoch in epochs if epoch.index < labelled]:
                rebuild_cache(self._model, self.track, known)
            unlabelled.extend(epochs[len(known) :])

        if memory.snapshot is not None:
            self._restore(labelled, memory.snapshot)
        for chunk in memory.samples():
            absorb(self.epocher.push(chunk))
        absorb(self.epocher.skip_to(self.epocher.first_sample(labelled)))
        return unlabelled

    def _restore(self, epoch: int, snapshot: Mapping[str, np.ndarray]) -> None:
        """A snapshot of another shape, or an empty one, leaves the night to go on without context."""
        if all(name in snapshot and snapshot[name].shape == ours.shape for name, ours in self.snapshot().items()):
            self.epocher.restore(epoch, snapshot)
            self.track.restore(snapshot)
        else:
            self.epocher.begin_at(epoch)

    def _narrow_to(self, memory: Memory, first: Delivery) -> bool:
        """Go on with just the channels that the night has kept so far, if they are among those that come."""
        try:
            stored = pick_channels(first.channels, memory.night.channels)
            self._use(remembered_montage(memory), memory.night.rate_hz)
        except StreamsleepError:
            return False
        self._stored = stored
        return True

    def _use(self, montage: Montage, rate_hz: float) -> None:
        self.epocher = self._model.epocher(rate_hz, montage=montage)
        self.track = StreamState(self._model, len(montage.derivations))
