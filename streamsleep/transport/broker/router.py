"""Sessions, subscriptions and retained messages. All that it holds is bounded."""

import asyncio
import logging
import time
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Protocol

from paho.mqtt.matcher import MQTTMatcher

from streamsleep.transport.broker.access import Role
from streamsleep.transport.broker.wire import Message, is_filter

log = logging.getLogger(__name__)

MOST_QUEUED_BYTES = 32 << 20
_MOST_RETAINED_BYTES = 32 << 20
_MOST_FILTERS = 1000
_MOST_ABSENT_SESSIONS = 256
_STALLED_S, _PARTING_S = 0.5, 5.0


class Client(Protocol):
    def wake(self) -> None:
        """Its session has something to send."""

    def drop(self) -> None: ...


@dataclass(eq=False)
class Session:
    role: Role
    identifier: str
    clean: bool
    client: Client | None = None
    filters: set[str] = field(default_factory=set)
    unsent: deque[Message] = field(default_factory=deque)
    unacknowledged: dict[int, Message] = field(default_factory=dict)
    unreleased: set[int] = field(default_factory=set)  # Of its QoS 2 messages, which must not be taken twice.
    queued_bytes: int = 0


class Router:
    def __init__(self) -> None:
        # Keyed by role too, so that nobody can displace the scorer by taking its identifier.
        self._sessions: dict[tuple[Role, str], Session] = {}
        self._absent: dict[Session, None] = {}
        self._subscribers = MQTTMatcher()  # Each filter's sessions, with their QoS.
        self._retained: dict[str, Message] = {}
        self._retained_bytes = 0

    def attach(self, client: Client, role: Role, identifier: str, *, clean: bool) -> tuple[Session, bool]:
        """The client's session, and whether it is one from before."""
        key = role, identifier
        if (earlier := self._sessions.get(key)) is not None:
            if clean or earlier.clean:
                self._discard(earlier)
            elif earlier.client is not None:
                earlier.client.drop()
        known = key in self._sessions
        session = self._sessions.setdefault(key, Session(role, identifier, clean))
        session.client = client
        self._absent.pop(session, None)
        return session, known

    def detach(self, session: Session) -> None:
        session.client = None
        if session.clean:
            self._discard(session)
            return
        self._absent[session] = None
        if len(self._absent) > _MOST_ABSENT_SESSIONS:
            self._discard(next(iter(self._absent)))

    def subscribe(self, session: Session, pattern: str, qos: int) -> bool:
        if not (is_filter(pattern) and session.role.may_subscribe(pattern) and len(session.filters) < _MOST_FILTERS):
            return False
        session.filters.add(pattern)
        try:
            self._subscribers[pattern][session] = qos
        except KeyError:
            self._subscribers[pattern] = {session: qos}
        return True

    def send_retained(self, session: Session, pattern: str, qos: int) -> None:
        matcher = MQTTMatcher()
        matcher[pattern] = True
        for message in list(self._retained.values()):
            if any(matcher.iter_match(message.topic)) and session.role.may_read(message.topic):
                self._queue(session, message, qos)

    def unsubscribe(self, session: Session, pattern: str) -> None:
        if pattern in session.filters:
            session.filters.remove(pattern)
            del self._subscribers[pattern][session]
            if not self._subscribers[pattern]:
                del self._subscribers[pattern]

    def publish(self, message: Message) -> list[Session]:
        """Returns the sessions that got it."""
        if message.retain:
            self._retain(message)
            message = replace(message, retain=False)
        targets: dict[Session, int] = {}
        for subscribers in self._subscribers.iter_match(message.topic):
            for session, qos in subscribers.items():
                if session.role.may_read(message.topic):
                    targets[session] = max(qos, targets.get(session, 0))
        for session, qos in targets.items():
            self._queue(session, message, qos)
        return list(targets)

    async def drain(self) -> None:
        """Give the subscribers that are still reading a moment to take the last messages."""
        start = progressed = time.monotonic()
        before = None
        while waiting := sum(session.queued_bytes for session in self._sessions.values() if session.client):
            now = time.monotonic()
            progressed, before = progressed if waiting == before else now, waiting
            if now - progressed > _STALLED_S or now - start > _PARTING_S:
                return
            await asyncio.sleep(0.01)

    def clear(self) -> None:
        """Disconnect everyone, and forget everything."""
        for session in list(self._sessions.values()):
            self._discard(session)
        self._retained, self._retained_bytes = {}, 0

    def _queue(self, session: Session, message: Message, qos: int) -> None:
        if session.client is None and not min(qos, message.qos):
            return
        session.unsent.append(message if message.qos <= qos else replace(message, qos=qos))
        session.queued_bytes += message.weight_bytes
        if session.queued_bytes > MOST_QUEUED_BYTES:
            if session.client is not None:
                log.warning("disconnected a subscriber that left %d MB unread", MOST_QUEUED_BYTES >> 20)
            self._discard(session)
        elif session.client is not None:
            session.client.wake()

    def _retain(self, message: Message) -> None:
        if (earlier := self._retained.pop(message.topic, None)) is not None:
            self._retained_bytes -= earlier.weight_bytes
        if message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += message.weight_bytes
        while self._retained_bytes > _MOST_RETAINED_BYTES:
            self._retained_bytes -= self._retained.pop(next(iter(self._retained))).weight_bytes

    def _discard(self, session: Session) -> None:
        if self._sessions.get((session.role, session.identifier)) is not session:
            return
        del self._sessions[session.role, session.identifier]
        for pattern in list(session.filters):
            self.unsubscribe(session, pattern)
        self._absent.pop(session, None)
        session.clean = True
        if session.client is not None:
            session.client.drop()
