"""The run loop's synchronous heart: deliveries in, labels written down, then published."""

import heapq
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from streamsleep.dsp.epocher import Epoch
from streamsleep.errors import StreamsleepError
from streamsleep.live.nowcast import nowcast, split_at_hops
from streamsleep.live.orphans import Orphans
from streamsleep.live.session import Session
from streamsleep.messages.news import Sink, State, Status, Update
from streamsleep.messages.topics import topic_level
from streamsleep.scoring.model import Model
from streamsleep.scoring.track import score_epochs
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import Label
from streamsleep.store.journal import Journal
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.timeline import Timeline

log = logging.getLogger(__name__)

_EPOCHS_AT_ONCE = 64
_END_WAIT_S = 2.0
_DEAF_S = 10.0  # After we were away ourselves, the time that a backlog gets to arrive before silence counts.
_SAVE_OPEN_EPOCH_S = 2.0
_OPEN_EPOCHS_PER_TICK = 4
_STRAGGLERS_S = 600.0
_STATUS_EVERY_S = 1.0
_MOST_ANNOUNCED = 20
_REMEMBERED_ENDS = 10_000


@dataclass(frozen=True)
class Limits:
    max_devices: int = 2500
    forget_after_s: float = 7200.0


class Engine:
    """Call `accept` with what arrives, `flush` soon after `due` turns true, and `tick` a few times a second."""

    def __init__(
        self,
        model: Model,
        sinks: Sequence[Sink],
        journal: Journal | None = None,
        *,
        limits: Limits | None = None,
        hop_s: float | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.sinks = list(sinks)
        self.sessions: dict[str, Session] = {}
        self.last_heard: float | None = None
        self.lost_s = 0.0  # Signal that was missing or unusable, over all nights.
        self._model, self._journal, self._hop_s = model, journal or Journal(), hop_s
        self._limits, self.clock = limits or Limits(), clock or Clock()
        self._due: dict[str, Session] = {}
        self._due_epochs = 0
        self._orphans = Orphans(self._journal, self._limits.forget_after_s)
        self._expected: set[str] = set()
        self._previous_epochs: dict[str, Epoch] = {}
        self._ended: dict[tuple[str, str], tuple[float, float, Timeline]] = {}
        self._last_tick, self._deaf_until = self.clock.now(), -math.inf

    @property
    def due(self) -> bool:
        return bool(self._due)

    def expect(self, device: str) -> None:
        """Tell subscribers that we are waiting for a device."""
        self._expected.add(device)
        self._announce(Status(device, State.WAITING))

    def admits(self, device: str) -> bool:
        return device in self.sessions or len(self.sessions) < self._limits.max_devices

    def accept(self, delivery: Delivery) -> None:
        """Raises StreamsleepError if the delivery cannot be scored, and then nothing has changed."""
        now, session = self.clock.now(), self.sessions.get(delivery.device)
        if session is None or not _belongs(delivery, session):
            session = self._begin(delivery, now)
        if session is None:
            return
        self.last_heard = now
        self._push(session, session.place(delivery, now))
        if session.state is not State.SCORING:
            self._set_state(session, State.SCORING)
        if delivery.end:
            session.end = delivery.chunk.end
        if session.end is not None and session.is_complete:
            self._end(session, State.WAITING)

    def flush(self) -> None:
        """Score the epochs that have closed, all streams in shared calls."""
        sessions, self._due, self._due_epochs = list(self._due.values()), {}, 0
        closed = [session.closed for session in sessions]
        for session in sessions:
            session.closed = []
            session.sync_clocks()
        labels = score_epochs(self._model, [(s.track, epochs) for s, epochs in zip(sessions, closed, strict=True)])
        self._publish(list(zip(sessions, closed, labels, strict=True)))

    def tick(self, *, listening: bool = True, delivered: bool = True) -> None:
        """`listening` is false while samples cannot reach us, and `delivered` while labels wait to be sent."""
        now = self.clock.now()
        if now - self._last_tick > _END_WAIT_S or not listening:
            self._deaf_until = now + _DEAF_S
        self._last_tick = now
        if delivered:
            self._journal.confirm()
        self._repeat(self._orphans.overdue(self.clock.unix(now)))
        unsaved = []
        for session in list(self.sessions.values()):
            if delivered:
                session.confirmed = session.track.ledger.final
            if session.timeline.holding:
                self._push(session, session.timeline.release(now))
            if now - session.saved_at > _SAVE_OPEN_EPOCH_S and session.has_unsaved_samples and not session.closed:
                unsaved.append(session)
            if now - session.last_heard > _END_WAIT_S:
                self._attend_to_silence(session, now)
        if unsaved := [session for session in unsaved if session.state in (State.SCORING, State.NO_SIGNAL)]:
            oldest = heapq.nsmallest(_OPEN_EPOCHS_PER_TICK, unsaved, key=lambda session: session.saved_at)
            self._journal.write([session.entry([], []) for session in oldest if not session.closed])
        if self._due:
            self.flush()
        self._tell(lambda sink: sink.tick())
        self._journal.tidy()

    def close(self) -> None:
        """End every night: the open epochs become final as they stand."""
        self._repeat(self._orphans.ours())
        waiting = self._expected - self.sessions.keys()
        for session in list(self.sessions.values()):
            self._end(session, State.OFFLINE)
        for device in waiting:
            self._announce(Status(device, State.OFFLINE))

    def _begin(self, delivery: Delivery, now: float) -> Session | None:
        device, chunk = delivery.device, delivery.chunk
        if (ended := self._ended.get((device, delivery.session or ""))) is not None:
            until, end, timeline = ended
            if now < until and chunk.end <= end and not timeline.starts_over(chunk):
                return None  # A straggler of a night that is over.
        topic_level(device)
        current = self.sessions.get(device)
        if current is not None and delivery.session == current.night.session:
            raise StreamsleepError("its rate or channels changed within a session. Start a new session for that.")
        session = Session(self._model, delivery, self.clock)
        if current is not None:
            if not chunk.samples.size:
                return None
            self._end(current, None)
        if delivery.session is None:  # Then only the time since tells whether it is the same night.
            self._repeat(self._orphans.overdue(self.clock.unix(now)))
        memory = self._journal.recall(device, delivery.session)
        if memory is not None and session.resume(memory, delivery):
            self._journal.adopt(memory)
            log.info('going on with the night of "%s" at epoch %d', device, len(session.track.ledger))
            update = session.update(list(memory.unconfirmed), repeated=True)
            self._tell(lambda sink: sink.update(update))
        elif not chunk.samples.size:
            return None  # The end of a night that we never heard.
        elif len(self.sessions) < _MOST_ANNOUNCED:
            log.info('scoring "%s" at %g Hz', device, chunk.rate_hz)
        self.sessions[device] = session
        self._ended.pop((device, session.night.session), None)
        self._repeat(self._orphans.superseded(device, session.night.session))
        return session

    def _repeat(self, updates: list[Update]) -> None:
        """Publish the ends of nights that are none of our sessions."""
        for update in updates:
            device = update.night.device
            for sink in self.sinks:
                sink.update(update)
                if device not in self.sessions and device not in self._expected:
                    sink.forget(device)

    def _push(self, session: Session, chunks: list[Chunk]) -> None:
        device, waiting = session.night.device, len(session.closed)
        for chunk in chunks:
            if self._hop_s is None or chunk.index < session.epocher.position:
                session.push(chunk)
                continue
            for piece, hop_end_s in split_at_hops(chunk, self._hop_s):
                session.push(piece)
                if hop_end_s is not None:
                    self._nowcast(session, hop_end_s)
        if session.closed:
            self._due[device] = session
            self._due_epochs += len(session.closed) - waiting
            if self._due_epochs >= _EPOCHS_AT_ONCE:
                self.flush()

    def _nowcast(self, session: Session, end_s: float) -> None:
        if session.closed:
            self._due[session.night.device] = session
            self.flush()
        if (previous := self._previous_epochs.get(session.night.device)) is not None:
            verdict = nowcast(self._model, session, previous, end_s)
            self._tell(lambda sink: sink.nowcast(verdict))

    def _attend_to_silence(self, session: Session, now: float) -> None:
        hearing = now > self._deaf_until
        if session.end is not None or (hearing and now - session.last_heard > self._limits.forget_after_s):
            self._end(session, State.WAITING)
        elif session.is_silent(now):
            if session.state is State.SCORING:
                self._set_state(session, State.NO_SIGNAL)
            if hearing:
                session.close_silent_epochs(now)
                self._push(session, [])

    def _end(self, session: Session, state: State | None) -> None:
        """`state` is what subscribers are told; None if the device's next session follows at once."""
        device = session.night.device
        self._push(session, session.timeline.release(math.inf))
        session.closed += session.epocher.finish()
        self._push(session, [])
        if self._due:
            self.flush()
        self._publish([(session, [], session.track.ledger.finish())], finished=True)
        del self.sessions[device]
        self._previous_epochs.pop(device, None)
        if state is None or session.end is not None:
            until = self.clock.now() + _STRAGGLERS_S
            self._ended[device, session.night.session] = until, session.end or math.inf, session.timeline
            if len(self._ended) > _REMEMBERED_ENDS:
                del self._ended[next(iter(self._ended))]
        session.state = State.OFFLINE
        if state is not None:
            # Nobody would say `offline` later for a device that is forgotten now.
            self._set_state(session, state if device in self._expected else State.OFFLINE)
            if device not in self._expected and state is not State.OFFLINE:
                self._tell(lambda sink: sink.forget(device))

    def _publish(self, scored: list[tuple[Session, list[Epoch], list[Label]]], *, finished: bool = False) -> None:
        for session, epochs, _ in scored:
            gap_s = sum(epoch.gap_s for epoch in epochs)
            session.gap_s, self.lost_s = session.gap_s + gap_s, self.lost_s + gap_s
            if epochs and self._hop_s is not None:
                self._previous_epochs[session.night.device] = replace(epochs[-1], raw=None)
        self._journal.write([session.entry(epochs, labels, finished=finished) for session, epochs, labels in scored])
        for session, _, labels in scored:
            if labels:
                update = session.update(labels)
                for sink in self.sinks:
                    sink.update(update)
                # Repeated with each epoch, so that an old status shows a dead scorer.
                if not finished and self.clock.now() - session.announced_at > _STATUS_EVERY_S:
                    self._set_state(session, session.state)

    def _set_state(self, session: Session, state: State) -> None:
        session.state, session.announced_at = state, self.clock.now()
        self._announce(session.status())

    def _announce(self, status: Status) -> None:
        self._tell(lambda sink: sink.status(status))

    def _tell(self, news: Callable[[Sink], None]) -> None:
        for sink in self.sinks:
            news(sink)


def _belongs(delivery: Delivery, session: Session) -> bool:
    night, chunk = session.night, delivery.chunk
    same_signal = chunk.rate_hz == night.rate_hz and len(chunk.samples) == len(night.channels)
    return same_signal and delivery.session in (None, night.session)
