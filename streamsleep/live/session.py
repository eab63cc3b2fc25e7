"""One device's night in progress: its timeline, its open epoch and its cache."""

import logging
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.dsp.epoch import Epoch
from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.errors import StreamsleepError
from streamsleep.live.other_channels import OtherChannels
from streamsleep.messages.events import DeviceStatus, Labels, NightInfo, Samples, State
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, rebuild_cache
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S, Label, Stage
from streamsleep.store.records import SavedSession
from streamsleep.stream.channels import ChannelPick, derive, pick_channels
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.montage import Montage
from streamsleep.stream.stamped_timeline import StampedTimeline
from streamsleep.stream.timeline import LONGEST_JUMP_S, Timeline
from streamsleep.stream.units import MICROVOLTS_PER

log = logging.getLogger(__name__)

RESUME_WITHIN_S = 12 * 3600  # After this long it is another night, whatever the device calls it.
_NO_SIGNAL_S = 5.0
_DRIFT_STEP_S = 0.25
_STATUS_EVERY_S = 1.0
_EARLIEST_START = 473_385_600  # 1985. A device whose clock was never set counts from 1970.
_MOST_AHEAD_S = 86_400


def saved_montage(saved: SavedSession) -> Montage:
    kept, cursor = saved.night.electrodes, saved.cursor
    return Montage.again(kept, cursor["channels"], cursor["fallbacks"]) if "channels" in cursor else Montage.plain(kept)


class Session:
    """One night of one device, from its `first` delivery on. `broker` is where its labels are published."""

    epocher: Epocher
    stream: StreamState

    def __init__(
        self, model: Model, first: Delivery, clock: Clock, broker: str = "", participant: str | None = None
    ) -> None:
        chunk, self._model, self._clock, self._broker = first.chunk, model, clock, broker
        self._use(first.montage or Montage.plain(first.channels), chunk.rate_hz)
        self._rows = len(chunk.samples)  # Of each delivery.
        self._stored: list[ChannelPick] | None = None  # Set if a night goes on that keeps other channels than come.
        self.timeline: Timeline = (CountedTimeline if first.stamps is None else StampedTimeline)(chunk.rate_hz)
        self.last_heard = clock.now()
        # A device may have been counting before we came.
        before_s = chunk.end / chunk.rate_hz if chunk.index / chunk.rate_hz <= LONGEST_JUMP_S else 0.0
        start = clock.unix(self.last_heard - before_s)
        session = first.session or uuid.uuid4().hex[:12]
        night = NightInfo(
            first.device, session, start, chunk.rate_hz, first.channels, model.name, participant=participant
        )
        if (layout := first.layout) is not None:
            night = replace(night, channels=layout.names, kinds=layout.kinds, units=layout.units)
        self.night, self._others = night, OtherChannels(night)
        self.state, self._status_at = State.WAITING, self.last_heard
        self.end: int | None = None  # The sender's last index, once it has named it.
        self.newest_epoch: Epoch | None = None  # For nowcasts.
        self.contact_watch: ContactWatch | None = None
        self.gap_s = 0.0
        self.confirmed = 0  # All labels of earlier epochs are known to have reached the broker.
        # Earlier epochs get no label from us, since they may have had one that is lost. Infinite until samples come.
        self.first_own_epoch = 0.0
        self.has_unsaved_samples, self.saved_at = False, self.last_heard
        self._saved_end = 0  # The open epoch is saved up to this position.
        self._warnings: dict[str, SignalWarning] = {}
        self._late: list[Chunk] = []
        self._newest = 0  # Just after the newest sample that came; the epocher may have given up on later ones.
        self._clock_offset_s = 0.0
        # It only dates the stored night. Alarms and messages keep to our clock, so a wrong one cannot harm them.
        self._stated_start: float | None = None
        self._offered_start: float | None = None  # Until the timeline has placed a sample.
        self._has_heard_start = False

    def takes(self, delivery: Delivery) -> bool:
        night, chunk = self.night, delivery.chunk
        same_signal = chunk.rate_hz == night.rate_hz and len(chunk.samples) == self._rows
        return same_signal and delivery.session in (None, night.session)

    def place(self, delivery: Delivery, now: float) -> list[Chunk]:
        """Give the samples their positions in the night."""
        self.last_heard, self._clock_offset_s, chunk = now, delivery.clock_offset_s, delivery.chunk
        if self._stored is not None:
            chunk = replace(chunk, samples=derive(chunk.samples, self._stored))
        if delivery.layout is not None or self._others.rows:
            chunk = self._others.attach(chunk, delivery)
        placed = self.timeline.place(chunk, delivery.stamps, now) if chunk.samples.size else []
        if delivery.start is not None and not self._has_heard_start:
            self._offered_start, self._has_heard_start = delivery.start, True
        self.epocher.judge.measured_rate = self.timeline.measured_rate
        return placed

    def push(self, chunk: Chunk) -> int:
        """Take a chunk that `place` or the timeline has given. Returns how many epochs it closed."""
        epocher, others, self.has_unsaved_samples = self.epocher, self._others, True
        electrodes = others.electrodes(chunk) if others.rows else chunk
        epoch, open_start, end = epocher.epoch, epocher.open_start, chunk.end
        if self._offered_start is not None:
            self._take_start(self._offered_start)
        if self.first_own_epoch == math.inf:
            self.first_own_epoch = chunk.index // (EPOCH_S * chunk.rate_hz)
        if self.contact_watch is not None:
            self.contact_watch.push(electrodes)
        if chunk.index < self._saved_end:
            self._saved_end = 0  # It may fill a hole in what was saved.
        if end > self._newest:
            if chunk.index < open_start and chunk.unit is not None:
                # Silence closed its epoch. The label stands, but the samples are kept for rescoring.
                samples = others.in_units(chunk, MICROVOLTS_PER[chunk.unit])[:, : open_start - chunk.index]
                self._late.append(Chunk(samples, chunk.rate_hz, chunk.index))
            self._newest = end
        epocher.take(electrodes)
        if others.rows:
            others.push(chunk, open_start)
        return epocher.epoch - epoch

    def is_silent(self, now: float) -> bool:
        return now - self.last_heard > _NO_SIGNAL_S + self.timeline.pace.interval_s

    def late_s(self, end_s: float) -> float:
        """How long ago, beyond the usual delay, a live stream passed `end_s`."""
        return self.timeline.pace.behind_s(end_s, self._clock.now())

    def note_scored(self, epochs: Sequence[Epoch], *, keep_newest: bool) -> float:
        """Returns the seconds of signal that these epochs lacked."""
        if epochs:
            self._sync_clocks(epochs[0].index)
            self.newest_epoch = replace(epochs[-1], raw=None, standby={}) if keep_newest else None
        for warning in (warning for epoch in epochs for warning in epoch.warnings):
            if self._warnings.setdefault(warning.kind, warning) is warning:
                log.warning('"%s": %s', self.night.device, warning.message)
                self._status_at = -math.inf
        gap_s = sum(epoch.gap_s for epoch in epochs)
        self.gap_s += gap_s
        return gap_s

    @property
    def is_status_due(self) -> bool:
        """The status is repeated with each epoch, so that an old one shows a dead scorer."""
        return self._clock.now() - self._status_at > _STATUS_EVERY_S

    def enter(self, state: State) -> DeviceStatus:
        """Returns the event that tells of it."""
        self.state, self._status_at = state, self._clock.now()
        losses = self.gap_s, self.epocher.late_samples
        scored, warnings = tuple(pick.name for pick in self.epocher.derivation), tuple(self._warnings.values())
        return DeviceStatus(self.night.device, state, self._clock.time(), self.night, *losses, scored, warnings)

    def labels_event(self, labels: list[Label], *, repeated: bool = False) -> Labels:
        ledger = self.stream.ledger
        heard = math.ceil(self._newest / self.night.rate_hz / EPOCH_S)
        late_s = math.inf if repeated else self.late_s(len(ledger) * EPOCH_S)
        arrived = None if repeated or self.is_silent(self._clock.now()) else self.last_heard
        revisions = list(ledger.revisions[ledger.final :])
        return Labels(self.night, labels, ledger.hypnogram, ledger.final, revisions, heard, late_s, arrived)

    def samples_event(self, chunk: Chunk) -> Samples:
        epocher = self.epocher
        unit_known = epocher.judge.unit_known and chunk.unit is not None
        arrival = self._clock.unix(self.last_heard), self.late_s(chunk.end / chunk.rate_hz)
        scored, name = epocher.scored_signal(self._others.electrodes(chunk)), epocher.derivation[0].name
        signals = self._others.in_units(chunk, MICROVOLTS_PER[chunk.unit] if chunk.unit else epocher.guessed_gain)
        return Samples(self.night, scored, name, unit_known, *arrival, signals)

    def save(
        self, epochs: Sequence[Epoch] = (), labels: Sequence[Label] = (), *, finished: bool = False
    ) -> SavedSession:
        """These epochs and labels, and all else that is new. The open epoch counts only if the night has `finished`."""
        rate_hz, first_sample = self.night.rate_hz, self.epocher.first_sample
        samples = [Chunk(epoch.raw, rate_hz, first_sample(epoch.index)) for epoch in epochs if epoch.raw is not None]
        if epochs:
            samples = [self._others.joined(chunk, self.epocher.guessed_gain) for chunk in samples]
            self._others.forget_before(epochs[-1].index + 1)
        samples, self._late = samples + self._late + (self._unsaved_input() if finished else []), []
        cursor: dict[str, Any] = {
            "broker": self._broker,
            "stamped": isinstance(self.timeline, StampedTimeline),
            "timeline": self.timeline.save(),
            "heard": self._clock.unix(self.last_heard),
            "confirmed": self.confirmed,
            "gap_s": self.gap_s,
            "channels": self.epocher.montage.channels,
            "fallbacks": self.epocher.montage.fallbacks,
            "unit_known": self.epocher.judge.unit_known,
            "warnings": list(map(list, self._warnings.values())),
        }
        if self._stated_start is not None:
            cursor["start"] = self._stated_start
        return SavedSession(self.night, cursor, finished, labels, samples)

    def save_open_epoch(self) -> SavedSession:
        """No closed epoch may be waiting to be scored."""
        saved, self.has_unsaved_samples, self.saved_at = self.save(), False, self._clock.now()
        return replace(saved, samples=[*saved.samples, *self._unsaved_input()])

    def with_snapshot(self, saved: SavedSession) -> SavedSession:
        """Adds all that later labels depend on. No closed epoch may be waiting to be scored."""
        ledger, snapshot = self.stream.ledger, self.epocher.snapshot() | self.stream.snapshot()
        if "open_input" in snapshot:
            electrodes = Chunk(snapshot["open_input"], self.night.rate_hz, self.epocher.open_start)
            snapshot["open_input"] = self._others.joined(electrodes).samples
        final = ledger.hypnogram[: ledger.final]
        return replace(saved, final_hypnogram=final, open_labels=ledger.open_labels(), snapshot=snapshot)

    def resume(self, saved: SavedSession, first: Delivery) -> bool:
        """Become the saved night, if `first` belongs to it. `replay` must follow."""
        night, cursor, now = saved.night, saved.cursor, self._clock.now()
        away_s = max(0.0, self._clock.unix(now) - saved.heard)
        same_stream = (cursor["stamped"], night.rate_hz) == (first.stamps is not None, first.chunk.rate_hz)
        participants = {night.participant, self.night.participant} - {None}
        if not same_stream or away_s > RESUME_WITHIN_S or len(participants) > 1:
            return False
        timeline = (CountedTimeline if first.stamps is None else StampedTimeline)(night.rate_hz)
        timeline.resume(cursor["timeline"], now - away_s)
        if saved.finished and not timeline.continues(first.chunk):
            return False
        if set(first.channels) <= set(night.channels) <= set(self.night.channels):
            night = replace(night, electrodes=first.channels)  # Another --channel may have picked others of a cap.
        elif len(night.electrodes) != len(first.channels) and not self._narrow_to(saved, first):
            return False
        self.night = replace(night, model=self._model.name, participant=min(participants, key=str, default=None))
        self.timeline, self._others = timeline, OtherChannels(self.night)
        self.gap_s, self.confirmed, self._newest = float(cursor["gap_s"]), cursor["confirmed"], int(timeline.position)
        self._warnings = {kind: SignalWarning(kind, message) for kind, message in cursor.get("warnings", ())}
        self._stated_start, self._has_heard_start = cursor.get("start"), "start" in cursor
        self.epocher.judge.unit_known = cursor.get("unit_known", True)
        self.stream.ledger.restore(saved.final_hypnogram, saved.open_labels)
        return True

    def replay(self, saved: SavedSession, on_model_failure: Callable[[Exception], None]) -> list[Epoch]:
        """Bring the filters and the cache to where they were. Returns the epochs that had no label yet."""
        labelled, unlabelled = len(self.stream.ledger), []

        def absorb(epochs: list[Epoch]) -> None:
            if known := [epoch for epoch in epochs if epoch.index < labelled]:
                try:
                    rebuild_cache(self._model, self.stream, known)
                except Exception as error:  # The rest is still read, or the open epoch would lose what is stored of it.
                    on_model_failure(error)
                    self._empty_cache()
                self._others.forget_before(known[-1].index + 1)
            unlabelled.extend(epochs[len(known) :])

        if saved.snapshot is not None:
            self._restore(labelled, saved.snapshot)
        electrodes = (self._others.take_back(chunk, self.epocher.open_start) for chunk in saved.samples)
        for epochs in self.epocher.batches(electrodes):
            absorb(epochs)
        absorb(self.epocher.skip_to(self.epocher.first_sample(labelled)))
        return unlabelled

    def forget_context(self) -> None:
        """In place of a `replay` that failed."""
        self.epocher = self._model.epocher(self.night.rate_hz, montage=self.epocher.montage)
        self.epocher.begin_at(len(self.stream.ledger))
        self._empty_cache()

    @property
    def can_revise(self) -> bool:
        """Whether the model can go on revising the open epochs. It cannot if their samples were lost."""
        open_labels, cached = self.stream.ledger.open_labels(), self.stream.valid[::-1]
        pairs = zip(reversed(open_labels), cached, strict=False)
        return len(open_labels) <= self._model.manifest.lags and all(ok or x.stage is Stage.UNS for x, ok in pairs)

    def _empty_cache(self) -> None:
        ledger = self.stream.ledger
        self.stream = StreamState(self._model, len(self.epocher.montage.derivations))
        self.stream.ledger = ledger

    def _unsaved_input(self) -> list[Chunk]:
        if (whole := self.epocher.open_input()) is None or whole.end <= self._saved_end:
            return []
        start, self._saved_end = max(self._saved_end, whole.index), whole.end
        return [self._others.joined(Chunk(whole.samples[:, start - whole.index :].copy(), whole.rate_hz, start))]

    def _take_start(self, start: float) -> None:
        self._offered_start = None
        if _EARLIEST_START < start < self._clock.time() + _MOST_AHEAD_S:
            # The timeline renumbers a device that had been counting for days.
            self._stated_start = start - self.timeline.save().get("offset", 0) / self.night.rate_hz
        else:
            log.warning(
                '"%s" gives no time from 1985 to now as its start, so its night is dated now', self.night.device
            )

    def _sync_clocks(self, epoch: int) -> None:
        drifts, drift_s = self.night.drifts, self.timeline.pace.drift_s
        if abs(drift_s - drifts[-1][1]) > _DRIFT_STEP_S:
            self.night = replace(self.night, drifts=(*drifts, (float(epoch * EPOCH_S), round(drift_s, 3))))
        if (origin := self.timeline.stamp_origin) is not None:
            self.night = replace(self.night, lsl_start=origin + self._clock_offset_s)

    def _restore(self, epoch: int, snapshot: Mapping[str, np.ndarray]) -> None:
        """A snapshot of another shape, or an empty one, leaves the night to go on without context."""
        ours = self.stream.snapshot()
        if self.epocher.can_restore(snapshot) and all(
            np.shape(snapshot.get(key, ())) == ours[key].shape for key in ours
        ):
            if "open_input" in snapshot:
                whole = Chunk(snapshot["open_input"], self.night.rate_hz, start := self.epocher.first_sample(epoch))
                snapshot = {**snapshot, "open_input": self._others.take_back(whole, start).samples}
            self.epocher.restore(epoch, snapshot)
            self.stream.restore(snapshot)
        else:
            self.epocher.begin_at(epoch)

    def _narrow_to(self, saved: SavedSession, first: Delivery) -> bool:
        """Go on with just the channels that the night has kept so far, if they are among those that come."""
        try:
            stored = pick_channels(first.channels, saved.night.electrodes)
            self._use(saved_montage(saved), saved.night.rate_hz)
        except StreamsleepError:
            return False
        self._stored = stored
        return True

    def _use(self, montage: Montage, rate_hz: float) -> None:
        self.epocher = self._model.epocher(rate_hz, montage=montage)
        self.stream = StreamState(self._model, len(montage.derivations))
