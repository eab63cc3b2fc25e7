"""A copy of the topics that viewers may read. Samples never enter it, and nothing flows back to the broker."""

import asyncio
import logging
import time
from dataclasses import dataclass, field

from streamsleep.errors import StreamsleepError
from streamsleep.messages.topics import ROOT
from streamsleep.tasks import background, task_group, within
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.broker.access import VIEWED_LEAVES
from streamsleep.transport.mqtt.broker.router import Router
from streamsleep.transport.mqtt.codec.packets import ApplicationMessage
from streamsleep.transport.mqtt.connection import MqttConnection

log = logging.getLogger(__name__)

# A broker marks a message as retained only when it hands it to a new subscriber.
_RETAINED = ("/stage", "/hypnogram", "/summary", "/status", "/alarm")
_CATCH_UP_WITHIN_S = 1.0
_BROKER_WAIT_S = 3.0
_MOST_DEVICES = 10_000
_NEXT_POLL_WITHIN_S, _POLLING_FOR_S = 1.2, 3.0  # A page without a WebSocket asks once a second.


@dataclass(frozen=True, slots=True)
class Heard:
    """A message's payload, and when it came."""

    payload: bytes
    at: float = field(default_factory=time.monotonic)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.at


class Mirror:
    """A router that repeats the broker's labels to the page's viewers. `ready` is set while the copy is live.

    For those who ask instead of subscribing, `latest` has each topic's newest message, by the device's level and leaf.
    """

    def __init__(self, broker: BrokerAddress) -> None:
        self.router, self.ready = Router(), asyncio.Event()
        self.latest: dict[str, dict[str, Heard]] = {}
        topics = [f"{ROOT}/+/{leaf}" for leaf in VIEWED_LEAVES]
        self._connection = MqttConnection(broker, subscriptions=topics, on_message=self._copy, quiet=True)
        self._copied = 0
        self._polled_at: dict[str | None, float] = {}
        self._polled = asyncio.Event()

    async def run(self) -> None:
        async with background(self._keep_connected()):
            while True:
                await self._connection.connected.wait()
                await within(_CATCH_UP_WITHIN_S, self._catch_up())  # The retained messages come in.
                self.ready.set()
                await self._connection.disconnected.wait()
                # Viewers must learn that nothing reaches them.
                self.ready.clear()
                self.router.clear()
                self.latest.clear()

    async def becomes_ready(self) -> bool:
        """The first visitor starts the mirror, and must wait a moment for it."""
        return await within(_BROKER_WAIT_S, self.ready.wait())

    def note_poll(self, address: str | None) -> None:
        """Somebody at this address has read `latest`."""
        self._polled_at = self._pollers() | {address: time.monotonic()}
        self._polled.set()

    async def drain(self) -> None:
        """Give those who subscribe, and those who poll, a moment to get the last messages."""
        await within(_CATCH_UP_WITHIN_S, self._catch_up())
        async with task_group() as tasks:
            tasks.create_task(within(_NEXT_POLL_WITHIN_S, self._until_polled_again()))
            await self.router.drain()

    def _pollers(self) -> dict[str | None, float]:
        return {address: at for address, at in self._polled_at.items() if time.monotonic() - at < _POLLING_FOR_S}

    async def _until_polled_again(self) -> None:
        awaited, self._polled_at = self._pollers().keys(), {}
        while awaited - self._polled_at.keys():
            self._polled.clear()
            await self._polled.wait()

    async def _catch_up(self) -> None:
        """Until a round trip to the broker brings no message."""
        copied = None
        while copied != self._copied:
            copied = self._copied
            await self._connection.ping()

    async def _keep_connected(self) -> None:
        try:
            await self._connection.run()
        except StreamsleepError as error:
            log.warning("the phone page gets no labels: %s", error)

    def _copy(self, topic: str, payload: bytes, _retained: bool) -> None:
        self._copied += 1
        *_, level, leaf = topic.split("/")
        self.latest[level] = leaves = self.latest.pop(level, {}) | {leaf: Heard(payload)}
        if not payload:
            del leaves[leaf]
        if len(self.latest) > _MOST_DEVICES:
            del self.latest[next(iter(self.latest))]  # The one that has been silent for longest.
        self.router.publish(ApplicationMessage(topic, payload, retain=topic.endswith(_RETAINED)))
