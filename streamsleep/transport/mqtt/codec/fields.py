"""MQTT's data types and MQTT 5's properties. Numbers in brackets are those of the MQTT 5 standard."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

LONGEST_TOPIC = 2048
_MOST_PROPERTIES = 256


class Reason(IntEnum):
    """MQTT 5's reason codes [2.4]."""

    SUCCESS = 0x00
    LEAVING_WITH_WILL = 0x04
    NO_SUCH_SUBSCRIPTION = 0x11
    FAILURE = 0x80
    MALFORMED = 0x81
    PROTOCOL_ERROR = 0x82
    WRONG_VERSION = 0x84
    WRONG_IDENTIFIER = 0x85
    NOT_AUTHORISED = 0x87
    WRONG_AUTHENTICATION_METHOD = 0x8C
    SILENT = 0x8D
    TAKEN_OVER = 0x8E
    BAD_FILTER = 0x8F
    BAD_TOPIC_ALIAS = 0x94
    TOO_LARGE = 0x95
    OVER_QUOTA = 0x97
    NO_SHARED_SUBSCRIPTIONS = 0x9E


class ProtocolViolation(Exception):
    """A peer's breach of the protocol or of a limit, which ends the connection."""

    def __init__(self, reason: Reason = Reason.MALFORMED) -> None:
        self.reason = reason


class Property(IntEnum):
    """The identifiers of MQTT 5's properties [2.2.2.2]."""

    PAYLOAD_FORMAT = 0x01
    MESSAGE_EXPIRY = 0x02
    CONTENT_TYPE = 0x03
    RESPONSE_TOPIC = 0x08
    CORRELATION_DATA = 0x09
    SUBSCRIPTION_IDENTIFIER = 0x0B
    SESSION_EXPIRY = 0x11
    ASSIGNED_IDENTIFIER = 0x12
    AUTHENTICATION_METHOD = 0x15
    AUTHENTICATION_DATA = 0x16
    REQUEST_PROBLEM_INFORMATION = 0x17
    WILL_DELAY = 0x18
    REQUEST_RESPONSE_INFORMATION = 0x19
    SERVER_REFERENCE = 0x1C
    REASON_STRING = 0x1F
    RECEIVE_MAXIMUM = 0x21
    TOPIC_ALIAS_MAXIMUM = 0x22
    TOPIC_ALIAS = 0x23
    USER = 0x26
    LARGEST_PACKET = 0x27
    SHARED_SUBSCRIPTIONS = 0x2A


@dataclass(frozen=True, slots=True)
class Properties:
    """A packet's properties. `passed_on` holds, still encoded, those that travel on with a message."""

    values: dict[int, Any] = field(default_factory=dict)
    passed_on: bytes = b""


NO_PROPERTIES = Properties()


class FieldReader:
    """A reader that takes the fields of a packet's body from the front."""

    def __init__(self, body: bytes) -> None:
        self._body, self._position = body, 0

    def __bool__(self) -> bool:
        return self._position < len(self._body)

    def take(self, count: int) -> bytes:
        self._position += count
        if self._position > len(self._body):
            raise ProtocolViolation
        return self._body[self._position - count : self._position]

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def variable_number(self) -> int:
        value = 0
        for place in range(4):
            value |= ((digit := self.number(1)) & 0x7F) << 7 * place
            if digit < 0x80:
                return value
        raise ProtocolViolation

    def blob(self) -> bytes:
        return self.take(self.number())

    def text(self) -> str:
        try:
            text = self.blob().decode()
        except UnicodeDecodeError:
            raise ProtocolViolation from None
        if "\0" in text:
            raise ProtocolViolation
        return text

    def topic(self) -> str:
        name = self.text()
        if not 0 < len(name) <= LONGEST_TOPIC or "+" in name or "#" in name:
            raise ProtocolViolation
        return name

    def rest(self) -> bytes:
        return self.take(len(self._body) - self._position)

    def properties(self) -> Properties:
        """Every value is checked, since a subscriber would hang up on a bad one that we passed on [2.2.2]."""
        if not (size := self.variable_number()):
            return NO_PROPERTIES
        block, values, passed_on = FieldReader(self.take(size)), dict[int, Any](), []
        for _ in range(_MOST_PROPERTIES):
            start, kind = block._position, block.number(1)
            if kind not in _READERS or (kind in values and kind != Property.USER):
                raise ProtocolViolation
            values[kind] = _READERS[kind](block)
            if kind in _PASSED_ON:
                passed_on.append(block._body[start : block._position])
            if not block:
                return Properties(values, b"".join(passed_on))
        raise ProtocolViolation(Reason.OVER_QUOTA)


def _flag(fields: FieldReader) -> int:
    if (value := fields.number(1)) > 1:
        raise ProtocolViolation(Reason.PROTOCOL_ERROR)
    return value


def _positive(value: int) -> int:
    if not value:
        raise ProtocolViolation(Reason.PROTOCOL_ERROR)
    return value


_READERS: dict[int, Callable[[FieldReader], Any]] = {
    Property.PAYLOAD_FORMAT: _flag,
    Property.MESSAGE_EXPIRY: lambda fields: fields.number(4),
    Property.CONTENT_TYPE: FieldReader.text,
    Property.RESPONSE_TOPIC: FieldReader.topic,
    Property.CORRELATION_DATA: FieldReader.blob,
    Property.SUBSCRIPTION_IDENTIFIER: lambda fields: _positive(fields.variable_number()),
    Property.SESSION_EXPIRY: lambda fields: fields.number(4),
    Property.AUTHENTICATION_METHOD: FieldReader.text,
    Property.AUTHENTICATION_DATA: FieldReader.blob,
    Property.REQUEST_PROBLEM_INFORMATION: _flag,
    Property.WILL_DELAY: lambda fields: fields.number(4),
    Property.REQUEST_RESPONSE_INFORMATION: _flag,
    Property.SERVER_REFERENCE: FieldReader.text,
    Property.REASON_STRING: FieldReader.text,
    Property.RECEIVE_MAXIMUM: lambda fields: _positive(fields.number()),
    Property.TOPIC_ALIAS_MAXIMUM: FieldReader.number,
    Property.TOPIC_ALIAS: FieldReader.number,
    Property.USER: lambda fields: (fields.text(), fields.text()),
    Property.LARGEST_PACKET: lambda fields: _positive(fields.number(4)),
}
_PASSED_ON = {
    Property.PAYLOAD_FORMAT,
    Property.CONTENT_TYPE,
    Property.RESPONSE_TOPIC,
    Property.CORRELATION_DATA,
    Property.USER,
}


def encode_variable_number(value: int) -> bytes:
    if value < 0x80:
        return value.to_bytes()
    if value < 0x4000:
        return (0x8000 | (value & 0x7F) << 8 | value >> 7).to_bytes(2)
    digits = bytearray()
    while value > 0x7F:
        digits.append(value & 0x7F | 0x80)
        value >>= 7
    digits.append(value)
    return bytes(digits)


def encode_text(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def encode_properties(*parts: bytes) -> bytes:
    block = b"".join(parts)
    return encode_variable_number(len(block)) + block
