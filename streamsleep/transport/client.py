"""aiomqtt's client, with incoming messages read in bulk and acknowledged when the caller says so.

paho makes several system calls for each message, which alone takes nearly half a core at 8,000 devices. So PUBLISH
packets are taken out of the stream here, and paho reads only what is left. Numbers in brackets are MQTT 3.1.1's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import aiomqtt

OnMessage = Callable[[str, bytes, bool], None]

_PUBLISH, _PUBACK = 0x30, 0x40
_QOS_BITS, _RETAIN_BIT = 0b110, 0b001
_PUBACK_HEADER = bytes([_PUBACK, 2])
_READ_BYTES = 1 << 16


class Client(aiomqtt.Client):
    """`on_message` gets each topic, payload and retain flag, at QoS 0 or 1. No message reaches `messages`."""

    def __init__(self, *arguments: Any, on_message: OnMessage, defer_acks: bool = False, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._deliver, self._defer_acks = on_message, defer_acks
        self._unparsed, self._for_paho, self._acks = bytearray(), bytearray(), bytearray()
        self._has_ended = False
        paho: Any = self._client
        self._receive, paho._sock_recv = paho._sock_recv, self._feed_paho
        self._paho_read, paho.loop_read = paho.loop_read, self._read

    def take_acks(self) -> Callable[[], None]:
        """What to call to acknowledge the messages that have come since the last time."""
        acks, self._acks = self._acks, bytearray()
        return partial(self._send_acks, acks)

    def _send_acks(self, acks: bytearray) -> None:
        if acks and self._client.socket() is not None:
            self._client._packet_queue(_PUBACK, bytes(acks), 0, 1)

    def _read(self) -> None:
        try:
            data = self._receive(_READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._unparsed += data
        self._has_ended = not data or not self._parse()
        if not self._defer_acks:
            self.take_acks()()
        while (self._for_paho or self._has_ended) and self._client.socket() is not None:
            self._paho_read()

    def _parse(self) -> bool:
        """Hand on every whole packet. False if the bytes are no MQTT."""
        data, start, size = self._unparsed, 0, len(self._unparsed)
        while start + 2 <= size:
            body, length, shift = start + 2, data[start + 1] & 0x7F, 7  # [2.2.3]
            while data[body - 1] & 0x80 and body < size:
                if shift > 21:
                    return False
                body, length, shift = body + 1, length | (data[body] & 0x7F) << shift, shift + 7
            if data[body - 1] & 0x80 or (end := body + length) > size:
                break
            if (header := data[start]) & 0xF0 == _PUBLISH:  # [3.3]
                topic_end = body + 2 + int.from_bytes(data[body : body + 2])
                if (payload := topic_end + (2 if header & _QOS_BITS else 0)) > end:
                    return False
                if header & _QOS_BITS:
                    self._acks += _PUBACK_HEADER + data[topic_end:payload]
                topic = data[body + 2 : topic_end].decode(errors="replace")
                self._deliver(topic, bytes(data[payload:end]), bool(header & _RETAIN_BIT))
            else:
                self._for_paho += data[start:end]
            start = end
        del data[:start]
        return True

    def _feed_paho(self, count: int) -> bytes:
        if not self._for_paho and not self._has_ended:
            raise BlockingIOError
        data = bytes(self._for_paho[:count])
        del self._for_paho[:count]
        return data
