"""One network connection to a broker, in MQTT 3.1.1. It has no task of its own, so it cannot lose a cancellation."""

import asyncio
import ssl
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Self, cast

from streamsleep.tasks import within
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.codec import packets
from streamsleep.transport.mqtt.codec.fields import ProtocolViolation, Reason
from streamsleep.transport.mqtt.codec.packets import PacketType

OnMessage = Callable[[str, bytes, bool], None]

KEEPALIVE_S = 15
_REPLY_WITHIN_S = 2 * KEEPALIVE_S
_CLOSE_WITHIN_S = 0.5
_READ_BYTES = 1 << 16
_TIMED_OUT = "timed out"
_SERVER_UNAVAILABLE = 3
_REFUSALS = {
    1: "Unsupported protocol version",
    2: "Client identifier not valid",
    4: "Bad user name or password",
    5: "Not authorized",
}
_PUBLISH, _PUBACK = int(PacketType.PUBLISH), int(PacketType.PUBACK)  # An enum is slow to look up for each message.
_PUBACK_HEADER = packets.packet(PacketType.PUBACK, bytes(2))[:2]


class MqttError(Exception):
    """A failure to reach a broker or to stay connected. It is no OSError, which `on_message` may raise for a disk."""


class ConnectionBroke(MqttError):
    """The end of a connection for which the broker gave no reason."""

    def __init__(self) -> None:
        super().__init__("the connection broke")


class ConnectRefused(MqttError):
    """A broker's answer that it will not let us in."""


class UntrustedCertificate(MqttError):
    """A broker's certificate that could not be verified."""


class MqttClient(asyncio.BufferedProtocol):
    """The client's side of one connection. `on_message` gets each topic, payload and retain flag, at QoS 0 or 1.

    Once the connection has ended, whatever waits raises MqttError, or the error of `on_message` that ended it.
    """

    def __init__(self, on_message: OnMessage | None = None, *, defer_acks: bool = False) -> None:
        self._on_message, self._defer_acks = on_message or (lambda *_: None), defer_acks
        self.messages_received = 0
        self._transport: asyncio.Transport | None = None
        self._read_buffer = memoryview(bytearray(_READ_BYTES))  # Or asyncio allocates 256 kB for each read.
        self._inbox, self._owed_acks = bytearray(), bytearray()
        self._number, self._unacknowledged = 0, set[int]()
        self._replies: dict[int, bytes] = {}  # The body of the last packet of each type.
        self._unanswered_pings, self._heard = 0, False
        self._failure: Exception | None = None
        self._changed, self._closed = asyncio.Event(), asyncio.Event()

    @property
    def owes_acks(self) -> bool:
        return bool(self._owed_acks)

    @asynccontextmanager
    async def connected(
        self,
        address: BrokerAddress,
        identifier: str | None = None,
        *,
        persistent: bool = False,
        will: tuple[str, bytes] | None = None,
    ) -> AsyncIterator[Self]:
        """Entered once, when the broker has let us in. Leaving the block withdraws the will and closes the socket."""
        request = packets.connect_packet(
            identifier or f"streamsleep{uuid.uuid4().hex[:12]}",
            clean_session=not persistent,
            keepalive_s=KEEPALIVE_S,
            will=will,
            username=address.username,
            password=address.password,
        )
        try:
            await self._connect(address, request)
            yield self
        finally:
            await self._disconnect()

    async def _connect(self, address: BrokerAddress, request: bytes) -> None:
        try:
            await address.connect(self)
        except ssl.SSLCertVerificationError as error:
            raise UntrustedCertificate(error.verify_message) from error
        except ConnectionRefusedError as error:
            raise MqttError("Connection refused") from error
        except OSError as error:
            cause = error.strerror or (_TIMED_OUT if isinstance(error, TimeoutError) else "it hung up")
            raise MqttError(cause) from error
        match list(await self._request(request, PacketType.CONNACK)):
            case [_, Reason.SUCCESS]:
                pass
            case [_, code] if code in _REFUSALS:
                raise ConnectRefused(_REFUSALS[code])
            case answer:
                raise MqttError("Server unavailable") if answer[1:] == [_SERVER_UNAVAILABLE] else ConnectionBroke()

    async def _disconnect(self) -> None:
        if self._transport is None:
            return
        self._write(packets.packet(PacketType.DISCONNECT))
        self._failure = self._failure or ConnectionBroke()
        try:
            # The broker is to close first: closing on unread messages is a reset, which can lose our last packets.
            await within(_CLOSE_WITHIN_S, self._closed.wait())
        finally:
            if not self._closed.is_set():
                self._transport.abort()
                await self._closed.wait()

    async def subscribe(self, patterns: Sequence[str], qos: int) -> bool:
        """Whether the broker granted any of them."""
        reply = await self._request(packets.subscribe_packet(self._next_number(), patterns, qos), PacketType.SUBACK)
        return any(grant < Reason.FAILURE for grant in reply[2:])

    async def unsubscribe(self, pattern: str) -> None:
        await self._request(packets.unsubscribe_packet(self._next_number(), pattern), PacketType.UNSUBACK)

    async def ping(self) -> None:
        self._send_ping()
        await self.wait_for(lambda: not self._unanswered_pings)

    def publish(self, messages: Iterable[tuple[str, bytes, bool]]) -> None:
        """Send topics, payloads and retain flags at QoS 1."""
        encoded = []
        for topic, payload, retain in messages:
            self._unacknowledged.add(number := self._next_number())
            encoded.append(packets.client_publish_packet(topic, payload, number, retain))
        self._write(b"".join(encoded))

    async def publish_all(self, messages: Iterable[tuple[str, bytes, bool]]) -> None:
        """Also wait until the broker has acknowledged them, and all earlier ones."""
        self.publish(messages)
        await self.wait_for(lambda: not self._unacknowledged)

    def take_acks(self) -> Callable[[], None]:
        """What to call to acknowledge the messages that have come since the last time."""
        acks, self._owed_acks = self._owed_acks, bytearray()
        return partial(self._write, acks)

    async def wait_for(self, condition: Callable[[], object]) -> None:
        """The condition is looked at again after each reply of the broker, and after `wake`."""
        while not condition():
            if self._failure is not None:
                raise self._failure
            self._changed.clear()
            await self._changed.wait()

    async def stay_connected(self, seconds: float) -> None:
        """A pause that ends with the connection."""
        await within(seconds, self.wait_for(lambda: False))
        if self._failure is not None:
            raise self._failure

    def wake(self) -> None:
        self._changed.set()

    def abort(self, failure: Exception) -> None:
        self._failure = self._failure or failure
        cast(asyncio.Transport, self._transport).abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._plan_keepalive()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport is not None:  # A failed TLS handshake reports the loss of a connection that was never made.
            self._keepalive.cancel()
            self._failure = self._failure or ConnectionBroke()
            self._closed.set()
            self._changed.set()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._read_buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._failure is not None:
            return
        self._heard = True
        self._inbox += self._read_buffer[:nbytes]
        try:
            self._read_packets()
        except ProtocolViolation:
            self.abort(ConnectionBroke())
        except Exception as error:
            self.abort(error)
        if self._owed_acks and not self._defer_acks:
            self.take_acks()()

    def _read_packets(self) -> None:
        inbox, start = self._inbox, 0
        while (span := packets.body_span(inbox, start)) is not None and span[1] <= len(inbox):
            header, (body, start) = inbox[start], span
            if header >> 4 == _PUBLISH:
                topic, number, payload = packets.read_publish(header, inbox, body, start)
                if number:
                    self._owed_acks += _PUBACK_HEADER + number
                self.messages_received += 1
                self._on_message(topic, payload, bool(header & 1))
            elif header >> 4 == _PUBACK:
                self._unacknowledged.discard(int.from_bytes(inbox[body:start]))
                if not self._unacknowledged:
                    self._changed.set()
            else:
                self._replies[header >> 4] = bytes(inbox[body:start])
                if header >> 4 == PacketType.PINGRESP and self._unanswered_pings:
                    self._unanswered_pings -= 1
                self._changed.set()
        del inbox[:start]

    async def _request(self, request: bytes, reply_type: PacketType) -> bytes:
        self._write(request)
        if not await within(_REPLY_WITHIN_S, self.wait_for(lambda: reply_type in self._replies)):
            raise MqttError(_TIMED_OUT)
        return self._replies.pop(reply_type)

    def _plan_keepalive(self) -> None:
        self._heard = False
        self._keepalive = asyncio.get_running_loop().call_later(KEEPALIVE_S, self._check_keepalive)

    def _check_keepalive(self) -> None:
        """Counted in turns, not by the clock: a stall of our own is no silence of the broker's."""
        if self._heard:
            self._send_ping()
            self._plan_keepalive()
        else:  # Each turn begins with CONNECT or a ping, so an answer is overdue.
            self.abort(MqttError(_TIMED_OUT))

    def _send_ping(self) -> None:
        self._unanswered_pings += 1
        self._write(packets.packet(PacketType.PINGREQ))

    def _next_number(self) -> int:
        self._number = self._number % 0xFFFF + 1
        return self._number

    def _write(self, data: bytes | bytearray) -> None:
        if data and self._transport is not None and self._failure is None and not self._transport.is_closing():
            self._transport.write(data)
