"""An MQTT connection that outlives its broker: it reconnects, and keeps what it could not send."""

import asyncio
import contextlib
import logging
import socket
import ssl
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import aiomqtt

from streamsleep.errors import StreamsleepError
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.client import Client, OnMessage

log = logging.getLogger(__name__)

OUTBOX_BYTES = 64 << 20
_MESSAGE_OVERHEAD_BYTES = 200
_RETRY_S = 0.5
_SUBSCRIBE_ATTEMPTS = 3
_KEEPALIVE_S = 15
_IN_FLIGHT = 200
_NOT_AUTHORISED = 0x87
_REFUSALS = (0x84, 0x85, 0x86, _NOT_AUTHORISED)  # Protocol version, identifier, user or password.

# We report faults once, in our own words.
_MUTE = logging.Logger("mqtt", logging.CRITICAL + 1)


@dataclass(slots=True)
class _Message:
    topic: str
    payload: bytes
    retain: bool


class MqttConnection:
    """Sends at QoS 1, in order. `run` keeps it connected.

    `on_message` gets each topic, payload and retain flag. With an `identifier`, the broker keeps our messages while
    we are away. `resume_after_s` holds the outbox after an outage, so that subscribers are back before it is sent.
    With `defer_acks`, the broker counts a message as delivered only after `take_acks`.
    """

    outbox_limit_bytes: float = OUTBOX_BYTES

    def __init__(
        self,
        address: BrokerAddress,
        *,
        subscriptions: Sequence[str] = (),
        on_message: OnMessage | None = None,
        identifier: str | None = None,
        will: tuple[str, bytes] | None = None,
        resume_after_s: float = 2.0,
        quiet: bool = False,
        defer_acks: bool = False,
    ) -> None:
        self.address = address
        self.connected = asyncio.Event()
        self.on_connect: list[Callable[[], None]] = []
        self.reconnected = False
        self.last_fault: str | None = None
        self.dropped = 0
        self._subscriptions, self._on_message = subscriptions, on_message
        self._identifier, self._will, self._resume_after_s = identifier, will, resume_after_s
        self._defer_acks = defer_acks
        self._newest_client: Client | None = None
        self._log = _MUTE if quiet else log
        self._outbox: deque[_Message] = deque()
        self._in_flight: list[_Message] = []
        self._replaceable: dict[str, _Message] = {}
        self._outbox_bytes = 0
        self._work, self._drained = asyncio.Event(), asyncio.Event()
        self._drained.set()
        self.has_connected = False

    @property
    def backlog(self) -> int:
        return len(self._outbox) + len(self._in_flight)

    def send(self, topic: str, payload: bytes, *, retain: bool = False, replace: bool = False) -> None:
        """Queue a message. With `replace`, it takes the place of an unsent one on the same topic."""
        message = _Message(topic, payload, retain)
        if replace:
            if (earlier := self._replaceable.get(topic)) is not None:
                self._outbox_bytes -= len(earlier.payload)
                earlier.payload, earlier.topic = b"", ""
            self._replaceable[topic] = message
        self._outbox.append(message)
        self._outbox_bytes += len(payload) + _MESSAGE_OVERHEAD_BYTES
        while self._outbox_bytes > self.outbox_limit_bytes:
            if self._take().topic:
                if not self.dropped:
                    self._log.warning("%d MB wait for the broker; dropping the oldest", OUTBOX_BYTES >> 20)
                self.dropped += 1
        self._drained.clear()
        self._work.set()

    def take_acks(self) -> Callable[[], None]:
        """What to call to acknowledge all that has come by now. If the connection breaks first, it comes again."""
        return (lambda: None) if self._newest_client is None else self._newest_client.take_acks()

    async def drain(self, patience_s: float) -> bool:
        """Wait until all is acknowledged; False once `patience_s` pass with no progress."""
        while True:
            before = self.backlog
            try:
                async with asyncio.timeout(patience_s):
                    await self._drained.wait()
                return True
            except TimeoutError:
                if self.backlog >= before:
                    return False

    async def run(self) -> None:
        """Until cancelled. Raises if the broker turns us down before it has ever let us in."""
        while True:
            try:
                await self.check_turn()
                await self._connection()
            except (aiomqtt.MqttError, OSError) as error:
                self._report(error)
                self.address = self.address.next_node()
            finally:
                self.connected.clear()
            await asyncio.sleep(_RETRY_S)

    async def check_turn(self) -> None:
        """Awaited before each connection, and again on it before anything is sent. An override raises to prevent it."""

    async def forget_session(self) -> None:
        """After `run`: tell the broker to keep nothing more for our `identifier`."""
        if self._identifier is not None and self.has_connected:
            with contextlib.suppress(aiomqtt.MqttError, OSError, TimeoutError):
                async with asyncio.timeout(2), self._client(clean=True):
                    pass

    def _client(self, *, clean: bool) -> Client:
        address = self.address
        return Client(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls_context(),
            identifier=self._identifier or f"streamsleep{uuid.uuid4().hex[:12]}",
            clean_session=clean,
            will=aiomqtt.Will(*self._will, qos=1, retain=True) if self._will else None,
            keepalive=_KEEPALIVE_S,
            timeout=2 * _KEEPALIVE_S,
            on_message=self._on_message or (lambda *_: None),
            defer_acks=self._defer_acks,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_MUTE,
        )

    async def _connection(self) -> None:
        self._newest_client = self._client(clean=self._identifier is None)
        async with self._newest_client as client:
            if self._subscriptions:
                await self._subscribe(client)
            await self.check_turn()
            hold_s = 0.0 if self.last_fault is None else self._resume_after_s
            if self.last_fault is not None:
                self._log.info("connected to the broker %s", self.address)
            self.reconnected, self.has_connected, self.last_fault = self.has_connected, True, None
            self.connected.set()
            for callback in self.on_connect:
                callback()
            # No message reaches the iterator, but it raises when the connection breaks.
            tasks = [asyncio.create_task(self._send_all(client, hold_s)), asyncio.ensure_future(anext(client.messages))]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _subscribe(self, client: Client) -> None:
        """MQTT 3.1.1 has one code for "forbidden" and for "too busy", so only a repeated refusal counts."""
        for attempt in range(_SUBSCRIBE_ATTEMPTS):
            if attempt:
                await asyncio.sleep(_RETRY_S)
            grants = await client.subscribe([(name, 1) for name in self._subscriptions])
            if any(getattr(grant, "value", grant) < 0x80 for grant in grants):
                return
        raise aiomqtt.MqttCodeError(_NOT_AUTHORISED, "it forbids the subscription")

    async def _send_all(self, client: Client, hold_s: float) -> None:
        await asyncio.sleep(hold_s)
        while True:
            while self._outbox and len(self._in_flight) < _IN_FLIGHT:
                if (message := self._take()).topic:
                    self._in_flight.append(message)
            if not self._in_flight:
                self._drained.set()
                self._work.clear()
                await self._work.wait()
                continue
            # A broker that stops acknowledging also stops answering pings, which ends the connection.
            await client.publish_all((message.topic, message.payload, message.retain) for message in self._in_flight)
            self._in_flight.clear()

    def _take(self) -> _Message:
        message = self._outbox.popleft()
        self._outbox_bytes -= len(message.payload) + _MESSAGE_OVERHEAD_BYTES
        if self._replaceable.get(message.topic) is message:
            del self._replaceable[message.topic]
        return message

    def _report(self, error: Exception) -> None:
        cause = error.__context__
        if not self.has_connected:
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise StreamsleepError(
                    f"the certificate of the broker {self.address} is not trusted ({cause.verify_message}). "
                    "Name its authority with --ca-file."
                ) from error
            code = getattr(error, "rc", None)
            # paho reports the broker's verdicts as reason codes, and its own troubles as small integers.
            if getattr(code, "value", code) in _REFUSALS:
                raise StreamsleepError(
                    f"the broker {self.address} refused us: {error}. Check the user and password in --broker."
                ) from error
        fault = str(getattr(cause, "strerror", None) or ("the connection broke" if self.connected.is_set() else error))
        if self.last_fault is None:
            self._log.warning("cannot reach the broker %s (%s); trying until it answers", self.address, fault)
        self.last_fault = fault
