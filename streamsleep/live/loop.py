"""Drives the engine from asyncio: batches its work and keeps its time."""

import asyncio
import math
from collections.abc import Callable

from streamsleep.live.engine import Engine
from streamsleep.sources.delivery import Delivery
from streamsleep.transport.mqtt.connection import MqttConnection

_TICK_S = 0.25
# How long an epoch may wait for others. With thousands of devices, fuller batches halve the cost of each.
_LEAST_BATCH_S, _BATCH_S_PER_DEVICE, _MOST_BATCH_S = 0.005, 6e-6, 0.05


class RunLoop:
    """A live scorer, less its source and its journal: `run` and each of a fleet's shards have one."""

    def __init__(self, engine: Engine, connection: MqttConnection) -> None:
        self._engine, self._connection, self._clock = engine, connection, engine.clock
        self._ticked = asyncio.Event()
        self._flush_is_planned, self._last_flush = False, -math.inf
        self._busy_at = self._clock.now()  # When samples last came, or could not have.

    @property
    def idle_s(self) -> float:
        """For how long no samples have come, once some have."""
        last_heard = self._engine.last_heard
        return -math.inf if last_heard is None else self._clock.now() - max(last_heard, self._busy_at)

    def accept(self, delivery: Delivery) -> None:
        self._engine.accept(delivery)
        if not self._flush_is_planned and self._engine.due:
            # A lone epoch is scored at once; in a crowd, epochs wait a moment to share one call of the model.
            batch_s = min(max(_LEAST_BATCH_S, _BATCH_S_PER_DEVICE * len(self._engine.sessions)), _MOST_BATCH_S)
            if (wait_s := self._last_flush + batch_s - self._clock.now()) < 0:
                self._flush()
            else:
                self._flush_is_planned = True
                asyncio.get_running_loop().call_later(wait_s, self._flush)

    async def keep_time(self) -> None:
        engine, connection = self._engine, self._connection
        while True:
            before = self._clock.now()
            await asyncio.sleep(_TICK_S)
            listening = connection.connected.is_set() or engine.config.has_local_source
            # A tick that came late means that we were busy, and samples may be waiting.
            if not listening or self._clock.now() - before > 4 * _TICK_S:
                self._busy_at = self._clock.now()
            try:
                engine.tick(listening=listening, delivered=not connection.backlog)
            except Exception as error:
                engine.dispatcher.failures.report("keeping time", error, "scoring goes on")
            self._ticked.set()
            self._ticked.clear()

    async def until(self, condition: Callable[[], bool]) -> None:
        """The condition is looked at after each tick."""
        await self._ticked.wait()
        while not condition():
            await self._ticked.wait()

    def _flush(self) -> None:
        self._flush_is_planned = False
        self._engine.flush()
        self._last_flush = self._clock.now()
