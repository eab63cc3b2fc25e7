"""Turns a session's queue into packets, no faster than its client acknowledges them."""

import math
from collections import deque

from streamsleep.transport.mqtt.broker.router import Session
from streamsleep.transport.mqtt.codec.fields import Property
from streamsleep.transport.mqtt.codec.packets import ConnectRequest, publish_packet

_MOST_UNACKNOWLEDGED = 500


class SendWindow:
    """The messages in flight on one connection. What an earlier one left unacknowledged goes first [4.4]."""

    def __init__(self, session: Session, request: ConnectRequest) -> None:
        self._session, self._is_mqtt_5 = session, request.is_mqtt_5
        limits = request.properties.values
        self._size = min(_MOST_UNACKNOWLEDGED, limits.get(Property.RECEIVE_MAXIMUM, math.inf))
        self._largest_bytes = limits.get(Property.LARGEST_PACKET, math.inf)
        self._to_repeat = deque(session.unacknowledged)
        self._last_number = 0

    @property
    def can_send(self) -> bool:
        in_flight = len(self._session.unacknowledged) - len(self._to_repeat)
        return bool(self._to_repeat or self._session.unsent) and in_flight < self._size

    def next_packet(self) -> bytes:
        """Empty for a message that has expired or is too large for the client, which counts as delivered."""
        session, again = self._session, bool(self._to_repeat)
        if again:
            message = session.unacknowledged[number := self._to_repeat.popleft()]
        else:
            message = session.unsent.popleft()
            if number := self._next_number() if message.qos else 0:
                session.unacknowledged[number] = message
            else:
                session.queued_bytes -= message.weight_bytes
        packet = publish_packet(message, number, again=again, is_mqtt_5=self._is_mqtt_5)
        if len(packet) > self._largest_bytes or (message.has_expired and not again):
            self.acknowledge(number)
            return b""
        return packet

    def acknowledge(self, number: int) -> None:
        if (message := self._session.unacknowledged.pop(number, None)) is not None:
            self._session.queued_bytes -= message.weight_bytes
            if number in self._to_repeat:
                self._to_repeat.remove(number)

    def _next_number(self) -> int:
        while True:
            self._last_number = self._last_number % 0xFFFF + 1
            if self._last_number not in self._session.unacknowledged:
                return self._last_number
