"""The synchronous part of a live scorer, as the run loop drives it."""

import heapq
import math
from collections.abc import Callable, Iterable

from streamsleep.errors import StreamsleepError
from streamsleep.live.config import LiveConfig
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.pipeline import Pipeline
from streamsleep.live.session import Session
from streamsleep.live.sessions import Sessions
from streamsleep.messages.events import Contact, DeviceStatus, State, Tick
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S
from streamsleep.store.journal import Journal
from streamsleep.store.records import SavedSession
from streamsleep.stream.clock import Clock
from streamsleep.stream.timeline import LONGEST_JUMP_S

_SAVE_OPEN_EPOCH_S = 2.0
_OPEN_EPOCHS_PER_TICK = 4
_SESSIONS_PER_TICK = 500  # Looking at thousands in one go would hold up labels.
_CONTACT_EVERY_S = 2.0
_END_WAIT_S = 2.0
_DEAF_S = 10.0  # After we were away ourselves, the time that a backlog gets to arrive before silence counts.


class Engine:
    """Turns deliveries into stored records and events.

    Call `accept` with what arrives, `flush` soon after `due` turns true, and `tick` a few times a second.
    """

    def __init__(
        self, model: Model, config: LiveConfig, journal: Journal, dispatcher: Dispatcher, clock: Clock
    ) -> None:
        self.config, self.dispatcher, self.clock, self._journal = config, dispatcher, clock, journal
        self.last_heard: float | None = None
        self._pipeline = Pipeline(model, journal, dispatcher, config.hop_s)
        self._nights = Sessions(model, config, journal, self._pipeline, dispatcher, clock)
        self.sessions = self._nights.current
        self._unvisited: list[Session] = []
        self._last_tick, self._deaf_until, self._contact_at = clock.now(), -math.inf, -math.inf

    @property
    def due(self) -> bool:
        return bool(self._pipeline.due)

    @property
    def lost_s(self) -> float:
        return self._pipeline.lost_s

    def start(self) -> None:
        """Once the sinks are in place."""
        if self.config.device is not None:
            self.dispatcher.enqueue(DeviceStatus(self.config.device, State.WAITING, self.clock.time()))

    def admits(self, device: str) -> bool:
        return device in self.sessions or len(self.sessions) < self.config.max_devices

    def take_over(self, saved: SavedSession, end: int | None = None) -> None:
        """Go on with another scorer's night. `end` is its sender's last index, if that is known."""
        self._nights.take_over(saved, end)

    def accept(self, delivery: Delivery) -> None:
        """Raises StreamsleepError if the delivery cannot be scored, and then nothing has changed."""
        now, session = self.clock.now(), self.sessions.get(delivery.device)
        try:
            if (session is None or not session.takes(delivery)) and (session := self._nights.begin(delivery)) is None:
                return
            self.last_heard = now
            self._pipeline.push(session, session.place(delivery, now))
        except StreamsleepError:
            raise
        except Exception as error:
            self._pipeline.recover(session := self.sessions.get(delivery.device), error)
            if session is None:
                return
        if session.state is not State.SCORING:
            self.dispatcher.enqueue(session.enter(State.SCORING))
        if delivery.end:
            session.end = delivery.chunk.end
        if session.end is not None and session.timeline.has_reached(session.end):
            self._nights.end(session, State.WAITING)

    def flush(self) -> None:
        self._pipeline.flush()

    def save(self, then: Callable[[], None]) -> None:
        """`then` is called once every sample that was accepted so far would survive a crash."""
        self.flush()
        self._journal.write([session.save_open_epoch() for session in self._unsaved(self.sessions.values())], then)

    def tick(self, *, listening: bool = True, delivered: bool = True) -> None:
        """`listening` is false while samples cannot reach us, and `delivered` while labels wait to be sent."""
        self.dispatcher.dispatch(Tick())  # First, so that nothing below can keep an alarm from ringing.
        now, sessions = self.clock.now(), self._next_sessions()
        if now - self._last_tick > _END_WAIT_S or not listening:
            self._deaf_until = now + _DEAF_S
        self._last_tick = now
        if delivered and not self.dispatcher.is_holding:
            self.confirm(sessions)
        self._nights.recovery.finish_overdue()
        for session in sessions:
            try:
                if session.timeline.holding:
                    self._pipeline.push(session, session.timeline.release(now))
                if now - session.last_heard > _END_WAIT_S:
                    self._attend_to_silence(session, now)
            except Exception as error:
                self._pipeline.recover(session, error)
        self.flush()
        self._save_open_epochs(sessions, now)
        if now - self._contact_at >= _CONTACT_EVERY_S:
            self._tell_contact(now)

    def close(self) -> None:
        """End every night: the open epochs become final as they stand."""
        self._nights.end_all()

    def confirm(self, sessions: Iterable[Session] = ()) -> None:
        """All that was told has reached the broker, so no later run needs to repeat it."""
        self._nights.confirm()
        for session in sessions:
            session.confirmed = session.stream.ledger.final

    def _next_sessions(self) -> list[Session]:
        unvisited = self._unvisited or list(self.sessions.values())
        self._unvisited = unvisited[_SESSIONS_PER_TICK:]
        return list(filter(self._is_current, unvisited[:_SESSIONS_PER_TICK]))

    def _is_current(self, session: Session) -> bool:
        return self.sessions.get(session.night.device) is session

    def _attend_to_silence(self, session: Session, now: float) -> None:
        """First subscribers are told, then the epochs that pass close as missing, and at last the night ends."""
        timeline, epocher, hearing = session.timeline, session.epocher, now > self._deaf_until
        if session.end is not None or (hearing and now - session.last_heard > self.config.forget_after_s):
            self._nights.end(session, State.WAITING)
        elif session.is_silent(now):
            if session.state is State.SCORING:
                self.dispatcher.enqueue(session.enter(State.NO_SIGNAL))
            silent_s = min(now - session.last_heard - timeline.pace.interval_s - timeline.patience_s, LONGEST_JUMP_S)
            passed = math.floor((timeline.position / epocher.rate_hz + silent_s) / EPOCH_S)
            if hearing and silent_s > 0 and passed > epocher.epoch:
                self._pipeline.queue(session, epocher.skip_to(epocher.first_sample(passed)))

    def _unsaved(self, sessions: Iterable[Session]) -> list[Session]:
        if not self._journal.takes_open_epochs:
            return []
        return [session for session in sessions if session.has_unsaved_samples and self._is_current(session)]

    def _save_open_epochs(self, sessions: list[Session], now: float) -> None:
        """So that a crash costs seconds of signal, and not an epoch."""
        overdue = [session for session in self._unsaved(sessions) if now - session.saved_at > _SAVE_OPEN_EPOCH_S]
        oldest = heapq.nsmallest(_OPEN_EPOCHS_PER_TICK, overdue, key=lambda session: session.saved_at)
        self._journal.write([session.save_open_epoch() for session in oldest])

    def _tell_contact(self, now: float) -> None:
        since, self._contact_at = self._contact_at, now
        for session in self._nights.watched:
            if session.last_heard >= since and session.contact_watch and (verdicts := session.contact_watch.verdicts()):
                channel = session.epocher.derivation[0].name
                self.dispatcher.enqueue(Contact(session.night, verdicts, channel, self.clock.time()))
