"""Takes the page's port at once, and loads the web server when the first visitor comes."""

import asyncio
import importlib
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from streamsleep.errors import StreamsleepError
from streamsleep.phone.offer import Offer
from streamsleep.transport.network import listen

USUAL_PORT = 8420


@asynccontextmanager
async def serve_page(port: int | None, offer: Offer) -> AsyncIterator[int]:
    """Gives the port that it took."""
    with _take_port(port, offer.lan) as listener:
        serving = asyncio.create_task(_serve_once_visited(listener, offer))
        try:
            yield listener.getsockname()[1]
        finally:
            serving.cancel()
            with suppress(asyncio.CancelledError):
                await serving


def _take_port(port: int | None, lan: bool) -> socket.socket:
    try:
        return listen(USUAL_PORT if port is None else port, lan=lan)
    except OSError as error:
        if port is None:
            return listen(0, lan=lan)
        raise StreamsleepError(f"port {port} is in use or closed to us. Choose another with --web-port.") from error


async def _serve_once_visited(listener: socket.socket, offer: Offer) -> None:
    # aiohttp would add a quarter of a second to every launch, and its memory to every night that nobody watches.
    loop, visited = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(listener, visited.set)
    try:
        await visited.wait()
    finally:
        loop.remove_reader(listener)
    site = await asyncio.to_thread(importlib.import_module, "streamsleep.phone.site")
    await site.serve(listener, offer)
