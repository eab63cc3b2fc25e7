"""One client's conversation with the broker, over TCP or a WebSocket."""

import asyncio
import logging
import uuid
from collections.abc import Callable
from functools import cache
from typing import Protocol

from streamsleep.messages.packet import LARGEST_BYTES
from streamsleep.transport.mqtt.broker.access import Role, carries_samples
from streamsleep.transport.mqtt.broker.router import Router, Session
from streamsleep.transport.mqtt.broker.send_window import SendWindow
from streamsleep.transport.mqtt.codec import packets
from streamsleep.transport.mqtt.codec.fields import (
    NO_PROPERTIES,
    FieldReader,
    Properties,
    Property,
    ProtocolViolation,
    Reason,
)
from streamsleep.transport.mqtt.codec.packets import PacketType, RetainHandling

log = logging.getLogger(__name__)

LARGEST_PACKET_BYTES = 2 * LARGEST_BYTES
LARGEST_VIEWER_PACKET_BYTES = 64 << 10  # Also the limit before a client is let in.
_CONNECT_WITHIN_S = 10.0
_MOST_UNREAD_REPLIES = 100_000
_WRITE_BYTES = 256 << 10


class Transport(Protocol):
    """What a ClientHandler needs of an asyncio transport."""

    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...
    def abort(self) -> None: ...
    def pause_reading(self) -> None: ...
    def resume_reading(self) -> None: ...


class ClientHandler:
    """The broker's side of one connection.

    `admit` gives the role that a password has, or None. The transport's owner calls `feed`, `set_writable` and `drop`.
    """

    def __init__(self, router: Router, transport: Transport, admit: Callable[[bytes], Role | None]) -> None:
        self._router, self._transport, self._admit = router, transport, admit
        self._loop = asyncio.get_running_loop()
        self._session: Session | None = None
        self._window: SendWindow
        self._will: packets.Will | None = None
        self._is_mqtt_5 = False
        self._inbox = bytearray()
        self._replies: list[bytes] = []
        self._writable, self._flush_is_planned, self._held, self._closed = True, False, False, False
        self._heard = True
        self._timer = self._loop.call_later(_CONNECT_WITHIN_S, self.drop)

    def feed(self, data: bytes) -> None:
        inbox, start, self._heard = self._inbox, 0, True
        inbox += data
        try:
            while not self._closed and (span := packets.body_span(inbox, start)) is not None:
                self._check_header(inbox[start] >> 4, span[1] - span[0])
                if span[1] > len(inbox):
                    break
                self._handle(inbox[start], FieldReader(bytes(inbox[span[0] : span[1]])))
                start = span[1]
        except ProtocolViolation as violation:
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
        self._timer.cancel()
        if reason is not None and self._is_mqtt_5 and self._session is not None:
            self._replies.append(packets.packet(PacketType.DISCONNECT, bytes([reason, 0])))
        if self._writable:
            self._transport.write(b"".join(self._replies))
            self._transport.close()
        else:
            self._transport.abort()
        if self._session is not None:
            self._router.detach(self._session, self._will)

    @property
    def _largest_packet_bytes(self) -> int:
        may_send_samples = self._session is not None and self._session.role.kind != Role.VIEWER.kind
        return LARGEST_PACKET_BYTES if may_send_samples else LARGEST_VIEWER_PACKET_BYTES

    def _check_header(self, kind: int, length: int) -> None:
        if (kind == PacketType.CONNECT) != (self._session is None):
            raise ProtocolViolation(Reason.PROTOCOL_ERROR)
        if length > LARGEST_VIEWER_PACKET_BYTES and length > self._largest_packet_bytes:
            if self._largest_packet_bytes == LARGEST_PACKET_BYTES:
                _warn_once_of_size()
            raise ProtocolViolation(Reason.TOO_LARGE)

    def _handle(self, header: int, fields: FieldReader) -> None:
        if (session := self._session) is None:
            self._connect(packets.read_connect(fields))
            return
        match header >> 4:
            case PacketType.PUBLISH:
                self._publish(session, header, fields)
            case PacketType.PUBACK:
                self._window.acknowledge(fields.number())
                self._router.note_progress(session)
                if self._window.can_send:
                    self.wake()
            case PacketType.PUBREL:
                session.unreleased.discard(number := fields.number())
                self._reply(PacketType.PUBCOMP, number.to_bytes(2))
            case PacketType.SUBSCRIBE:
                self._subscribe(session, fields)
            case PacketType.UNSUBSCRIBE:
                self._unsubscribe(session, fields)
            case PacketType.PINGREQ:
                self._reply(PacketType.PINGRESP)
            case PacketType.DISCONNECT:
                self._disconnect(session, fields)
            case _:
                raise ProtocolViolation(Reason.PROTOCOL_ERROR)

    def _properties(self, fields: FieldReader) -> Properties:
        return fields.properties() if self._is_mqtt_5 else NO_PROPERTIES

    def _connect(self, request: packets.ConnectRequest | None) -> None:
        if request is None:
            return self._refuse(Reason.WRONG_VERSION)
        self._is_mqtt_5 = request.is_mqtt_5
        if Property.AUTHENTICATION_METHOD in request.properties.values:
            return self._refuse(Reason.WRONG_AUTHENTICATION_METHOD)
        if (role := self._admit(request.password)) is None:
            return self._refuse(Reason.NOT_AUTHORISED)
        if not (request.identifier or request.clean_start or request.is_mqtt_5):
            return self._refuse(Reason.WRONG_IDENTIFIER)
        identifier = request.identifier or uuid.uuid4().hex
        session, resumed = self._router.attach(self, role, identifier, clean_start=request.clean_start)
        session.expiry_s = request.expiry_s
        self._session, self._window = session, SendWindow(session, request)
        self._will = request.will if role.is_trusted else None
        self._replies.append(
            packets.accepting_connack(
                request, identifier, resumed=resumed, largest_packet_bytes=self._largest_packet_bytes
            )
        )
        self.wake()
        self._timer.cancel()
        if request.keepalive_s:
            self._check_keepalive(1.5 * request.keepalive_s)

    def _refuse(self, reason: Reason) -> None:
        self._replies.append(packets.refusing_connack(reason, is_mqtt_5=self._is_mqtt_5))
        self.drop()

    def _disconnect(self, session: Session, fields: FieldReader) -> None:
        reason = fields.number(1) if self._is_mqtt_5 and fields else Reason.SUCCESS
        if fields and session.expiry_s:
            session.expiry_s = self._properties(fields).values.get(Property.SESSION_EXPIRY, session.expiry_s)
        if reason == Reason.SUCCESS:
            self._will = None
        self.drop()

    def _check_keepalive(self, patience_s: float, silent_looks: int = 0) -> None:
        # Counted in looks, not by the clock: a stall of our own is no silence of the client's.
        silent_looks = 0 if self._heard or self._held else silent_looks + 1
        self._heard = False
        if silent_looks == 6:
            self.drop(Reason.SILENT)
        else:
            self._timer = self._loop.call_later(patience_s / 6, self._check_keepalive, patience_s, silent_looks)

    def _publish(self, session: Session, header: int, fields: FieldReader) -> None:
        qos, topic = header >> 1 & 3, fields.topic()
        number = fields.number() if qos else 0
        if qos == 3 or (qos and not number):
            raise ProtocolViolation
        properties, allowed = self._properties(fields), session.role.may_publish(topic)
        message = packets.new_message(
            topic, fields.rest(), qos, bool(header & 1) and session.role.is_trusted, properties
        )
        if qos:
            # Before version 5, MQTT cannot refuse a message, so a forbidden one is acknowledged too.
            refusal = bytes([Reason.NOT_AUTHORISED]) if self._is_mqtt_5 and not allowed else b""
            self._reply(PacketType.PUBACK if qos == 1 else PacketType.PUBREC, number.to_bytes(2) + refusal)
        if not allowed or (qos == 2 and number in session.unreleased):
            return
        if qos == 2:
            session.unreleased.add(number)
        for target in self._router.publish(message, session):
            # Only the scorer can slow a sender down; any other subscriber that lags must not delay a label.
            if target.is_busy_scorer and carries_samples(topic) and not self._held and not self._closed:
                self._held = True
                self._transport.pause_reading()
                target.paused_senders.append(self._resume_reading)

    def _resume_reading(self) -> None:
        if not self._closed:
            self._held = False
            self._transport.resume_reading()

    def _subscribe(self, session: Session, fields: FieldReader) -> None:
        number, grants, to_catch_up = fields.take(2), list[int](), {}
        for pattern, subscription in packets.read_subscriptions(fields, is_mqtt_5=self._is_mqtt_5):
            handling, is_new = subscription.retain_handling, pattern not in session.filters
            if refusal := self._router.subscribe(session, pattern, subscription):
                grants.append(refusal if self._is_mqtt_5 else Reason.FAILURE)
            else:
                grants.append(subscription.qos)
                if handling == RetainHandling.ALWAYS or (handling == RetainHandling.IF_NEW and is_new):
                    to_catch_up[pattern] = subscription
        self._reply(PacketType.SUBACK, number + b"\0" * self._is_mqtt_5 + bytes(grants))
        for pattern, subscription in to_catch_up.items():
            if not self._closed:
                self._router.send_retained(session, pattern, subscription)

    def _unsubscribe(self, session: Session, fields: FieldReader) -> None:
        number, _, reasons = fields.take(2), self._properties(fields), bytearray()
        while fields or not reasons:
            pattern = fields.text()
            reasons.append(Reason.SUCCESS if pattern in session.filters else Reason.NO_SUCH_SUBSCRIPTION)
            self._router.unsubscribe(session, pattern)
        self._reply(PacketType.UNSUBACK, number + b"\0" + reasons if self._is_mqtt_5 else number)

    def _reply(self, kind: PacketType, body: bytes = b"") -> None:
        if len(self._replies) > _MOST_UNREAD_REPLIES and not self._writable:
            raise ProtocolViolation(Reason.OVER_QUOTA)
        self._replies.append(packets.packet(kind, body))
        self.wake()

    def _flush(self) -> None:
        self._flush_is_planned = False
        if self._closed or not self._writable or self._session is None:
            return
        encoded, self._replies, size = self._replies, [], 0
        while self._window.can_send and size < _WRITE_BYTES:
            encoded.append(self._window.next_packet())
            size += len(encoded[-1])
        self._transport.write(b"".join(encoded))
        if size:
            self._router.note_progress(self._session)
        if size >= _WRITE_BYTES:
            self.wake()


@cache  # Such a client reconnects and sends the same again, all night.
def _warn_once_of_size() -> None:
    log.warning("disconnected a client that sent over %d MB in one message", LARGEST_PACKET_BYTES >> 20)
