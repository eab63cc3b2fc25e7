"""An MQTT connection that outlives its broker: it reconnects, and keeps what it could not send."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

from streamsleep.errors import StreamsleepError
from streamsleep.tasks import background, within
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt import probes
from streamsleep.transport.mqtt.client import (
    ConnectionBroke,
    ConnectRefused,
    MqttClient,
    MqttError,
    OnMessage,
    UntrustedCertificate,
)

log = logging.getLogger(__name__)

OUTBOX_BYTES = 64 << 20
_MESSAGE_OVERHEAD_BYTES = 200
_RETRY_S = 0.5
_SUBSCRIBE_ATTEMPTS = 3
_IN_FLIGHT, _MOST_IN_FLIGHT = 200, 10_000
_FORGET_WITHIN_S = 2.0

_MUTE = logging.Logger("mqtt", logging.CRITICAL + 1)


@dataclass(slots=True)
class _QueuedMessage:
    """A message in the outbox. One that was replaced has no topic."""

    topic: str
    payload: bytes
    retain: bool


class MqttConnection:
    """A lasting connection to a broker, which sends at QoS 1 and in order. `run` keeps it connected.

    `on_message` gets each topic, payload and retain flag. With an `identifier`, the broker keeps our messages while
    we are away. `resume_after_s` holds the outbox after an outage, so that subscribers are back before it is sent.
    With `defer_acks`, the broker counts a message as delivered only after `take_acks`. With a `probe_topic`, which the
    subscriptions must match, one that has gone dead is noticed and renewed; `on_message` gets the empty probes too.
    Messages on a topic that the broker cannot take are dropped with a warning, or with `strict_topics` end `run`.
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
        probe_topic: str | None = None,
        probe_every_s: float = probes.PROBE_EVERY_S,
        strict_topics: bool = False,
    ) -> None:
        self.address = address
        self.connected, self.disconnected = asyncio.Event(), asyncio.Event()
        self.disconnected.set()
        self.on_connect: list[Callable[[], None]] = []
        self.reconnected = False
        self.last_fault: str | None = None
        self.dropped = 0
        self._subscriptions, self._on_message = subscriptions, on_message
        self._identifier, self._will, self.resume_after_s = identifier, will, resume_after_s
        self._defer_acks, self._strict_topics = defer_acks, strict_topics
        self._probe_topic, self._probe_every_s = probe_topic, probe_every_s
        self._untested_characters, self._refused_characters = list(probes.DOUBTFUL_CHARACTERS), set[str]()
        self._client: MqttClient | None = None
        self._idle: MqttClient | None = None  # The client, while it waits for something to send.
        self._log = _MUTE if quiet else log
        self._outbox: deque[_QueuedMessage] = deque()
        self._in_flight: list[_QueuedMessage] = []
        self._replaceable: dict[str, _QueuedMessage] = {}
        self._outbox_bytes = 0
        self._drained = asyncio.Event()
        self._drained.set()
        self.has_connected = False

    @property
    def backlog(self) -> int:
        return len(self._outbox) + len(self._in_flight)

    def send(self, topic: str, payload: bytes, *, retain: bool = False, replace: bool = False) -> None:
        """Queue a message. With `replace`, it takes the place of an unsent one on the same topic."""
        message = _QueuedMessage(topic, payload, retain)
        if self._idle is not None and self._drained.is_set() and not self._refused_characters:
            # The first of a burst, such as a new stage, does not wait until the rest have been made.
            self._idle.publish([(topic, payload, retain)])
            self._in_flight.append(message)
        else:
            self._queue(message, replace)
        if self._drained.is_set():
            self._drained.clear()
            if self._client is not None:
                self._client.wake()

    def _queue(self, message: _QueuedMessage, replace: bool) -> None:
        topic = message.topic
        if replace:
            if (earlier := self._replaceable.get(topic)) is not None:
                self._outbox_bytes -= len(earlier.payload)
                earlier.payload, earlier.topic = b"", ""
            self._replaceable[topic] = message
        self._outbox.append(message)
        self._outbox_bytes += len(message.payload) + _MESSAGE_OVERHEAD_BYTES
        while self._outbox_bytes > self.outbox_limit_bytes:
            if self._take().topic:
                if not self.dropped:
                    self._log.warning("%d MB wait for the broker; dropping the oldest", OUTBOX_BYTES >> 20)
                self.dropped += 1

    def take_acks(self) -> Callable[[], None]:
        """What to call to acknowledge all that has come by now. If the connection breaks first, it comes again."""
        return (lambda: None) if self._client is None else self._client.take_acks()

    async def drained(self) -> None:
        """Wait until the broker has acknowledged all that was sent."""
        await self._drained.wait()

    async def drain(self, patience_s: float) -> bool:
        """Like `drained`, but False once `patience_s` pass with no progress."""
        while True:
            before = self.backlog
            if await within(patience_s, self.drained()):
                return True
            if self.backlog >= before:
                return False

    async def ping(self) -> None:
        """Wait for one round trip to the broker, if we are connected."""
        if self._client is not None and self.connected.is_set():
            with contextlib.suppress(MqttError):
                await self._client.ping()

    async def run(self) -> None:
        """Until cancelled. Raises what `on_message` raises, or if the broker turns us down before it ever let us in."""
        # A task group can lose a cancellation that comes with an error, so no error that we outlive may cross this one.
        async with background(*([self._watch_subscriptions(self._probe_topic)] if self._probe_topic else [])):
            while True:
                try:
                    await self.before_sending()
                    await self._connect_once()
                except MqttError as error:
                    if not (isinstance(error, ConnectionBroke | ConnectRefused) and await self._finds_refused_topic()):
                        self._report(error)
                        self.address = self.address.next_node()
                await asyncio.sleep(_RETRY_S)

    async def before_sending(self) -> None:
        """Awaited before each connection, and again on it before anything is sent. An override raises to prevent it."""

    async def forget_session(self) -> None:
        """Before or after `run`: tell the broker, if it answers soon, to drop what it keeps for our `identifier`."""
        if self._identifier is not None:
            with contextlib.suppress(MqttError, TimeoutError):
                async with asyncio.timeout(_FORGET_WITHIN_S), MqttClient().connected(self.address, self._identifier):
                    pass

    async def _connect_once(self) -> None:
        # A session's messages can come together with the broker's consent, so `take_acks` needs the client by then.
        self._client = client = MqttClient(self._on_message, defer_acks=self._defer_acks)
        async with client.connected(self.address, self._identifier, persistent=bool(self._identifier), will=self._will):
            if self._subscriptions:
                await self._subscribe(client)
            await self.before_sending()
            hold_s = 0.0 if self.last_fault is None else self.resume_after_s
            if self.last_fault is not None:
                self._log.info("connected to the broker %s", self.address)
            self.reconnected, self.has_connected, self.last_fault = self.has_connected, True, None
            self.connected.set()
            self.disconnected.clear()
            try:
                for callback in self.on_connect:
                    callback()
                await client.stay_connected(hold_s)
                await self._send_all(client)
            finally:
                self.connected.clear()
                self.disconnected.set()

    async def _subscribe(self, client: MqttClient) -> None:
        """MQTT 3.1.1 has one code for "forbidden" and for "too busy", so only a repeated refusal counts."""
        for attempt in range(_SUBSCRIBE_ATTEMPTS):
            if attempt:
                await client.stay_connected(_RETRY_S)
            if await client.subscribe(self._subscriptions, qos=1):
                return
        raise ConnectRefused("it forbids the subscription")

    async def _watch_subscriptions(self, probe_topic: str) -> None:
        while True:
            await self.connected.wait()
            client = cast(MqttClient, self._client)
            try:
                await probes.watch_subscriptions(client, self._subscriptions, probe_topic, self._probe_every_s)
            except Exception as error:  # It is for the connection to raise, or to outlive.
                client.abort(error)
            await self.disconnected.wait()

    async def _finds_refused_topic(self) -> bool:
        """Whether a character in one of our topics is why the broker has turned us away."""
        needed = [*self._subscriptions, *([self._will[0]] if self._will else [])]
        for character in list(self._untested_characters):
            topics = (*needed, *(message.topic for message in self._in_flight))
            if (topic := next((topic for topic in topics if character in topic), None)) is None:
                continue
            try:
                is_refused = await probes.refuses_in_topics(self.address, character)
            except MqttError:
                return False
            self._untested_characters.remove(character)
            if is_refused:
                cause = f'the broker {self.address} refuses {probes.DOUBTFUL_CHARACTERS[character]} in "{topic}"'
                if self._strict_topics or topic in needed:
                    raise StreamsleepError(f"{cause}. Give the device a name without one.")
                log.warning("%s, so such messages are dropped. Give the device a name without one.", cause)
                self._refused_characters.add(character)
                return True
        return False

    async def _send_all(self, client: MqttClient) -> None:
        received, written = client.messages_received, 0
        while True:
            # Acknowledgements queue behind the messages that come in, so the more of those, the more go out at once.
            most = min(_IN_FLIGHT + client.messages_received - received, _MOST_IN_FLIGHT)
            received = client.messages_received
            while self._outbox and len(self._in_flight) < most:
                if (message := self._take()).topic:
                    self._in_flight.append(message)
            if self._refused_characters:
                sendable = [m for m in self._in_flight if self._refused_characters.isdisjoint(m.topic)]
                self.dropped += len(self._in_flight) - len(sendable)
                self._in_flight = sendable
            if not self._in_flight and not self._outbox:
                await self._await_message(client)
                written = len(self._in_flight)
                continue
            # A broker that stops acknowledging also stops answering pings, which ends the connection.
            await client.publish_all((m.topic, m.payload, m.retain) for m in self._in_flight[written:])
            self._in_flight, written = [], 0

    async def _await_message(self, client: MqttClient) -> None:
        self._drained.set()
        self._idle = client
        try:
            await client.wait_for(lambda: not self._drained.is_set())
        finally:
            self._idle = None

    def _take(self) -> _QueuedMessage:
        message = self._outbox.popleft()
        self._outbox_bytes -= len(message.payload) + _MESSAGE_OVERHEAD_BYTES
        if self._replaceable.get(message.topic) is message:
            del self._replaceable[message.topic]
        return message

    def _report(self, error: MqttError) -> None:
        if isinstance(error, UntrustedCertificate) and not self.has_connected:
            raise StreamsleepError(
                f"the certificate of the broker {self.address} is not trusted ({error}). "
                "Name its authority with --ca-file."
            ) from error
        if isinstance(error, ConnectRefused) and not self.has_connected:
            raise StreamsleepError(
                f"the broker {self.address} refused us: {error}. Check the user and password in --broker."
            ) from error
        if self.last_fault is None:
            self._log.warning("cannot reach the broker %s (%s); trying until it answers", self.address, error)
        self.last_fault = str(error)
