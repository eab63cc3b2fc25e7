"""Sessions, subscriptions and retained messages. All that it holds is bounded."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

from paho.mqtt.matcher import MQTTMatcher

from streamsleep.tasks import within
from streamsleep.transport.mqtt.broker.access import Role
from streamsleep.transport.mqtt.codec.fields import Reason
from streamsleep.transport.mqtt.codec.packets import ApplicationMessage, Subscription, Will, is_filter

log = logging.getLogger(__name__)

MOST_QUEUED_BYTES = 32 << 20
_MOST_RETAINED_BYTES = 32 << 20
_SCORER_BACKLOG_BYTES = 1 << 20
_MOST_FILTERS = 1000
_MOST_ABSENT_SESSIONS = 256
_STALLED_S, _LONGEST_DRAIN_S = 0.5, 5.0


class Client(Protocol):
    """What the router needs of a connected client."""

    def wake(self) -> None:
        """Its session has something to send."""

    def drop(self, reason: Reason | None = None) -> None: ...


@dataclass(eq=False)
class Session:
    """What the broker keeps for one client identifier: its subscriptions and its queue."""

    role: Role
    identifier: str
    expiry_s: float = 0  # How long it outlasts its connection.
    left_at: float = math.inf
    waiting_will: tuple[Will, asyncio.TimerHandle] | None = None
    client: Client | None = None
    filters: set[str] = field(default_factory=set)
    unsent: deque[ApplicationMessage] = field(default_factory=deque)
    unacknowledged: dict[int, ApplicationMessage] = field(default_factory=dict)
    unreleased: set[int] = field(default_factory=set)  # Of its QoS 2 messages, which must not be taken twice.
    queued_bytes: int = 0
    paused_senders: list[Callable[[], None]] = field(default_factory=list)  # What resumes each of them.

    @property
    def is_busy_scorer(self) -> bool:
        return self.queued_bytes > _SCORER_BACKLOG_BYTES and self.role is Role.SCORER and self.client is not None


class Router:
    """The broker's state, which passes each message to the sessions that subscribe to it."""

    def __init__(self) -> None:
        # Keyed by role too, so that nobody can displace the scorer by taking its identifier.
        self._sessions: dict[tuple[Role, str], Session] = {}
        self._absent: dict[Session, None] = {}
        self._subscribers = MQTTMatcher()  # Each filter's sessions, with their Subscription.
        self._retained: dict[str, ApplicationMessage] = {}
        self._retained_bytes = 0
        self._progress = asyncio.Event()

    def attach(self, client: Client, role: Role, identifier: str, *, clean_start: bool) -> tuple[Session, bool]:
        """The client's session, and whether it is one from before."""
        key = role, identifier
        if (earlier := self._sessions.get(key)) is not None:
            if earlier.client is not None:
                earlier.client.drop(Reason.TAKEN_OVER)
            if clean_start or asyncio.get_running_loop().time() - earlier.left_at > earlier.expiry_s:
                self._discard(earlier)
        known = key in self._sessions
        session = self._sessions.setdefault(key, Session(role, identifier))
        session.client = client
        self._absent.pop(session, None)
        self._take_will(session)
        return session, known

    def detach(self, session: Session, will: Will | None) -> None:
        """The will is published after its delay or at the session's end, unless the client is back by then."""
        session.client, session.left_at = None, asyncio.get_running_loop().time()
        self.note_progress(session)
        if not session.expiry_s:
            self._discard(session)
        else:
            self._absent[session] = None
            if len(self._absent) > _MOST_ABSENT_SESSIONS:
                self._discard(next(iter(self._absent)))
        if will is not None and (delay_s := min(will.delay_s, session.expiry_s)):
            session.waiting_will = will, asyncio.get_running_loop().call_later(delay_s, self._publish_will, session)
        elif will is not None:
            self.publish(will.message())

    def subscribe(self, session: Session, pattern: str, subscription: Subscription) -> Reason:
        if not is_filter(pattern):
            return Reason.BAD_FILTER
        if pattern.startswith("$share/"):
            return Reason.NO_SHARED_SUBSCRIPTIONS
        if not session.role.may_subscribe(pattern):
            return Reason.NOT_AUTHORISED
        if len(session.filters) >= _MOST_FILTERS and pattern not in session.filters:
            return Reason.OVER_QUOTA
        session.filters.add(pattern)
        try:
            self._subscribers[pattern][session] = subscription
        except KeyError:
            self._subscribers[pattern] = {session: subscription}
        return Reason.SUCCESS

    def send_retained(self, session: Session, pattern: str, subscription: Subscription) -> None:
        matcher = MQTTMatcher()
        matcher[pattern] = True
        for message in list(self._retained.values()):
            if any(matcher.iter_match(message.topic)) and session.role.may_read(message.topic):
                self._queue(session, message, subscription, retain=True)

    def unsubscribe(self, session: Session, pattern: str) -> None:
        if pattern in session.filters:
            session.filters.remove(pattern)
            del self._subscribers[pattern][session]
            if not self._subscribers[pattern]:
                del self._subscribers[pattern]

    def publish(self, message: ApplicationMessage, sender: Session | None = None) -> list[Session]:
        """Returns the sessions that got it."""
        if message.retain:
            self._retain(message)
        targets: dict[Session, Subscription] = {}
        for subscribers in self._subscribers.iter_match(message.topic):
            for session, subscription in subscribers.items():
                if session.role.may_read(message.topic) and not (subscription.no_local and session is sender):
                    targets[session] = _merged(targets[session], subscription) if session in targets else subscription
        for session, subscription in targets.items():
            self._queue(session, message, subscription, retain=message.retain and subscription.retain_as_published)
        return list(targets)

    async def drain(self) -> None:
        """Give the subscribers that are still reading a moment to take the last messages."""
        await within(_LONGEST_DRAIN_S, self._until_drained_or_stalled())

    def note_progress(self, session: Session) -> None:
        """The session's queue may have shrunk, or its client has gone."""
        self._progress.set()
        while session.paused_senders and not session.is_busy_scorer:
            session.paused_senders.pop()()

    def clear(self) -> None:
        """Disconnect everyone, and forget everything."""
        for session in list(self._sessions.values()):
            self._discard(session)
        self._retained, self._retained_bytes = {}, 0

    async def _until_drained_or_stalled(self) -> None:
        while any(session.queued_bytes for session in self._sessions.values() if session.client):
            self._progress.clear()
            if not await within(_STALLED_S, self._progress.wait()):
                return

    def _queue(
        self, session: Session, message: ApplicationMessage, subscription: Subscription, *, retain: bool
    ) -> None:
        qos = min(subscription.qos, message.qos)
        if session.client is None and not qos:
            return
        if qos != message.qos or retain != message.retain or subscription.identifiers:
            message = replace(message, qos=qos, retain=retain, identifiers=subscription.identifiers)
        session.unsent.append(message)
        session.queued_bytes += message.weight_bytes
        if session.queued_bytes > MOST_QUEUED_BYTES:
            if session.client is not None:
                log.warning("disconnected a subscriber that left %d MB unread", MOST_QUEUED_BYTES >> 20)
            self._discard(session)
        elif session.client is not None:
            session.client.wake()

    def _retain(self, message: ApplicationMessage) -> None:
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
        session.expiry_s = 0
        if session.client is not None:
            session.client.drop()
        self._publish_will(session)

    def _publish_will(self, session: Session) -> None:
        if (will := self._take_will(session)) is not None:
            self.publish(will.message())

    @staticmethod
    def _take_will(session: Session) -> Will | None:
        if session.waiting_will is None:
            return None
        (will, timer), session.waiting_will = session.waiting_will, None
        timer.cancel()
        return will


def _merged(first: Subscription, second: Subscription) -> Subscription:
    """Overlapping subscriptions bring one copy, with the highest QoS and all their identifiers [3.3.4]."""
    return Subscription(
        max(first.qos, second.qos),
        retain_as_published=first.retain_as_published or second.retain_as_published,
        identifiers=tuple(dict.fromkeys(first.identifiers + second.identifiers)),
    )
