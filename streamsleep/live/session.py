"""One device's night in progress: its timeline, its open epoch and its cache."""

import math
import uuid
from typing import Any

from streamsleep.dsp.epocher import Epoch
from streamsleep.errors import StreamsleepError
from streamsleep.messages.news import NightInfo, State, Status, Update
from streamsleep.scoring.model import Model
from streamsleep.scoring.track import Track, rebuild_cache
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S, Label
from streamsleep.store.journal import Entry, Memory
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.stamped_timeline import StampedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S, Timeline
from streamsleep.stream.units import MICROVOLTS_PER

_NO_SIGNAL_S = 5.0
_GRACE_S = 15.0  # How long past its end an epoch waits for samples that are held up.
_DRIFT_STEP_S = 0.25
_RESUME_WITHIN_S = 12 * 3600  # After this long it is another night, whatever the device calls it.


class Session:
    def __init__(self, model: Model, first: Delivery, clock: Clock) -> None:
        chunk, self._model, self._clock = first.chunk, model, clock
        if len(chunk.samples) != model.manifest.channels:
            raise StreamsleepError(
                f"the model takes {model.manifest.channels} channel(s) and got {len(chunk.samples)}. "
                "Give --channel once for each."
            )
        self.epocher = model.epocher(chunk.rate_hz)
        self.track = Track(model)
        self.timeline: Timeline = (CountedTimeline if first.stamps is None else StampedTimeline)(chunk.rate_hz)
        self.last_heard = clock.now()
        # A device may have been counting before we came.
        before_s = chunk.end / chunk.rate_hz if chunk.index / chunk.rate_hz <= LONGEST_JUMP_S else 0.0
        start = clock.unix(self.last_heard - before_s)
        session = first.session or uuid.uuid4().hex[:12]
        self.night = NightInfo(first.device, session, start, chunk.rate_hz, first.channels, model.name)
        self.state, self.announced_at = State.WAITING, self.last_heard
        self.end: int | None = None  # The sender's last index, once it has named it.
        self.closed: list[Epoch] = []  # And not scored yet.
        self.gap_s = 0.0
        self.confirmed = 0  # All labels of earlier epochs are known to have reached the broker.
        self.saved_position, self.saved_at = 0, self.last_heard
        self._late: list[Chunk] = []
        self._newest = 0  # Just after the newest sample that came; the epocher may have given up on later ones.
        self._clock_offset_s = 0.0

    def place(self, delivery: Delivery, now: float) -> list[Chunk]:
        self.last_heard, self._clock_offset_s = now, delivery.clock_offset_s
        return self.timeline.place(delivery.chunk, delivery.stamps, now) if delivery.chunk.samples.size else []

    def push(self, chunk: Chunk) -> None:
        epocher = self.epocher
        if chunk.end > self._newest:
            if chunk.index < epocher.open_start and chunk.unit is not None:
                # Silence closed its epoch. The label stands, but the samples are kept for rescoring.
                samples = chunk.samples[:, : epocher.open_start - chunk.index] * MICROVOLTS_PER[chunk.unit]
                self._late.append(Chunk(samples, chunk.rate_hz, chunk.index))
            self._newest = chunk.end
        self.closed += epocher.push(chunk)

    def is_silent(self, now: float) -> bool:
        return now - self.last_heard > _NO_SIGNAL_S + self.timeline.pace.interval_s

    def close_silent_epochs(self, now: float) -> None:
        silent_s = min(now - self.last_heard - self.timeline.pace.interval_s - _GRACE_S, LONGEST_JUMP_S)
        passed = math.floor((self.timeline.position / self.night.rate_hz + silent_s) / EPOCH_S)
        if silent_s > 0 and passed > self.epocher.epoch:
            self.closed += self.epocher.skip_to(self.epocher.first_sample(passed))

    @property
    def is_complete(self) -> bool:
        return self.end is not None and self.timeline.has_reached(self.end)

    @property
    def has_unsaved_samples(self) -> bool:
        return self._newest > self.saved_position

    def late_s(self, end_s: float) -> float:
        """How long ago, beyond the usual delay, a live stream passed `end_s`."""
        return self.timeline.pace.behind_s(end_s, self._clock.now())

    def status(self) -> Status:
        return Status(self.night.device, self.state, self.night, self.gap_s, self.epocher.late_samples)

    def sync_clocks(self) -> None:
        night, drift_s = self.night, self.timeline.pace.drift_s
        if abs(drift_s - night.drifts[-1][1]) > _DRIFT_STEP_S:
            night.drifts.append((float(len(self.track.ledger) * EPOCH_S), round(drift_s, 3)))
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
        }
        ledger = self.track.ledger
        return Entry(self.night, labels, samples, cursor, ledger.hypnogram, ledger.open_labels, finished)

    def resume(self, memory: Memory, first: Delivery) -> bool:
        """Become the remembered night, if `first` belongs to it."""
        night, cursor, now = memory.night, memory.cursor, self._clock.now()
        away_s = max(0.0, self._clock.unix(now) - cursor["heard"])
        stamped = first.stamps is not None
        if (cursor["stamped"], night.rate_hz, len(night.channels)) != (
            stamped,
            first.chunk.rate_hz,
            len(first.channels),
        ):
            return False
        timeline = type(self.timeline)(night.rate_hz)
        timeline.resume(cursor["timeline"], now - away_s)
        if away_s > _RESUME_WITHIN_S:
            return False
        if memory.finished and not timeline.continues(first.chunk):
            return False
        night.model = self._model.name
        self.night, self.timeline, self.gap_s, self.confirmed = night, timeline, cursor["gap_s"], cursor["confirmed"]
        self._newest = self.saved_position = timeline.position
        self.track.ledger.restore(memory.final_hypnogram, memory.open_labels)
        self._replay(memory)
        return True

    def _replay(self, memory: Memory) -> None:
        """Bring the filters and the cache to where they were, without labelling anything twice."""
        labelled = len(self.track.ledger)

        def absorb(epochs: list[Epoch]) -> None:
            if known := [epoch for epoch in epochs if epoch.index < labelled]:
                rebuild_cache(self._model, self.track, known)
            self.closed += epochs[len(known) :]

        if memory.fill_cache is not None:
            self.epocher.begin_at(labelled)
            memory.fill_cache(self.track)
        for chunk in memory.samples():
            absorb(self.epocher.push(chunk))
        absorb(self.epocher.skip_to(self.epocher.first_sample(labelled)))
