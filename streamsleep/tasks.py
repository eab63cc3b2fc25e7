"""The one way to run something beside the code at hand: as a task that lives inside a block."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

Job = Coroutine[Any, Any, object]


@asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A TaskGroup that raises the first error itself, so that a StreamsleepError still reaches the user as one line."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except BaseExceptionGroup as errors:
        first = errors.exceptions[0]
        raise first from first.__cause__


@asynccontextmanager
async def background(*jobs: Job) -> AsyncIterator[None]:
    """Runs the jobs until the block ends. A job may end sooner, and one that fails ends the block with its error."""
    async with task_group() as group:
        tasks = [group.create_task(job) for job in jobs]
        await asyncio.sleep(0)  # Each has begun, and so will clean up after itself.
        yield
        for task in tasks:
            task.cancel()


async def then_set(done: asyncio.Event, job: Awaitable[object]) -> None:
    await job
    done.set()


async def within(seconds: float | None, outcome: Awaitable[object]) -> bool:
    """Whether the outcome came in time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await outcome
            return True
    return False
