"""Runs a command's loop until it is told to stop."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Callable

from streamsleep.tasks import Job, background, then_set

_WAKE_EVERY_S = 0.2


def new_event_loop() -> asyncio.AbstractEventLoop:
    """Windows' default loop has no add_reader, with which the page waits for its first visitor."""
    return asyncio.SelectorEventLoop()


def run_until_signalled(main: Callable[[asyncio.Event], Job]) -> None:
    """Run `main(stop)`. SIGINT and SIGTERM set `stop`; a second one ends the process at once."""
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        loop, stop = runner.get_loop(), asyncio.Event()

        def on_signal(number: int, _frame: object) -> None:
            signal.signal(number, signal.SIG_DFL)
            with contextlib.suppress(RuntimeError):  # The loop has closed already.
                loop.call_soon_threadsafe(stop.set)

        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            # Under nohup a hang-up is ignored, and must stay so.
            if hasattr(signal, name) and (name != "SIGHUP" or signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN):
                signal.signal(getattr(signal, name), on_signal)
        runner.run(_interruptible(main(stop)) if sys.platform == "win32" else main(stop))


async def _interruptible(job: Job) -> None:
    """On Windows no signal interrupts a loop that waits, so its handler runs only when something else wakes that."""

    async def wake_often() -> None:
        while True:
            await asyncio.sleep(_WAKE_EVERY_S)

    async with background(wake_often()):
        await job


def run_or_cancel(job: Callable[[], Job]) -> None:
    """Run `job()` to its end, unless a signal cancels it first."""

    async def main(stop: asyncio.Event) -> None:
        async with background(then_set(stop, job())):
            await stop.wait()

    run_until_signalled(main)
