"""Last wills, with which the broker says `offline` for the devices of a scorer that dies."""

import asyncio
from contextlib import suppress

import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.messages.events import DeviceGone, DeviceStatus, Event, Sink, State
from streamsleep.messages.topics import topic
from streamsleep.tasks import background, task_group
from streamsleep.transport.mqtt.connection import MqttConnection

# A connection has only one will, so each takes a connection. Past these, `status` going stale must do.
MOST_WILLS = 32


class WillSink(Sink):
    """Holds a connection for each device, to the broker of `connection`, while `run` runs."""

    def __init__(self, connection: MqttConnection) -> None:
        self._connection = connection
        self._withdrawals: dict[str, asyncio.Event] = {}
        self._new: asyncio.Queue[tuple[str, asyncio.Event]] = asyncio.Queue()

    def handle(self, event: Event) -> None:
        match event:
            case DeviceStatus(device) if device not in self._withdrawals and len(self._withdrawals) < MOST_WILLS:
                self._withdrawals[device] = asyncio.Event()
                self._new.put_nowait((device, self._withdrawals[device]))
            case DeviceGone(device) if device in self._withdrawals:
                self._withdrawals.pop(device).set()

    async def run(self) -> None:
        """Until cancelled, which withdraws the wills."""
        async with task_group() as holders:
            while True:
                holders.create_task(self._hold(*await self._new.get()))

    async def _hold(self, device: str, withdrawn: asyncio.Event) -> None:
        will = topic(device, "status"), orjson.dumps({"device": device, "status": State.OFFLINE.value})
        with suppress(StreamsleepError):  # A refusal is the main connection's to report.
            async with background(MqttConnection(self._connection.address, will=will, quiet=True).run()):
                await withdrawn.wait()
