"""MQTT 3.1.1 control packets, as far as a broker reads and writes them. Numbers in brackets are the standard's."""

from dataclasses import dataclass
from enum import IntEnum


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


class Verdict(IntEnum):
    ACCEPTED = 0
    WRONG_VERSION = 1
    WRONG_IDENTIFIER = 2
    NOT_AUTHORISED = 5


REFUSED_SUBSCRIPTION = 0x80
_PROTOCOLS = {(b"MQTT", 4), (b"MQIsdp", 3)}
_MOST_LEVELS = 32
_LONGEST_TOPIC = 2048


class Malformed(Exception):
    """The client broke the protocol, and is to be disconnected."""


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False

    @property
    def weight_bytes(self) -> int:
        """Roughly the memory that it holds."""
        return len(self.topic) + len(self.payload) + 200


@dataclass(frozen=True, slots=True)
class Hello:
    identifier: str
    clean: bool
    keepalive_s: int
    will: Message | None
    password: bytes


class Fields:
    """Reads a packet's body from the front."""

    def __init__(self, body: bytes) -> None:
        self._body, self._position = body, 0

    def __bool__(self) -> bool:
        return self._position < len(self._body)

    def take(self, count: int) -> bytes:
        self._position += count
        if self._position > len(self._body):
            raise Malformed
        return self._body[self._position - count : self._position]

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def blob(self) -> bytes:
        return self.take(self.number())

    def text(self) -> str:
        try:
            text = self.blob().decode()
        except UnicodeDecodeError:
            raise Malformed from None
        if "\0" in text:
            raise Malformed
        return text

    def topic(self) -> str:
        name = self.text()
        if not 0 < len(name) <= _LONGEST_TOPIC or "+" in name or "#" in name:
            raise Malformed
        return name

    def rest(self) -> bytes:
        return self.take(len(self._body) - self._position)


def body_span(buffer: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends; None until its length has come [2.2.3]."""
    length = 0
    for place, digit in enumerate(buffer[start + 1 : start + 5]):
        length |= (digit & 0x7F) << 7 * place
        if digit < 0x80:
            return start + place + 2, start + place + 2 + length
        if place == 3:
            raise Malformed
    return None


def read_hello(fields: Fields) -> Hello | None:
    """None for another version of the protocol [3.1]."""
    if (fields.blob(), fields.number(1)) not in _PROTOCOLS:
        return None
    flags, keepalive_s, identifier = fields.number(1), fields.number(), fields.text()
    will = Message(fields.topic(), fields.blob(), min(1, flags >> 3 & 3), bool(flags & 0x20)) if flags & 4 else None
    if flags & 0x80:
        fields.blob()  # The user's name means nothing here.
    return Hello(identifier, bool(flags & 2), keepalive_s, will, fields.blob() if flags & 0x40 else b"")


def is_filter(text: str) -> bool:
    """Wildcards fill a whole level, and `#` the last [4.7.1]."""
    levels = text.removesuffix("/#").split("/")
    plain = all(level == "+" or ("+" not in level and "#" not in level) for level in levels)
    return text == "#" or (0 < len(text) <= _LONGEST_TOPIC and len(levels) <= _MOST_LEVELS and plain)


def packet(kind: Kind, body: bytes = b"", flags: int = 0) -> bytes:
    header, length = bytearray([kind << 4 | flags]), len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def publish_packet(message: Message, number: int, *, again: bool = False) -> bytes:
    name = message.topic.encode()
    body = b"".join([len(name).to_bytes(2), name, number.to_bytes(2) if message.qos else b"", message.payload])
    return packet(Kind.PUBLISH, body, again << 3 | message.qos << 1 | message.retain)
