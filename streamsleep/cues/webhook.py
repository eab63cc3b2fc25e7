"""Calls the address that the user named when an alarm rings."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import aiohttp

from streamsleep.cues.options import check_webhook
from streamsleep.messages.cue_events import Trigger
from streamsleep.messages.payloads import Json
from streamsleep.tasks import background, task_group, within

log = logging.getLogger(__name__)

_TIMEOUT_S = 10.0
_PAUSES_S = (2.0, 10.0, 30.0, 60.0)
_CLOSING_S = 1.0
# With these, ntfy shows the body's `message` at its loudest priority. Other receivers ignore them.
_NTFY_HEADERS = {"X-Template": "yes", "X-Message": "{{.message}}", "X-Title": "streamsleep", "X-Priority": "5"}


@asynccontextmanager
async def open_webhook(url: str) -> AsyncIterator[Callable[[Trigger], None]]:
    """Gives a function that starts a call and returns at once. Calls under way get a moment when the block ends."""
    triggers: asyncio.Queue[Trigger] = asyncio.Queue()

    async def call(trigger: Trigger) -> None:
        await _post_with_retries(url, trigger.to_json() | {"message": f"Time to wake up ({trigger.rule})"})
        triggers.task_done()

    async def start_calls() -> None:
        async with task_group() as calls:
            while True:
                calls.create_task(call(await triggers.get()))

    async with background(start_calls()):
        yield triggers.put_nowait
        await within(_CLOSING_S, triggers.join())


async def _post_with_retries(url: str, body: Json) -> None:
    host = check_webhook(url)
    for pause_s in (*_PAUSES_S, None):
        try:
            if (status := await _post(url, body)) < 300:
                return
            fault, is_final = f"it answered {status}", status < 500 and status not in (408, 429)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            fault, is_final = type(error).__name__, False  # Its text may hold the address.
        if is_final or pause_s is None:
            log.warning("the alarm's webhook on %s failed (%s). Check --webhook.", host, fault)
            return
        log.warning("the alarm's webhook on %s failed (%s); trying again in %g s", host, fault, pause_s)
        await asyncio.sleep(pause_s)


async def _post(url: str, body: Json) -> int:
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
        # A redirect would send the message to a host that the user never named.
        session.post(url, json=body, headers=_NTFY_HEADERS, allow_redirects=False) as response,
    ):
        return response.status
