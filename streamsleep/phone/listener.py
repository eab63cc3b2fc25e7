"""Takes the page's port at once, and loads the web server when the first visitor comes."""

import asyncio
import importlib
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streamsleep.errors import StreamsleepError
from streamsleep.phone.site_config import SiteConfig
from streamsleep.tasks import task_group
from streamsleep.transport.network import listen

log = logging.getLogger(__name__)

USUAL_PORT = 8420


@asynccontextmanager
async def serve_page(port: int | None, config: SiteConfig) -> AsyncIterator[int]:
    """Gives the port that it took."""
    with _take_port(port, config.lan) as listener:
        woken, stop = asyncio.Event(), asyncio.Event()
        async with task_group() as tasks:
            tasks.create_task(_serve_once_visited(listener, config, woken, stop))
            yield listener.getsockname()[1]
            stop.set()
            woken.set()


def _take_port(port: int | None, lan: bool) -> socket.socket:
    try:
        return listen(USUAL_PORT if port is None else port, lan=lan)
    except OSError as error:
        if port is None:
            return listen(0, lan=lan)
        raise StreamsleepError(f"port {port} is in use or closed to us. Choose another with --web-port.") from error


async def _serve_once_visited(
    listener: socket.socket, config: SiteConfig, woken: asyncio.Event, stop: asyncio.Event
) -> None:
    # aiohttp would add a quarter of a second to every launch, and its memory to every night that nobody watches.
    loop = asyncio.get_running_loop()
    loop.add_reader(listener, woken.set)
    try:
        await woken.wait()
    finally:
        loop.remove_reader(listener)
    if stop.is_set():
        return
    try:
        site = await asyncio.to_thread(importlib.import_module, "streamsleep.phone.site")
        await site.serve(listener, config, stop)
    except Exception as error:
        log.warning("the page failed (%r); scoring and the alarm go on", error)
