"""Serves the page with no scorer running."""

import asyncio
import contextlib
import logging
import signal

from streamsleep.phone.invitation import forget_view, invite
from streamsleep.phone.listener import serve_page
from streamsleep.phone.offer import Offer

log = logging.getLogger(__name__)


def serve_until_interrupted(port: int | None, offer: Offer, night: str | None) -> None:
    """With the key of a `night`, the address that is printed opens its review."""

    async def serve() -> None:
        async with serve_page(port, offer) as taken:
            invite(taken, offer, control=True, path="" if night is None else f"review.html?night={night}")
            log.info("ready: open the page in a browser; Ctrl-C stops")
            await asyncio.Event().wait()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Windows' default loop has no add_reader, with which the listener waits for a visitor.
    runner = asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)
    with contextlib.suppress(KeyboardInterrupt), runner:
        runner.run(serve())
    forget_view()
