"""aiomqtt's client, with messages read and written in bulk, and acknowledged when the caller says so.

paho makes several system calls for each message, which takes half a core at 8,000 devices. So PUBLISH and PUBACK
packets are handled here, and paho sees only the rest. Numbers in brackets are sections of MQTT 3.1.1.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import aiomqtt

OnMessage = Callable[[str, bytes, bool], None]

_PUBLISH, _PUBACK = 0x30, 0x40
_QOS_BITS, _QOS_1, _RETAIN_BIT = 0b110, 0b010, 0b001
_PUBACK_HEADER = bytes([_PUBACK, 2])
_READ_BYTES = 1 << 16


class Client(aiomqtt.Client):
    """`on_message` gets each topic, payload and retain flag, at QoS 0 or 1. No message reaches `messages`."""

    def __init__(self, *arguments: Any, on_message: OnMessage, defer_acks: bool = False, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._deliver, self._defer_acks = on_message, defer_acks
        self._unparsed, self._for_paho, self._acks = bytearray(), bytearray(), bytearray()
        self._has_ended = False
        self._number, self._unacknowledged, self._all_acknowledged = 0, set[int](), asyncio.Event()
        paho: Any = self._client
        self._receive, paho._sock_recv = paho._sock_recv, self._feed_paho
        self._paho_read, paho.loop_read = paho.loop_read, self._read
        self._await_writable, paho.on_socket_register_write = paho.on_socket_register_write, self._plan_write
        self._thread, self._call_soon = threading.get_ident(), asyncio.get_running_loop().call_soon

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        # aiomqtt forgets a disconnection that comes right after the broker's consent, and would never notice it.
        if self._client.socket() is None:
            raise aiomqtt.MqttError("the connection broke")
        return self

    async def publish_all(self, messages: Iterable[tuple[str, bytes, bool]]) -> None:
        """Send topics, payloads and retain flags at QoS 1. Waits for ever if the connection breaks."""
        data = bytearray()
        for topic, payload, retain in messages:
            name, self._number = topic.encode(), self._number % 0xFFFF + 1
            self._unacknowledged.add(self._number)
            data.append(_PUBLISH | _QOS_1 | retain)
            length = 4 + len(name) + len(payload)
            while length > 0x7F:
                data.append(length & 0x7F | 0x80)
                length >>= 7
            data += b"".join([bytes([length]), len(name).to_bytes(2), name, self._number.to_bytes(2), payload])
        self._all_acknowledged.clear()
        self._send(data)
        await self._all_acknowledged.wait()

    def take_acks(self) -> Callable[[], None]:
        """What to call to acknowledge the messages that have come since the last time."""
        acks, self._acks = self._acks, bytearray()
        return partial(self._send, acks)

    def _send(self, packets: bytearray) -> None:
        if packets and self._client.socket() is not None:
            self._client._packet_queue(_PUBACK, bytes(packets), 0, 1)  # paho does nothing more once a PUBACK is out.

    def _plan_write(self, *arguments: Any) -> None:
        """A socket nearly always has room, and asking the selector first takes four more system calls."""
        if threading.get_ident() == self._thread:
            self._call_soon(self._write, *arguments)
        else:
            self._await_writable(*arguments)

    def _write(self, paho: Any, userdata: Any, socket: Any) -> None:
        if paho.socket() is socket:
            with contextlib.suppress(OSError):  # Reading will find that the connection has broken.
                paho.loop_write()
        if paho.socket() is socket and paho.want_write():
            self._await_writable(paho, userdata, socket)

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
            elif header == _PUBACK:
                self._unacknowledged.discard(int.from_bytes(data[body:end]))
                if not self._unacknowledged:
                    self._all_acknowledged.set()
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
