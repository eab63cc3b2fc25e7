"""Brings the samples of a source onto the scorer's loop."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress

from streamsleep.live.engine import Engine
from streamsleep.messages.events import Event, Sink, Tick
from streamsleep.sources.delivery import BlockingSource, Delivery
from streamsleep.transport.mqtt.client import OnMessage

_MOST_QUEUED_DELIVERIES = 20_000
_PARTING_S = 2.0
_ACK_EVERY = 10  # Mosquitto stops sending at 20 packets that are not acknowledged.
_MOST_DEVICES_SAVED_FIRST = 32  # For more, a write for every few packets would not keep up.


async def read_source(source: BlockingSource, accept: Callable[[Delivery], None]) -> None:
    """Accept all that the source delivers, until cancelled. It blocks, so a thread reads it."""
    loop, room = asyncio.get_running_loop(), threading.Semaphore(_MOST_QUEUED_DELIVERIES)
    arrivals: asyncio.Queue[Delivery | Exception] = asyncio.Queue()

    def read() -> None:
        with suppress(RuntimeError):  # The loop has closed.
            try:
                for delivery in source.deliveries():
                    room.acquire()
                    loop.call_soon_threadsafe(arrivals.put_nowait, delivery)
            except Exception as error:
                loop.call_soon_threadsafe(arrivals.put_nowait, error)

    (thread := threading.Thread(target=read, daemon=True)).start()
    try:
        while not isinstance(arrival := await arrivals.get(), Exception):
            room.release()
            accept(arrival)
        raise arrival
    finally:
        source.stop()
        await asyncio.to_thread(thread.join, _PARTING_S)


class PacketIntake(Sink):
    """Takes MQTT packets, and acknowledges them once their samples are stored.

    So an outside broker keeps, for the next run, all that a stop or a crash kept us from storing. Without
    `take_acks` the connection acknowledges by itself.
    """

    def __init__(self, engine: Engine, take: OnMessage, take_acks: Callable[[], Callable[[], None]] | None) -> None:
        self._engine, self._take, self._take_acks = engine, take, take_acks
        self._is_open, self._owed = True, 0

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._is_open:
            self._take(topic, payload, retained)
            self._owed += 1
            if self._owed == _ACK_EVERY:
                asyncio.get_running_loop().call_soon(self._acknowledge)  # With the rest of what has been read.

    def handle(self, event: Event) -> None:
        if isinstance(event, Tick):
            self._acknowledge()

    def close(self) -> None:
        """What comes from now on is neither taken nor acknowledged."""
        self._acknowledge()
        self._is_open = False

    def _acknowledge(self) -> None:
        if self._owed and self._take_acks is not None:
            self._owed, acknowledge = 0, self._take_acks()
            if len(self._engine.sessions) > _MOST_DEVICES_SAVED_FIRST:
                acknowledge()
            else:
                self._engine.save(then=acknowledge)
