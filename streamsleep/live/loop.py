"""Drives the engine from asyncio: batches its work, keeps its time, and ends it on a signal."""

import asyncio
import contextlib
import errno
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

import aiomqtt

from streamsleep.live.engine import Engine
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.lsl import LslSource
from streamsleep.transport.mqtt.connection import MqttConnection

_TICK_S = 0.25
# How long an epoch may wait for others. With thousands of devices, fuller batches halve the cost of each.
_LEAST_BATCH_S, _BATCH_S_PER_DEVICE, _MOST_BATCH_S = 0.005, 5e-6, 0.03
_MOST_QUEUED_DELIVERIES = 20_000


def new_event_loop() -> asyncio.AbstractEventLoop:
    def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # aiomqtt leaves these behind when a connection breaks. The MqttConnection has noticed, and says so itself.
        error = context.get("exception")
        on_closed_socket = isinstance(error, OSError) and error.errno == errno.EBADF
        if not on_closed_socket and not ("future" in context and isinstance(error, aiomqtt.MqttError)):
            loop.default_exception_handler(context)

    # Windows' default loop has neither add_reader, which the MQTT client needs, nor add_signal_handler.
    loop = asyncio.SelectorEventLoop()
    loop.set_exception_handler(report)
    return loop


def run_until_signalled(main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """Run `main(stop)`. SIGINT and SIGTERM set `stop`; a second one ends the process at once."""
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        loop, stop = runner.get_loop(), asyncio.Event()

        def on_signal(number: int, _frame: object) -> None:
            signal.signal(number, signal.SIG_DFL)
            with contextlib.suppress(RuntimeError):  # The loop has closed already.
                loop.call_soon_threadsafe(stop.set)

        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            # Under nohup a hang-up is ignored, and must stay so.
            if hasattr(signal, name) and (name != "SIGHUP" or signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN):
                signal.signal(getattr(signal, name), on_signal)
        runner.run(main(stop))


async def first_to_end(*jobs: Coroutine[Any, Any, Any] | asyncio.Task[Any], grace_s: float = 15.0) -> None:
    """Wait for one job and pass on its error. The other coroutines are cancelled; tasks are left to their owners."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    ours = [task for task, job in zip(tasks, jobs, strict=True) if task is not job]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        await cancel(ours, grace_s)


async def cancel(tasks: Sequence[asyncio.Task[Any]], grace_s: float) -> None:
    """Cancel again every `grace_s`: Python 3.11's wait_for, which aiomqtt uses, can swallow a cancellation."""

    async def insist() -> None:
        while True:
            await asyncio.sleep(grace_s)
            for task in tasks:
                task.cancel()

    for task in tasks:
        task.cancel()
    insisting = asyncio.create_task(insist())
    try:
        await asyncio.gather(*tasks, return_exceptions=True)
    finally:
        insisting.cancel()


class RunLoop:
    """A live scorer, less its source and its journal: `run` and each of a fleet's shards are one of these."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.accepting = True
        self._loop = asyncio.get_running_loop()
        self._flush_is_planned, self._last_flush = False, 0.0

    def accept(self, delivery: Delivery) -> None:
        if not self.accepting:
            return
        self.engine.accept(delivery)
        if self.engine.due and not self._flush_is_planned:
            # A lone epoch is scored at once; in a crowd, epochs wait a moment to share one call of the model.
            batch_s = min(max(_LEAST_BATCH_S, _BATCH_S_PER_DEVICE * len(self.engine.sessions)), _MOST_BATCH_S)
            if self._loop.time() - self._last_flush > batch_s:
                self._flush()
            else:
                self._flush_is_planned = True
                self._loop.call_at(self._last_flush + batch_s, self._flush)

    async def keep_time(
        self, link: MqttConnection, *, hears_by_link: bool, exit_when_idle_s: float | None = None
    ) -> None:
        """Tick until samples have come and then stopped for `exit_when_idle_s`."""
        engine, idle_since, heard = self.engine, 0.0, None
        while True:
            before = self._loop.time()
            await asyncio.sleep(_TICK_S)
            listening, now = link.connected.is_set() or not hears_by_link, self._loop.time()
            engine.tick(listening=listening, delivered=not link.backlog)
            # A tick that came late means that we were busy, and samples may be waiting.
            if engine.last_heard != heard or not listening or now - before > 4 * _TICK_S:
                idle_since, heard = now, engine.last_heard
            if exit_when_idle_s is not None and heard is not None and now - idle_since >= exit_when_idle_s:
                return

    async def read(self, source: LslSource) -> None:
        """Accept all that a blocking source delivers, until cancelled."""
        room = threading.Semaphore(_MOST_QUEUED_DELIVERIES)
        outcome: asyncio.Future[None] = self._loop.create_future()

        def fail(error: Exception) -> None:
            if not outcome.done():
                outcome.set_exception(error)

        def accept(delivery: Delivery) -> None:
            room.release()
            try:
                self.accept(delivery)
            except Exception as error:
                fail(error)

        def pump(deliveries: Iterator[Delivery]) -> None:
            try:
                for delivery in deliveries:
                    room.acquire()
                    self._loop.call_soon_threadsafe(accept, delivery)
            except Exception as error:
                self._loop.call_soon_threadsafe(fail, error)

        thread = threading.Thread(target=pump, args=[source.deliveries()], daemon=True)
        thread.start()
        try:
            await outcome
        finally:
            source.stop()
            await asyncio.to_thread(thread.join, 10)

    def _flush(self) -> None:
        self._flush_is_planned = False
        if self.engine.due:
            self.engine.flush()
        self._last_flush = self._loop.time()
