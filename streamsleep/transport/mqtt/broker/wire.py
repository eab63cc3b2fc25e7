"""MQTT's control packets, as far as a broker reads and writes them. Numbers in brackets are those of MQTT 5."""

import math
import time
from dataclasses import dataclass
from enum import IntEnum

from streamsleep.transport.mqtt.broker.fields import (
    LONGEST_TOPIC,
    NO_PROPERTIES,
    Fields,
    Properties,
    Property,
    Reason,
    Violation,
    encode_properties,
    encode_text,
    encode_variable_number,
)


class Kind(IntEnum):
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
    ALWAYS = 0
    IF_NEW = 1
    NEVER = 2


_PROTOCOLS = {(b"MQIsdp", 3), (b"MQTT", 4), (b"MQTT", 5)}
_MQTT_3_VERDICTS = {Reason.WRONG_VERSION: 1, Reason.WRONG_IDENTIFIER: 2, Reason.NOT_AUTHORISED: 5}
_MOST_LEVELS = 32
_MOST_FILTERS_AT_ONCE = 2000


@dataclass(frozen=True, slots=True)
class Message:
    """`expires` is on the monotonic clock. `identifiers` are those of the subscriptions that brought it."""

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
        return self.expires < math.inf and self.expires < time.monotonic()


@dataclass(frozen=True, slots=True)
class Will:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: Properties

    @property
    def delay_s(self) -> int:
        return self.properties.values.get(Property.WILL_DELAY, 0)

    def message(self) -> Message:
        return new_message(self.topic, self.payload, self.qos, self.retain, self.properties)


@dataclass(frozen=True, slots=True)
class Hello:
    """`fresh` asks for a new session, and `expiry_s` is how long the session is to outlast the connection."""

    is_mqtt_5: bool
    identifier: str
    fresh: bool
    expiry_s: float
    keepalive_s: int
    will: Will | None
    password: bytes
    properties: Properties


@dataclass(frozen=True, slots=True)
class Subscription:
    qos: int
    no_local: bool = False
    retain_as_published: bool = False
    retain_handling: int = RetainHandling.ALWAYS
    identifiers: tuple[int, ...] = ()  # One at most.


def new_message(topic: str, payload: bytes, qos: int, retain: bool, properties: Properties) -> Message:
    if properties is NO_PROPERTIES:
        return Message(topic, payload, min(qos, 1), retain)
    if Property.TOPIC_ALIAS in properties.values:
        raise Violation(Reason.BAD_TOPIC_ALIAS)  # We offer none [3.2.2.3.8].
    expires = time.monotonic() + properties.values.get(Property.MESSAGE_EXPIRY, math.inf)
    return Message(topic, payload, min(qos, 1), retain, properties.passed_on, expires)


def body_span(buffer: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends; None until its length has come [2.1.4]."""
    length = 0
    for place, digit in enumerate(buffer[start + 1 : start + 5]):
        length |= (digit & 0x7F) << 7 * place
        if digit < 0x80:
            return start + place + 2, start + place + 2 + length
        if place == 3:
            raise Violation
    return None


def read_hello(fields: Fields) -> Hello | None:
    """None for another version of the protocol [3.1]."""
    if (protocol := (fields.blob(), fields.number(1))) not in _PROTOCOLS:
        return None
    is_mqtt_5, flags, keepalive_s = protocol[1] == 5, fields.number(1), fields.number()
    properties = fields.properties() if is_mqtt_5 else NO_PROPERTIES
    identifier, fresh, will = fields.text(), bool(flags & 2), None
    if flags & 4:
        of_will = fields.properties() if is_mqtt_5 else NO_PROPERTIES
        if Property.TOPIC_ALIAS in of_will.values:
            raise Violation
        will = Will(fields.topic(), fields.blob(), flags >> 3 & 3, bool(flags & 0x20), of_will)
    if flags & 0x80:
        fields.blob()  # The user's name means nothing here.
    password = fields.blob() if flags & 0x40 else b""
    expiry_s = properties.values.get(Property.SESSION_EXPIRY, 0 if is_mqtt_5 or fresh else math.inf)
    return Hello(is_mqtt_5, identifier, fresh, expiry_s, keepalive_s, will, password, properties)


def read_subscriptions(fields: Fields, *, is_mqtt_5: bool) -> list[tuple[str, Subscription]]:
    """What follows the packet's number in SUBSCRIBE [3.8.3]."""
    identifier = fields.properties().values.get(Property.SUBSCRIPTION_IDENTIFIER) if is_mqtt_5 else None
    identifiers, wanted = (identifier,) if identifier else (), list[tuple[str, Subscription]]()
    while fields or not wanted:
        pattern, options = fields.text(), fields.number(1)
        if options & 3 == 3 or options >> 4 > RetainHandling.NEVER or (options > 2 and not is_mqtt_5):
            raise Violation
        if len(wanted) == _MOST_FILTERS_AT_ONCE:
            raise Violation(Reason.OVER_QUOTA)
        qos = min(1, options & 3)
        wanted.append((pattern, Subscription(qos, bool(options & 4), bool(options & 8), options >> 4, identifiers)))
    return wanted


def is_filter(text: str) -> bool:
    """Wildcards fill a whole level, and `#` the last [4.7.1]."""
    levels = text.removesuffix("/#").split("/")
    plain = all(level == "+" or ("+" not in level and "#" not in level) for level in levels)
    return text == "#" or (0 < len(text) <= LONGEST_TOPIC and len(levels) <= _MOST_LEVELS and plain)


def packet(kind: Kind, body: bytes = b"", flags: int = 0) -> bytes:
    return bytes([kind << 4 | flags]) + encode_variable_number(len(body)) + body


def refusal(reason: Reason, *, is_mqtt_5: bool) -> bytes:
    return packet(Kind.CONNACK, bytes([0, reason, 0] if is_mqtt_5 else [0, _MQTT_3_VERDICTS[reason]]))


def welcome(hello: Hello, identifier: str, *, resumed: bool, largest_packet_bytes: int) -> bytes:
    body = bytes([resumed, Reason.SUCCESS])
    if hello.is_mqtt_5:
        body += encode_properties(
            bytes([Property.SHARED_SUBSCRIPTIONS, 0, Property.LARGEST_PACKET]) + largest_packet_bytes.to_bytes(4),
            b"" if hello.identifier else bytes([Property.ASSIGNED_IDENTIFIER]) + encode_text(identifier),
        )
    return packet(Kind.CONNACK, body)


def publish_packet(message: Message, number: int, *, again: bool = False, is_mqtt_5: bool = False) -> bytes:
    parts = [encode_text(message.topic), number.to_bytes(2) if message.qos else b""]
    if is_mqtt_5:
        ours = [bytes([Property.SUBSCRIPTION_IDENTIFIER]) + encode_variable_number(n) for n in message.identifiers]
        if message.expires < math.inf:
            left_s = min(max(0, math.ceil(message.expires - time.monotonic())), 0xFFFF_FFFF)
            ours.append(bytes([Property.MESSAGE_EXPIRY]) + left_s.to_bytes(4))
        parts.append(encode_properties(message.properties, *ours))
    return packet(Kind.PUBLISH, b"".join([*parts, message.payload]), again << 3 | message.qos << 1 | message.retain)
