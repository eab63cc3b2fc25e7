"""A copy of the topics that viewers may read. Samples never enter it, and nothing flows back to the broker."""

import asyncio
import logging

from streamsleep.errors import StreamsleepError
from streamsleep.messages.topics import ROOT
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.broker.access import VIEWED_LEAVES
from streamsleep.transport.mqtt.broker.router import Router
from streamsleep.transport.mqtt.broker.wire import Message
from streamsleep.transport.mqtt.connection import MqttConnection

log = logging.getLogger(__name__)

# A broker marks a message as retained only when it hands it to a new subscriber.
_RETAINED = ("/stage", "/hypnogram", "/summary", "/status", "/alarm")
_LOOK_S = 0.2


class Mirror:
    """`ready` is set while the copy is live."""

    def __init__(self, broker: BrokerAddress) -> None:
        self.router, self.ready = Router(), asyncio.Event()
        topics = [f"{ROOT}/+/{leaf}" for leaf in VIEWED_LEAVES]
        self._link = MqttConnection(broker, subscriptions=topics, on_message=self._copy, quiet=True)
        self._copied = 0

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_connected())
            while True:
                await self._link.connected.wait()
                await asyncio.sleep(_LOOK_S)  # The retained messages come in.
                self.ready.set()
                while self._link.connected.is_set():
                    await asyncio.sleep(_LOOK_S)
                # Viewers must learn that nothing reaches them.
                self.ready.clear()
                self.router.clear()

    async def drain(self) -> None:
        for _ in range(10):
            copied = self._copied
            await asyncio.sleep(_LOOK_S / 2)
            if copied == self._copied:
                break
        await self.router.drain()

    async def _keep_connected(self) -> None:
        try:
            await self._link.run()
        except StreamsleepError as error:
            log.warning("the phone page gets no labels: %s", error)

    def _copy(self, topic: str, payload: bytes, _retained: bool) -> None:
        self._copied += 1
        self.router.publish(Message(topic, payload, retain=topic.endswith(_RETAINED)))
