"""The lives of sessions: each begins, or goes on from the journal, and ends."""

import logging
import math
from collections.abc import Iterable

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.live.announcer import Announcer
from streamsleep.live.orphans import Orphans
from streamsleep.live.pipeline import Pipeline
from streamsleep.live.session import Session, remembered_montage
from streamsleep.messages.news import State, Status, Update
from streamsleep.messages.topics import topic_level
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.journal import Journal, Memory
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.timeline import Timeline

log = logging.getLogger(__name__)

_STRAGGLERS_S = 600.0
_MOST_ANNOUNCED = 20
_REMEMBERED_ENDS = 10_000


class Sessions:
    """`current` has each device's night in progress."""

    def __init__(
        self,
        model: Model,
        journal: Journal,
        pipeline: Pipeline,
        announcer: Announcer,
        clock: Clock,
        forget_after_s: float,
    ) -> None:
        self.current: dict[str, Session] = {}
        self._model, self._journal, self._pipeline = model, journal, pipeline
        self._announcer, self._clock = announcer, clock
        self._orphans = Orphans(journal, forget_after_s)
        self._expected: set[str] = set()
        self._ended: dict[tuple[str, str], tuple[float, float, Timeline]] = {}

    def expect(self, device: str) -> None:
        self._expected.add(device)
        self._announcer.status(Status(device, State.WAITING))

    def begin(self, delivery: Delivery) -> Session | None:
        """The session for a delivery that belongs to none in progress; None if the delivery is of no use."""
        device, chunk = delivery.device, delivery.chunk
        if self._is_straggler(delivery):
            return None
        topic_level(device)
        previous = self.current.get(device)
        if previous is not None and delivery.session == previous.night.session:
            raise StreamsleepError("its rate or channels changed within a session. Start a new session for that.")
        session = Session(self._model, delivery, self._clock)
        if previous is not None:
            if not chunk.samples.size:
                return None
            self.end(previous, None)
        if delivery.session is None:  # Then only the time since tells whether it is the same night.
            self.finish_overdue_orphans()
        memory = self._journal.recall(device, delivery.session)
        if memory is not None and session.resume(memory, delivery):
            self._journal.adopt(memory)
            self._go_on(session, memory)
        elif not chunk.samples.size:
            return None  # The end of a night that we never heard.
        elif len(self.current) < _MOST_ANNOUNCED:
            log.info('scoring "%s" at %g Hz on %s', device, chunk.rate_hz, session.epocher.montage.describe())
        self.current[device] = session
        self._announcer.watch_contact(session)
        self._ended.pop((device, session.night.session), None)
        self._repeat(self._orphans.superseded(device, session.night.session))
        return session

    def take_over(self, memory: Memory, end: int | None) -> Session:
        """Go on with a counted night that another scorer has left, so that it ends even if its device stays silent."""
        night = memory.night
        nothing = Chunk(np.empty((len(night.channels), 0), np.float32), night.rate_hz, 0)
        first = Delivery(night.device, nothing, night.channels, night.session, montage=remembered_montage(memory))
        session = Session(self._model, first, self._clock)
        if not session.resume(memory, first):
            raise StreamsleepError("its checkpoint is of another kind of stream")
        now = self._clock.now()
        session.last_heard = now - max(0.0, self._clock.unix(now) - memory.cursor["heard"])
        session.state, session.end = State.SCORING, end
        self.current[night.device] = session
        if len(memory.open_labels) > self._model.manifest.lags:  # Those of a model that waited longer.
            self._announcer.update(session.update(session.track.ledger.finish(), repeated=True))
        self._pipeline.queue(session, session.replay(memory))
        return session

    def end(self, session: Session, state: State | None) -> None:
        """`state` is what subscribers are told; None if the device's next session follows at once."""
        device = session.night.device
        self._pipeline.finish(session)
        del self.current[device]
        if state is None or session.end is not None:
            until = self._clock.now() + _STRAGGLERS_S
            self._ended[device, session.night.session] = until, session.end or math.inf, session.timeline
            if len(self._ended) > _REMEMBERED_ENDS:
                del self._ended[next(iter(self._ended))]
        session.state = State.OFFLINE
        if state is not None:
            # Nobody would say `offline` later for a device that is forgotten now.
            self._announcer.state(session, state if device in self._expected else State.OFFLINE)
            if device not in self._expected and state is not State.OFFLINE:
                self._announcer.forget(device)

    def end_all(self) -> None:
        self._repeat(self._orphans.ours())
        waiting = self._expected - self.current.keys()
        for session in list(self.current.values()):
            self.end(session, State.OFFLINE)
        for device in waiting:
            self._announcer.status(Status(device, State.OFFLINE))

    def finish_overdue_orphans(self) -> None:
        self._repeat(self._orphans.overdue(self._clock.unix(self._clock.now())))

    def _is_straggler(self, delivery: Delivery) -> bool:
        """Whether it is a late packet of a night that is over."""
        if (ended := self._ended.get((delivery.device, delivery.session or ""))) is None:
            return False
        until, end, timeline = ended
        return self._clock.now() < until and delivery.chunk.end <= end and not timeline.starts_over(delivery.chunk)

    def _go_on(self, session: Session, memory: Memory) -> None:
        log.info('going on with the night of "%s" at epoch %d', session.night.device, len(session.track.ledger))
        self._announcer.update(session.update(list(memory.unconfirmed), repeated=True))
        self._pipeline.queue(session, session.replay(memory))

    def _repeat(self, updates: Iterable[Update]) -> None:
        """Publish the ends of nights that are none of our sessions."""
        for update in updates:
            self._announcer.update(update)
            if update.night.device not in self.current and update.night.device not in self._expected:
                self._announcer.forget(update.night.device)
