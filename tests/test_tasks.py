import asyncio

import pytest

from streamsleep import StreamsleepError
from streamsleep.tasks import background, within


def test_a_job_has_ended_by_the_time_its_block_has():
    steps = []

    async def job(started):
        try:
            started.set()
            await asyncio.Event().wait()
        finally:
            steps.append("job")

    async def main():
        async with background(job(started := asyncio.Event())):
            await started.wait()
        steps.append("block")

    asyncio.run(main())
    assert steps == ["job", "block"]


def test_a_job_that_fails_ends_its_block_with_its_own_error():
    async def job():
        raise StreamsleepError("refused")

    async def main():
        async with background(job()):
            await asyncio.Event().wait()

    with pytest.raises(StreamsleepError, match="refused"):
        asyncio.run(main())


def test_within_tells_whether_the_outcome_came():
    async def main():
        (done := asyncio.Event()).set()
        return await within(60, done.wait()), await within(0, asyncio.Event().wait())

    assert asyncio.run(main()) == (True, False)
