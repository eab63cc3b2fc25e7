"""MQTT's control packets, as far as our broker and client need them. Numbers in brackets are those of MQTT 5."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from streamsleep.transport.mqtt.codec.fields import (
    LONGEST_TOPIC,
    NO_PROPERTIES,
    FieldReader,
    Properties,
    Property,
    ProtocolViolation,
    Reason,
    encode_properties,
    encode_text,
    encode_variable_number,
)


class PacketType(IntEnum):
    """The upper four bits of a packet's first byte [2.1.2]."""

    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


class RetainHandling(IntEnum):
    """When a subscription brings the retained messages [3.8.3.1]."""

    ALWAYS = 0
    IF_NEW = 1
    NEVER = 2


_PROTOCOLS = {(b"MQIsdp", 3), (b"MQTT", 4), (b"MQTT", 5)}
_MQTT_3_VERDICTS = {Reason.WRONG_VERSION: 1, Reason.WRONG_IDENTIFIER: 2, Reason.NOT_AUTHORISED: 5}
_MOST_LEVELS = 32
_MOST_FILTERS_AT_ONCE = 2000


@dataclass(frozen=True, slots=True)
class ApplicationMessage:
    """A message on its way through the broker.

    `expires` is on the loop's clock. `identifiers` are those of the subscriptions that brought it.
    """

    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False
    properties: bytes = b""
    expires: float = math.inf
    identifiers: tuple[int, ...] = ()

    @property
    def weight_bytes(self) -> int:
        """Roughly the memory that it holds."""
        return len(self.topic) + len(self.payload) + len(self.properties) + 8 * len(self.identifiers) + 200

    @property
    def has_expired(self) -> bool:
        return self.expires < math.inf and self.expires < asyncio.get_running_loop().time()


@dataclass(frozen=True, slots=True)
class Will:
    """The message that a broker publishes for a client that vanishes."""

    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: Properties

    @property
    def delay_s(self) -> int:
        return self.properties.values.get(Property.WILL_DELAY, 0)

    def message(self) -> ApplicationMessage:
        return new_message(self.topic, self.payload, self.qos, self.retain, self.properties)


@dataclass(frozen=True, slots=True)
class ConnectRequest:
    """What a CONNECT packet asks for. `expiry_s` is how long the session is to outlast the connection."""

    version: int
    identifier: str
    clean_start: bool
    expiry_s: float
    keepalive_s: int
    will: Will | None
    password: bytes
    properties: Properties

    @property
    def is_mqtt_5(self) -> bool:
        return self.version == 5


@dataclass(frozen=True, slots=True)
class Subscription:
    """The options of one subscription [3.8.3.1]."""

    qos: int
    no_local: bool = False
    retain_as_published: bool = False
    retain_handling: int = RetainHandling.ALWAYS
    identifiers: tuple[int, ...] = ()  # One at most.


def new_message(topic: str, payload: bytes, qos: int, retain: bool, properties: Properties) -> ApplicationMessage:
    if properties is NO_PROPERTIES:
        return ApplicationMessage(topic, payload, min(qos, 1), retain)
    if Property.TOPIC_ALIAS in properties.values:
        raise ProtocolViolation(Reason.BAD_TOPIC_ALIAS)  # We offer none [3.2.2.3.8].
    expires = asyncio.get_running_loop().time() + properties.values.get(Property.MESSAGE_EXPIRY, math.inf)
    return ApplicationMessage(topic, payload, min(qos, 1), retain, properties.passed_on, expires)


def body_span(buffer: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends; None until its length has come [2.1.4]."""
    length, body, size = 0, start + 1, len(buffer)
    if body + 1 < size:  # Nearly every length has one or two digits.
        if (low := buffer[body]) < 0x80:
            return body + 1, body + 1 + low
        if (high := buffer[body + 1]) < 0x80:
            return body + 2, body + 2 + (low & 0x7F | high << 7)
    for shift in (0, 7, 14, 21):
        if body >= size:
            return None
        digit, body = buffer[body], body + 1
        if digit < 0x80:
            return body, body + (length | digit << shift)
        length |= (digit & 0x7F) << shift
    raise ProtocolViolation


def read_publish(header: int, buffer: bytearray, body: int, end: int) -> tuple[str, bytearray, bytes]:
    """The topic, packet number (empty at QoS 0) and payload in MQTT 3.1.1. Read in place, since a fleet gets many."""
    if body + 2 > end:
        raise ProtocolViolation
    number = body + 2 + (buffer[body] << 8 | buffer[body + 1])
    if (payload := number + 2 if header & 6 else number) > end:
        raise ProtocolViolation
    return buffer[body + 2 : number].decode("utf-8", "replace"), buffer[number:payload], bytes(buffer[payload:end])


def read_connect(fields: FieldReader) -> ConnectRequest | None:
    """None for another version of the protocol [3.1]."""
    if (protocol := (fields.blob(), fields.number(1))) not in _PROTOCOLS:
        return None
    is_mqtt_5, flags, keepalive_s = protocol[1] == 5, fields.number(1), fields.number()
    properties = fields.properties() if is_mqtt_5 else NO_PROPERTIES
    identifier, clean_start, will = fields.text(), bool(flags & 2), None
    if flags & 4:
        of_will = fields.properties() if is_mqtt_5 else NO_PROPERTIES
        if Property.TOPIC_ALIAS in of_will.values:
            raise ProtocolViolation
        will = Will(fields.topic(), fields.blob(), flags >> 3 & 3, bool(flags & 0x20), of_will)
    if flags & 0x80:
        fields.blob()  # The user's name means nothing here.
    password = fields.blob() if flags & 0x40 else b""
    expiry_s = properties.values.get(Property.SESSION_EXPIRY, 0 if is_mqtt_5 or clean_start else math.inf)
    return ConnectRequest(protocol[1], identifier, clean_start, expiry_s, keepalive_s, will, password, properties)


def read_subscriptions(fields: FieldReader, *, is_mqtt_5: bool) -> list[tuple[str, Subscription]]:
    """What follows the packet's number in SUBSCRIBE [3.8.3]."""
    identifier = fields.properties().values.get(Property.SUBSCRIPTION_IDENTIFIER) if is_mqtt_5 else None
    identifiers, wanted = (identifier,) if identifier else (), list[tuple[str, Subscription]]()
    while fields or not wanted:
        pattern, options = fields.text(), fields.number(1)
        if options & 3 == 3 or options >> 4 > RetainHandling.NEVER or (options > 2 and not is_mqtt_5):
            raise ProtocolViolation
        if len(wanted) == _MOST_FILTERS_AT_ONCE:
            raise ProtocolViolation(Reason.OVER_QUOTA)
        qos = min(1, options & 3)
        wanted.append((pattern, Subscription(qos, bool(options & 4), bool(options & 8), options >> 4, identifiers)))
    return wanted


def is_filter(text: str) -> bool:
    """Wildcards fill a whole level, and `#` the last [4.7.1]."""
    levels = text.removesuffix("/#").split("/")
    plain = all(level == "+" or ("+" not in level and "#" not in level) for level in levels)
    return text == "#" or (0 < len(text) <= LONGEST_TOPIC and len(levels) <= _MOST_LEVELS and plain)


def packet(kind: PacketType, body: bytes = b"", flags: int = 0) -> bytes:
    return bytes([kind << 4 | flags]) + encode_variable_number(len(body)) + body


def connect_packet(
    identifier: str,
    *,
    clean_session: bool,
    keepalive_s: int,
    will: tuple[str, bytes] | None,
    username: str | None,
    password: str | None,
) -> bytes:
    """In MQTT 3.1.1, like the client's other packets. The will is retained, at QoS 1 [3.1.2]."""
    flags, payload = clean_session << 1, encode_text(identifier)
    if will is not None:
        flags, payload = flags | 0x2C, payload + encode_text(will[0]) + len(will[1]).to_bytes(2) + will[1]
    if username is not None:
        flags, payload = flags | 0x80, payload + encode_text(username)
        if password is not None:
            flags, payload = flags | 0x40, payload + encode_text(password)
    return packet(PacketType.CONNECT, encode_text("MQTT") + bytes([4, flags]) + keepalive_s.to_bytes(2) + payload)


def subscribe_packet(number: int, patterns: Sequence[str], qos: int) -> bytes:
    filters = b"".join(encode_text(pattern) + bytes([qos]) for pattern in patterns)
    return packet(PacketType.SUBSCRIBE, number.to_bytes(2) + filters, 2)


def unsubscribe_packet(number: int, pattern: str) -> bytes:
    return packet(PacketType.UNSUBSCRIBE, number.to_bytes(2) + encode_text(pattern), 2)


def client_publish_packet(topic: str, payload: bytes, number: int, retain: bool) -> bytes:
    """At QoS 1."""
    name = topic.encode()
    length = encode_variable_number(4 + len(name) + len(payload))
    return b"".join([b"\x33" if retain else b"\x32", length, len(name).to_bytes(2), name, number.to_bytes(2), payload])


def refusing_connack(reason: Reason, *, is_mqtt_5: bool) -> bytes:
    return packet(PacketType.CONNACK, bytes([0, reason, 0] if is_mqtt_5 else [0, _MQTT_3_VERDICTS[reason]]))


def accepting_connack(request: ConnectRequest, identifier: str, *, resumed: bool, largest_packet_bytes: int) -> bytes:
    body = bytes([resumed and request.version > 3, Reason.SUCCESS])  # MQTT 3.1 has no flag for a present session.
    if request.is_mqtt_5:
        body += encode_properties(
            bytes([Property.SHARED_SUBSCRIPTIONS, 0, Property.LARGEST_PACKET]) + largest_packet_bytes.to_bytes(4),
            b"" if request.identifier else bytes([Property.ASSIGNED_IDENTIFIER]) + encode_text(identifier),
        )
    return packet(PacketType.CONNACK, body)


def publish_packet(message: ApplicationMessage, number: int, *, again: bool = False, is_mqtt_5: bool = False) -> bytes:
    parts = [encode_text(message.topic), number.to_bytes(2) if message.qos else b""]
    if is_mqtt_5:
        ours = [bytes([Property.SUBSCRIPTION_IDENTIFIER]) + encode_variable_number(n) for n in message.identifiers]
        if message.expires < math.inf:
            left_s = min(max(0, math.ceil(message.expires - asyncio.get_running_loop().time())), 0xFFFF_FFFF)
            ours.append(bytes([Property.MESSAGE_EXPIRY]) + left_s.to_bytes(4))
        parts.append(encode_properties(message.properties, *ours))
    return packet(
        PacketType.PUBLISH, b"".join([*parts, message.payload]), again << 3 | message.qos << 1 | message.retain
    )
