"""Calls the address that the user named when an alarm rings."""

import asyncio
import logging
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

_TIMEOUT_S = 10.0
_PAUSES_S = (2.0, 10.0, 30.0, 60.0)
_PARTING_S = 3.0
# With these, ntfy shows the body's `message` at its loudest priority. Other receivers ignore them.
_NTFY_HEADERS = {"X-Template": "yes", "X-Message": "{{.message}}", "X-Title": "streamsleep", "X-Priority": "5"}


def check_webhook(url: str) -> str:
    """The host. Only that may be shown, since the rest of such an address is its password."""
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable():
            return parts.hostname
    except ValueError:
        pass
    raise StreamsleepError("the webhook is no web address. Give --webhook in full, beginning with https:// or http://.")


class Webhook:
    def __init__(self, url: str) -> None:
        self._url, self._host = url.strip(), check_webhook(url.strip())
        self._calls: set[asyncio.Task[None]] = set()

    def call(self, trigger: dict[str, Any]) -> None:
        """Returns at once."""
        task = asyncio.create_task(self._insist(trigger | {"message": f"Time to wake up ({trigger['rule']})"}))
        self._calls.add(task)
        task.add_done_callback(self._calls.discard)

    async def close(self) -> None:
        if self._calls:
            _, unfinished = await asyncio.wait(self._calls, timeout=_PARTING_S)
            for task in unfinished:
                task.cancel()
            await asyncio.gather(*unfinished, return_exceptions=True)

    async def _insist(self, body: dict[str, Any]) -> None:
        for pause_s in (*_PAUSES_S, None):
            try:
                status = await self._post(body)
                fault, is_final = f"it answered {status}", status < 500 and status not in (408, 429)
                if status < 300:
                    return
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                fault, is_final = type(error).__name__, False  # Its text may hold the address.
            if is_final or pause_s is None:
                log.warning("the alarm's webhook on %s failed (%s). Check --webhook.", self._host, fault)
                return
            log.warning("the alarm's webhook on %s failed (%s); trying again in %g s", self._host, fault, pause_s)
            await asyncio.sleep(pause_s)

    async def _post(self, body: dict[str, Any]) -> int:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
            # A redirect would send the message to a host that the user never named.
            session.post(self._url, json=body, headers=_NTFY_HEADERS, allow_redirects=False) as response,
        ):
            return response.status
