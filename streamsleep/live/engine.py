"""The synchronous part of a live scorer, as the run loop drives it."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

from streamsleep.live.announcer import Announcer
from streamsleep.live.pipeline import Pipeline
from streamsleep.live.session import Session
from streamsleep.live.sessions import Sessions
from streamsleep.live.silence import Silence
from streamsleep.messages.news import Sink, State
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.journal import Journal, Memory
from streamsleep.stream.clock import Clock

_SAVE_OPEN_EPOCH_S = 2.0
_OPEN_EPOCHS_PER_TICK = 4
_SESSIONS_PER_TICK = 500  # Looking at thousands in one go would hold up labels.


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
        saves_open_epochs: bool = True,
    ) -> None:
        self.sinks, self.clock = list(sinks), clock or Clock()
        self.last_heard: float | None = None
        self._saves_open_epochs = saves_open_epochs and journal is not None
        self._journal, self._limits = journal or Journal(), limits or Limits()
        self._announcer = announcer = Announcer(self.sinks, self.clock)
        self._pipeline = pipeline = Pipeline(model, self._journal, announcer, hop_s)
        self._lives = Sessions(model, self._journal, pipeline, announcer, self.clock, self._limits.forget_after_s)
        self._silence = Silence(self._lives, pipeline, announcer, self._limits.forget_after_s, self.clock.now())
        self.sessions = self._lives.current
        self._unvisited: list[Session] = []

    @property
    def due(self) -> bool:
        return bool(self._pipeline.due)

    @property
    def lost_s(self) -> float:
        return self._pipeline.lost_s

    def expect(self, device: str) -> None:
        """Tell subscribers that we are waiting for a device."""
        self._lives.expect(device)

    def admits(self, device: str) -> bool:
        return device in self.sessions or len(self.sessions) < self._limits.max_devices

    def take_over(self, memory: Memory, end: int | None = None) -> None:
        """Go on with another scorer's night. `end` is its sender's last index, if that is known."""
        self._lives.take_over(memory, end)

    def accept(self, delivery: Delivery) -> None:
        """Raises StreamsleepError if the delivery cannot be scored, and then nothing has changed."""
        now, session = self.clock.now(), self.sessions.get(delivery.device)
        if (session is None or not session.takes(delivery)) and (session := self._lives.begin(delivery)) is None:
            return
        self.last_heard = now
        self._pipeline.take(session, delivery, now)
        if session.state is not State.SCORING:
            self._announcer.state(session, State.SCORING)
        if delivery.end:
            session.end = delivery.chunk.end
        if session.end is not None and session.timeline.has_reached(session.end):
            self._lives.end(session, State.WAITING)

    def flush(self) -> None:
        self._pipeline.flush()

    def tick(self, *, listening: bool = True, delivered: bool = True) -> None:
        """`listening` is false while samples cannot reach us, and `delivered` while labels wait to be sent."""
        now = self.clock.now()
        if delivered:
            self._journal.confirm()
        self._lives.finish_overdue_orphans()
        sessions = self._next_sessions()
        for session in sessions:
            if delivered:
                session.confirmed = session.track.ledger.final
            if session.timeline.holding:
                self._pipeline.push(session, session.timeline.release(now))
        self._silence.attend(sessions, now, listening=listening)
        self._pipeline.flush()
        if self._saves_open_epochs:
            self._save_open_epochs(sessions, now)
        self._announcer.tick()
        self._journal.tidy()

    def close(self) -> None:
        """End every night: the open epochs become final as they stand."""
        self._lives.end_all()

    def _next_sessions(self) -> list[Session]:
        unvisited = self._unvisited or list(self.sessions.values())
        self._unvisited = unvisited[_SESSIONS_PER_TICK:]
        return list(filter(self._is_current, unvisited[:_SESSIONS_PER_TICK]))

    def _is_current(self, session: Session) -> bool:
        return self.sessions.get(session.night.device) is session

    def _save_open_epochs(self, sessions: list[Session], now: float) -> None:
        """So that a crash costs seconds of signal, and not an epoch."""
        saved_before = now - _SAVE_OPEN_EPOCH_S
        if unsaved := [
            s for s in sessions if s.saved_at < saved_before and s.has_unsaved_samples and self._is_current(s)
        ]:
            oldest = heapq.nsmallest(_OPEN_EPOCHS_PER_TICK, unsaved, key=lambda session: session.saved_at)
            self._journal.write([session.entry([], []) for session in oldest])
