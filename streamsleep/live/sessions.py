"""The lives of sessions: each begins, or goes on from the journal, and ends."""

import logging
import math

import numpy as np

from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.errors import StreamsleepError
from streamsleep.live.config import LiveConfig
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.pipeline import Pipeline
from streamsleep.live.recovery import Recovery
from streamsleep.live.session import Session, saved_montage
from streamsleep.messages.events import DeviceGone, DeviceStatus, NightInfo, SessionEnded, SessionStarted, State
from streamsleep.messages.topics import topic_level
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.journal import Journal
from streamsleep.store.records import Published, SavedSession
from streamsleep.stream.channels import listed
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.layout import MOST_CHANNELS, Layout
from streamsleep.stream.timeline import Timeline

log = logging.getLogger(__name__)

_STRAGGLERS_S = 600.0
_MOST_ANNOUNCED = 20
_MOST_WATCHED = 32  # Contact is for a person at a bedside. For thousands of devices it would cost more than scoring.
_REMEMBERED_ENDS = 10_000


class Sessions:
    """All the nights of a scorer. `current` has each device's night in progress, and `watched` those with contact."""

    def __init__(
        self,
        model: Model,
        config: LiveConfig,
        journal: Journal,
        pipeline: Pipeline,
        dispatcher: Dispatcher,
        clock: Clock,
    ) -> None:
        self.current: dict[str, Session] = {}
        self.watched: set[Session] = set()
        self.recovery = Recovery(config, journal, pipeline, dispatcher, clock, self._note_finished)
        self._model, self._config, self._journal, self._pipeline = model, config, journal, pipeline
        self._dispatcher, self._clock = dispatcher, clock
        self._ended: dict[tuple[str, str], tuple[float, float, Timeline]] = {}
        self._unconfirmed: dict[object, NightInfo] = {}  # Finished nights by their keys.

    def begin(self, delivery: Delivery) -> Session | None:
        """The session for a delivery that belongs to none in progress; None if the delivery is of no use."""
        device, chunk = delivery.device, delivery.chunk
        if self._is_straggler(delivery):
            return None
        topic_level(device)
        previous = self.current.get(device)
        if previous is not None and delivery.session == previous.night.session:
            raise StreamsleepError("its rate or channels changed within a session. Start a new session for that.")
        session = self._new_session(delivery)
        if previous is not None:
            if not chunk.samples.size:
                return None
            self.end(previous, None)
        try:
            saved = self.recovery.resume(session, delivery)
        except (KeyError, TypeError, ValueError) as error:
            self._dispatcher.failures.report(
                "reading a stored night", error, "it is left as it is, and a new one begins"
            )
            session, saved, self._journal.has_forgotten = self._new_session(delivery), None, True
        if saved is None and not chunk.samples.size:
            return None  # The end of a night that we never heard.
        self.current[device] = session
        self._ended.pop((device, session.night.session), None)
        self._unconfirmed.pop(session.night.key, None)
        self.recovery.finish_others(session.night)
        if self._journal.has_forgotten:
            session.first_own_epoch = math.inf
        if saved is not None:
            log.info('going on with the night of "%s" at epoch %d', device, len(session.stream.ledger))
            self.recovery.go_on(session, saved)
        else:
            if len(self.current) <= _MOST_ANNOUNCED:
                log.info('scoring "%s" at %g Hz on %s', device, chunk.rate_hz, session.epocher.montage.describe())
                if delivery.layout is not None:
                    _tell_of_channels(delivery.layout)
            self._dispatcher.enqueue(SessionStarted(session.night))
        if len(self.watched) < _MOST_WATCHED and self._dispatcher.wants_contact:
            session.contact_watch = ContactWatch(session.night.rate_hz, session.night.electrodes)
            self.watched.add(session)
        return session

    def take_over(self, saved: SavedSession, end: int | None) -> None:
        """Go on with a counted night that another scorer has left, so that it ends even if its device stays silent."""
        night = saved.night
        nothing = Chunk(np.empty((len(night.electrodes), 0), np.float32), night.rate_hz, 0)
        first = Delivery(night.device, nothing, night.electrodes, night.session, montage=saved_montage(saved))
        session = self._new_session(first)
        if not session.resume(saved, first):
            raise StreamsleepError("its checkpoint is of another kind of stream")
        session.last_heard = self._clock.now() - max(0.0, self._clock.time() - saved.heard)
        session.state, session.end = State.SCORING, end
        self.current[night.device] = session
        self.recovery.go_on(session, saved)

    def end(self, session: Session, state: State | None) -> None:
        """`state` is what subscribers are told; None if the device's next session follows at once."""
        device = session.night.device
        self._pipeline.finish(session)
        del self.current[device]
        self.watched.discard(session)
        self._unconfirmed[session.night.key] = session.night
        self._dispatcher.enqueue(SessionEnded(session.night))
        if state is None or session.end is not None:
            until = self._clock.now() + _STRAGGLERS_S
            self._ended[device, session.night.session] = until, session.end or math.inf, session.timeline
            if len(self._ended) > _REMEMBERED_ENDS:
                del self._ended[next(iter(self._ended))]
        if state is not None:
            is_expected = device == self._config.device
            # Nobody would say `offline` later for a device that is forgotten now.
            self._dispatcher.enqueue(session.enter(state if is_expected else State.OFFLINE))
            if not is_expected and state is not State.OFFLINE:
                self._dispatcher.enqueue(DeviceGone(device))

    def end_all(self) -> None:
        self.recovery.finish_ours()
        if (expected := self._config.device) is not None and expected not in self.current:
            self._dispatcher.enqueue(DeviceStatus(expected, State.OFFLINE, self._clock.time()))
        for session in list(self.current.values()):
            self.end(session, State.OFFLINE)

    def confirm(self) -> None:
        """All that was told has reached the broker."""
        ended, self._unconfirmed = self._unconfirmed, {}
        self._journal.write([Published(night) for night in ended.values()])

    def _new_session(self, first: Delivery) -> Session:
        return Session(self._model, first, self._clock, str(self._config.broker or ""), self._config.participant)

    def _note_finished(self, night: NightInfo) -> None:
        self._unconfirmed[night.key] = night
        if night.device not in self.current and night.device != self._config.device:
            self._dispatcher.enqueue(DeviceGone(night.device))

    def _is_straggler(self, delivery: Delivery) -> bool:
        """Whether it is a late packet of a night that is over."""
        if (ended := self._ended.get((delivery.device, delivery.session or ""))) is None:
            return False
        until, end, timeline = ended
        return self._clock.now() < until and delivery.chunk.end <= end and not timeline.starts_over(delivery.chunk)


def _tell_of_channels(layout: Layout) -> None:
    if layout.others:
        log.info("also keeping %s", listed([other.name for other in layout.others]))
    if layout.left_out:
        log.warning("at most %d channels are kept, so these are left out: %s", MOST_CHANNELS, listed(layout.left_out))
