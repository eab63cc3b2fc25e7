"""One client's conversation with the broker, over TCP or a WebSocket."""

import asyncio
import logging
import uuid
from collections.abc import Callable
from functools import cache
from typing import Protocol

from streamsleep.messages.packet import LARGEST_BYTES
from streamsleep.transport.mqtt.broker import wire
from streamsleep.transport.mqtt.broker.access import Role, carries_samples
from streamsleep.transport.mqtt.broker.fields import NO_PROPERTIES, Fields, Properties, Property, Reason, Violation
from streamsleep.transport.mqtt.broker.outflow import Outflow
from streamsleep.transport.mqtt.broker.router import Router, Session
from streamsleep.transport.mqtt.broker.wire import Kind, RetainHandling

log = logging.getLogger(__name__)

LARGEST_PACKET_BYTES = 2 * LARGEST_BYTES
LARGEST_VIEWER_PACKET_BYTES = 64 << 10  # Also the limit before a client is let in.
_HELLO_WITHIN_S = 10.0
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
        self._outflow: Outflow
        self._will: wire.Will | None = None
        self._is_mqtt_5 = False
        self._inbox = bytearray()
        self._replies: list[bytes] = []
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
        except Violation as violation:
            self.drop(violation.reason)
        del inbox[:start]

    def set_writable(self, writable: bool) -> None:
        self._writable = writable
        self.wake()

    def wake(self) -> None:
        if not self._flush_is_planned:
            self._flush_is_planned = True
            self._loop.call_soon(self._flush)

    def drop(self, reason: Reason | None = None) -> None:
        """A client that speaks MQTT 5 is told the `reason`."""
        if self._closed:
            return
        self._closed = True
        self._watch.cancel()
        if reason is not None and self._is_mqtt_5 and self._session is not None:
            self._replies.append(wire.packet(Kind.DISCONNECT, bytes([reason, 0])))
        if self._writable:
            self._line.write(b"".join(self._replies))
            self._line.close()
        else:
            self._line.abort()
        if self._session is not None:
            self._router.detach(self._session, self._will)

    @property
    def _largest_packet_bytes(self) -> int:
        may_send_samples = self._session is not None and self._session.role is not Role.VIEWER
        return LARGEST_PACKET_BYTES if may_send_samples else LARGEST_VIEWER_PACKET_BYTES

    def _check_header(self, kind: int, length: int) -> None:
        if (kind == Kind.CONNECT) != (self._session is None):
            raise Violation(Reason.PROTOCOL_ERROR)
        if length > LARGEST_VIEWER_PACKET_BYTES and length > self._largest_packet_bytes:
            if self._largest_packet_bytes == LARGEST_PACKET_BYTES:
                _warn_once_of_size()
            raise Violation(Reason.TOO_LARGE)

    def _handle(self, header: int, fields: Fields) -> None:
        if (session := self._session) is None:
            self._greet(wire.read_hello(fields))
            return
        match header >> 4:
            case Kind.PUBLISH:
                self._take(session, header, fields)
            case Kind.PUBACK:
                self._outflow.acknowledge(fields.number())
                if self._outflow.can_send:
                    self.wake()
            case Kind.PUBREL:
                session.unreleased.discard(number := fields.number())
                self._reply(Kind.PUBCOMP, number.to_bytes(2))
            case Kind.SUBSCRIBE:
                self._subscribe(session, fields)
            case Kind.UNSUBSCRIBE:
                self._unsubscribe(session, fields)
            case Kind.PINGREQ:
                self._reply(Kind.PINGRESP)
            case Kind.DISCONNECT:
                self._take_leave(session, fields)
            case _:
                raise Violation(Reason.PROTOCOL_ERROR)

    def _properties(self, fields: Fields) -> Properties:
        return fields.properties() if self._is_mqtt_5 else NO_PROPERTIES

    def _greet(self, hello: wire.Hello | None) -> None:
        if hello is None:
            return self._refuse(Reason.WRONG_VERSION)
        self._is_mqtt_5 = hello.is_mqtt_5
        if Property.AUTHENTICATION_METHOD in hello.properties.values:
            return self._refuse(Reason.WRONG_AUTHENTICATION_METHOD)
        if (role := self._admit(hello.password)) is None:
            return self._refuse(Reason.NOT_AUTHORISED)
        if not (hello.identifier or hello.fresh or hello.is_mqtt_5):
            return self._refuse(Reason.WRONG_IDENTIFIER)
        identifier = hello.identifier or uuid.uuid4().hex
        session, resumed = self._router.attach(self, role, identifier, fresh=hello.fresh)
        session.expiry_s = hello.expiry_s
        self._session, self._outflow = session, Outflow(session, hello)
        self._will = hello.will if role.is_trusted else None
        self._replies.append(
            wire.welcome(hello, identifier, resumed=resumed, largest_packet_bytes=self._largest_packet_bytes)
        )
        self.wake()
        self._watch.cancel()
        if hello.keepalive_s:
            self._check_pulse(1.5 * hello.keepalive_s)

    def _refuse(self, reason: Reason) -> None:
        self._replies.append(wire.refusal(reason, is_mqtt_5=self._is_mqtt_5))
        self.drop()

    def _take_leave(self, session: Session, fields: Fields) -> None:
        reason = fields.number(1) if self._is_mqtt_5 and fields else Reason.SUCCESS
        if fields and session.expiry_s:
            session.expiry_s = self._properties(fields).values.get(Property.SESSION_EXPIRY, session.expiry_s)
        if reason == Reason.SUCCESS:
            self._will = None
        self.drop()

    def _check_pulse(self, patience_s: float, silent_looks: int = 0) -> None:
        # Counted in looks, not by the clock: a stall of our own is no silence of the client's.
        silent_looks = 0 if self._heard or self._held else silent_looks + 1
        self._heard = False
        if silent_looks == 6:
            self.drop(Reason.SILENT)
        else:
            self._watch = self._loop.call_later(patience_s / 6, self._check_pulse, patience_s, silent_looks)

    def _take(self, session: Session, header: int, fields: Fields) -> None:
        qos, topic = header >> 1 & 3, fields.topic()
        number = fields.number() if qos else 0
        if qos == 3 or (qos and not number):
            raise Violation
        properties, allowed = self._properties(fields), session.role.may_publish(topic)
        message = wire.new_message(topic, fields.rest(), qos, bool(header & 1) and session.role.is_trusted, properties)
        if qos:
            # Before version 5, MQTT cannot refuse a message, so a forbidden one is acknowledged too.
            refusal = bytes([Reason.NOT_AUTHORISED]) if self._is_mqtt_5 and not allowed else b""
            self._reply(Kind.PUBACK if qos == 1 else Kind.PUBREC, number.to_bytes(2) + refusal)
        if not allowed or (qos == 2 and number in session.unreleased):
            return
        if qos == 2:
            session.unreleased.add(number)
        for target in self._router.publish(message, session):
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
        number, grants, to_catch_up = fields.take(2), [], {}
        for pattern, subscription in wire.read_subscriptions(fields, is_mqtt_5=self._is_mqtt_5):
            handling, is_new = subscription.retain_handling, pattern not in session.filters
            if self._is_mqtt_5 and pattern.startswith("$share/"):
                grants.append(int(Reason.NO_SHARED_SUBSCRIPTIONS))
            elif refusal := self._router.subscribe(session, pattern, subscription):
                grants.append(refusal if self._is_mqtt_5 else Reason.FAILURE)
            else:
                grants.append(subscription.qos)
                if handling == RetainHandling.ALWAYS or (handling == RetainHandling.IF_NEW and is_new):
                    to_catch_up[pattern] = subscription
        self._reply(Kind.SUBACK, number + b"\0" * self._is_mqtt_5 + bytes(grants))
        for pattern, subscription in to_catch_up.items():
            if not self._closed:
                self._router.send_retained(session, pattern, subscription)

    def _unsubscribe(self, session: Session, fields: Fields) -> None:
        number, _, reasons = fields.take(2), self._properties(fields), bytearray()
        while fields or not reasons:
            pattern = fields.text()
            reasons.append(Reason.SUCCESS if pattern in session.filters else Reason.NO_SUCH_SUBSCRIPTION)
            self._router.unsubscribe(session, pattern)
        self._reply(Kind.UNSUBACK, number + b"\0" + reasons if self._is_mqtt_5 else number)

    def _reply(self, kind: Kind, body: bytes = b"") -> None:
        if len(self._replies) > _MOST_UNREAD_REPLIES and not self._writable:
            raise Violation(Reason.OVER_QUOTA)
        self._replies.append(wire.packet(kind, body))
        self.wake()

    def _flush(self) -> None:
        self._flush_is_planned = False
        if self._closed or not self._writable or self._session is None:
            return
        packets, self._replies, size = self._replies, [], 0
        while self._outflow.can_send and size < _WRITE_BYTES:
            packets.append(self._outflow.next_packet())
            size += len(packets[-1])
        self._line.write(b"".join(packets))
        if size >= _WRITE_BYTES:
            self.wake()


def _is_busy_scorer(session: Session) -> bool:
    return session.queued_bytes > _SCORER_BACKLOG_BYTES and session.role is Role.SCORER and session.client is not None


@cache  # Such a client reconnects and sends the same again, all night.
def _warn_once_of_size() -> None:
    log.warning("disconnected a client that sent over %d MB in one message", LARGEST_PACKET_BYTES >> 20)
