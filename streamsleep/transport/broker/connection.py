"""One client's conversation with the broker, over TCP or a WebSocket."""

import asyncio
import logging
import uuid
from collections.abc import Callable
from functools import cache
from typing import Protocol

from streamsleep.messages.packet import LARGEST_BYTES
from streamsleep.transport.broker import wire
from streamsleep.transport.broker.access import Role, carries_samples
from streamsleep.transport.broker.router import Router, Session
from streamsleep.transport.broker.wire import Fields, Kind, Malformed, Message, Verdict

log = logging.getLogger(__name__)

LARGEST_PACKET_BYTES = 2 * LARGEST_BYTES
LARGEST_VIEWER_PACKET_BYTES = 64 << 10  # Also the limit before a client is let in.
_HELLO_WITHIN_S = 10.0
_MOST_UNACKNOWLEDGED = 500
_MOST_UNREAD_REPLIES = 100_000
_WRITE_BYTES = 256 << 10
_SCORER_BACKLOG_BYTES = 1 << 20


class Line(Protocol):
    """What a Connection needs of an asyncio transport."""

    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...
    def abort(self) -> None: ...
    def pause_reading(self) -> None: ...
    def resume_reading(self) -> None: ...


class Connection:
    """`admit` gives the role that a password has, or None. The line's owner calls `feed`, `set_writable` and `drop`."""

    def __init__(self, router: Router, line: Line, admit: Callable[[bytes], Role | None]) -> None:
        self._router, self._line, self._admit = router, line, admit
        self._loop = asyncio.get_running_loop()
        self._session: Session | None = None
        self._will: Message | None = None
        self._inbox = bytearray()
        self._replies: list[bytes] = []
        self._last_number = 0
        self._writable, self._flush_is_planned, self._held, self._closed = True, False, False, False
        self._heard = True
        self._watch = self._loop.call_later(_HELLO_WITHIN_S, self.drop)

    def feed(self, data: bytes) -> None:
        inbox, start, self._heard = self._inbox, 0, True
        inbox += data
        try:
            while not self._closed and (span := wire.body_span(inbox, start)) is not None:
                self._check_header(inbox[start] >> 4, span[1] - span[0])
                if span[1] > len(inbox):
                    break
                self._handle(inbox[start], Fields(bytes(inbox[span[0] : span[1]])))
                start = span[1]
        except Malformed:
            self.drop()
        del inbox[:start]

    def set_writable(self, writable: bool) -> None:
        self._writable = writable
        self.wake()

    def wake(self) -> None:
        if not self._flush_is_planned:
            self._flush_is_planned = True
            self._loop.call_soon(self._flush)

    def drop(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._watch.cancel()
        if self._writable:
            self._line.write(b"".join(self._replies))
            self._line.close()
        else:
            self._line.abort()
        if self._session is not None:
            self._router.detach(self._session)
        if self._will is not None:
            self._router.publish(self._will)

    def _check_header(self, kind: int, length: int) -> None:
        if (kind == Kind.CONNECT) != (self._session is None):
            raise Malformed
        if self._session is None or self._session.role is Role.VIEWER:
            if length > LARGEST_VIEWER_PACKET_BYTES:
                raise Malformed
        elif length > LARGEST_PACKET_BYTES:
            _warn_once_of_size()
            raise Malformed

    def _handle(self, header: int, fields: Fields) -> None:
        if (session := self._session) is None:
            self._greet(wire.read_hello(fields))
            return
        match header >> 4:
            case Kind.PUBLISH:
                self._take(session, header, fields)
            case Kind.PUBACK:
                if (message := session.unacknowledged.pop(fields.number(), None)) is not None:
                    session.queued_bytes -= message.weight_bytes
                    if session.unsent:
                        self.wake()
            case Kind.PUBREL:
                session.unreleased.discard(number := fields.number())
                self._reply(Kind.PUBCOMP, number.to_bytes(2))
            case Kind.SUBSCRIBE:
                self._subscribe(session, fields)
            case Kind.UNSUBSCRIBE:
                self._reply(Kind.UNSUBACK, fields.take(2))
                while fields:
                    self._router.unsubscribe(session, fields.text())
            case Kind.PINGREQ:
                self._reply(Kind.PINGRESP)
            case Kind.DISCONNECT:
                self._will = None
                self.drop()
            case _:
                raise Malformed

    def _greet(self, hello: wire.Hello | None) -> None:
        if hello is None:
            return self._refuse(Verdict.WRONG_VERSION)
        if (role := self._admit(hello.password)) is None:
            return self._refuse(Verdict.NOT_AUTHORISED)
        if not hello.identifier and not hello.clean:
            return self._refuse(Verdict.WRONG_IDENTIFIER)
        self._session, known = self._router.attach(self, role, hello.identifier or uuid.uuid4().hex, clean=hello.clean)
        self._will = hello.will if role.is_trusted else None
        self._reply(Kind.CONNACK, bytes([known, Verdict.ACCEPTED]))
        for number, message in self._session.unacknowledged.items():
            self._replies.append(wire.publish_packet(message, number, again=True))
        self._watch.cancel()
        if hello.keepalive_s:
            self._check_pulse(1.5 * hello.keepalive_s)

    def _refuse(self, verdict: Verdict) -> None:
        self._reply(Kind.CONNACK, bytes([0, verdict]))
        self.drop()

    def _check_pulse(self, patience_s: float, silent_looks: int = 0) -> None:
        # Counted in looks, not by the clock: a stall of our own is no silence of the client's.
        silent_looks = 0 if self._heard or self._held else silent_looks + 1
        self._heard = False
        if silent_looks == 6:
            self.drop()
        else:
            self._watch = self._loop.call_later(patience_s / 6, self._check_pulse, patience_s, silent_looks)

    def _take(self, session: Session, header: int, fields: Fields) -> None:
        qos, topic = header >> 1 & 3, fields.topic()
        number = fields.number() if qos else 0
        if qos == 3:
            raise Malformed
        if qos:
            # MQTT 3.1.1 cannot refuse a message, so a forbidden one is acknowledged too [3.3.5].
            self._reply(Kind.PUBACK if qos == 1 else Kind.PUBREC, number.to_bytes(2))
        if qos == 2:
            if number in session.unreleased:
                return
            session.unreleased.add(number)
        if not session.role.may_publish(topic):
            return
        retain = bool(header & 1) and session.role.is_trusted
        for target in self._router.publish(Message(topic, fields.rest(), min(qos, 1), retain)):
            # Only the scorer can slow a sender down; any other subscriber that lags must not delay a label.
            if _is_busy_scorer(target) and carries_samples(topic) and not self._held and not self._closed:
                self._held = True
                self._line.pause_reading()
                self._hold_for(target)

    def _hold_for(self, scorer: Session) -> None:
        if _is_busy_scorer(scorer):
            self._loop.call_later(0.01, self._hold_for, scorer)
        elif not self._closed:
            self._held = False
            self._line.resume_reading()

    def _subscribe(self, session: Session, fields: Fields) -> None:
        number, wanted = fields.take(2), []
        while fields:
            wanted.append((fields.text(), min(1, fields.number(1))))
        grants = [
            qos if self._router.subscribe(session, name, qos) else wire.REFUSED_SUBSCRIPTION for name, qos in wanted
        ]
        self._reply(Kind.SUBACK, number + bytes(grants))
        for (name, _), grant in zip(wanted, grants, strict=True):
            if grant != wire.REFUSED_SUBSCRIPTION and not self._closed:
                self._router.send_retained(session, name, grant)

    def _reply(self, kind: Kind, body: bytes = b"") -> None:
        if len(self._replies) > _MOST_UNREAD_REPLIES and not self._writable:
            raise Malformed
        self._replies.append(wire.packet(kind, body))
        self.wake()

    def _flush(self) -> None:
        self._flush_is_planned = False
        if self._closed or not self._writable or (session := self._session) is None:
            return
        packets, self._replies, size = self._replies, [], 0
        while session.unsent and len(session.unacknowledged) < _MOST_UNACKNOWLEDGED and size < _WRITE_BYTES:
            message = session.unsent.popleft()
            if message.qos:
                session.unacknowledged[self._next_number(session)] = message
            else:
                session.queued_bytes -= message.weight_bytes
            packets.append(wire.publish_packet(message, self._last_number))
            size += len(packets[-1])
        self._line.write(b"".join(packets))
        if size >= _WRITE_BYTES:
            self.wake()

    def _next_number(self, session: Session) -> int:
        while True:
            self._last_number = self._last_number % 0xFFFF + 1
            if self._last_number not in session.unacknowledged:
                return self._last_number


def _is_busy_scorer(session: Session) -> bool:
    return session.queued_bytes > _SCORER_BACKLOG_BYTES and session.role is Role.SCORER and session.client is not None


@cache  # Such a client reconnects and sends the same again, all night.
def _warn_once_of_size() -> None:
    log.warning("disconnected a client that sent over %d MB in one message", LARGEST_PACKET_BYTES >> 20)
