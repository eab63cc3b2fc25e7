"""Tells every sink the news of the nights in progress."""

import math

from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.live.session import Session
from streamsleep.messages.news import Contact, Nowcast, Signal, Sink, State, Status, Update
from streamsleep.stages import Label
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock

_STATUS_EVERY_S = 1.0
_CONTACT_EVERY_S = 2.0
_MOST_WATCHED = 32  # Contact is for a person at a bedside. For thousands of devices it would cost more than scoring.


class Announcer:
    def __init__(self, sinks: list[Sink], clock: Clock) -> None:
        self._sinks, self._clock = sinks, clock
        self._watches: dict[Session, ContactWatch] = {}
        self._contact_at = -math.inf

    def watch_contact(self, session: Session) -> None:
        if len(self._watches) < _MOST_WATCHED and any(sink.wants_contact for sink in self._sinks):
            self._watches[session] = ContactWatch(session.night.rate_hz, session.night.channels)

    def labels(self, session: Session, labels: list[Label], *, finished: bool) -> None:
        if finished:
            self._watches.pop(session, None)
        if labels:
            self.update(session.update(labels))
            # Repeated with each epoch, so that an old status shows a dead scorer.
            if not finished and self._clock.now() - session.announced_at > _STATUS_EVERY_S:
                self.state(session, session.state)

    def update(self, update: Update) -> None:
        for sink in self._sinks:
            sink.update(update)

    def state(self, session: Session, state: State) -> None:
        session.state, session.announced_at = state, self._clock.now()
        self.status(session.status())

    def status(self, status: Status) -> None:
        for sink in self._sinks:
            sink.status(status)

    def nowcast(self, nowcast: Nowcast) -> None:
        for sink in self._sinks:
            sink.nowcast(nowcast)

    def samples(self, session: Session, chunk: Chunk) -> None:
        if (watch := self._watches.get(session)) is not None:
            watch.push(chunk)
        device, signal = session.night.device, None
        for sink in self._sinks:
            if sink.wants_samples(device):
                signal = signal or self._signal(session, chunk)
                sink.samples(signal)

    def tick(self) -> None:
        if self._clock.now() - self._contact_at >= _CONTACT_EVERY_S:
            self._contact()
        for sink in self._sinks:
            sink.tick()

    def forget(self, device: str) -> None:
        for sink in self._sinks:
            sink.forget(device)

    def _contact(self) -> None:
        since, self._contact_at = self._contact_at, self._clock.now()
        for session, watch in self._watches.items():
            if session.last_heard >= since and (verdicts := watch.verdicts()):
                contact = Contact(session.night, verdicts, session.epocher.derivation[0].name)
                for sink in self._sinks:
                    sink.contact(contact)

    def _signal(self, session: Session, chunk: Chunk) -> Signal:
        epocher = session.epocher
        unit_known = epocher.unit_known and chunk.unit is not None
        arrival = self._clock.unix(session.last_heard), session.late_s(chunk.end / chunk.rate_hz)
        return Signal(session.night, epocher.scored_signal(chunk), epocher.derivation[0].name, unit_known, *arrival)
