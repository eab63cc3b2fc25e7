"""The web server: puts together the routes for what is on offer."""

import asyncio
import logging
import socket

from aiohttp import web

from streamsleep.phone.mirror import Mirror
from streamsleep.phone.offer import Offer
from streamsleep.phone.routes.alarm import alarm_routes
from streamsleep.phone.routes.answers import answer, explain_errors
from streamsleep.phone.routes.eeg import eeg_routes
from streamsleep.phone.routes.files import file_routes
from streamsleep.phone.routes.guard import Guard
from streamsleep.phone.routes.nights import night_routes, review_routes
from streamsleep.phone.routes.websocket import mqtt_routes

_LARGEST_BODY_BYTES = 4096
_MUTE = logging.Logger("web", logging.CRITICAL + 1)  # A stranger's bad request is no news for a sleeper.


async def serve(listener: socket.socket, offer: Offer) -> None:
    """Until cancelled."""
    mirror = None if offer.broker is None else Mirror(offer.broker)
    application = _application(offer, mirror)
    runner = web.AppRunner(application, access_log=None, logger=_MUTE, shutdown_timeout=0.2, keepalive_timeout=30)
    await runner.setup()
    copying = asyncio.create_task(asyncio.Event().wait() if mirror is None else mirror.run())
    try:
        await web.SockSite(
            runner, listener, ssl_context=offer.certificate.context if offer.certificate else None
        ).start()
        await asyncio.shield(copying)
    finally:
        if mirror is not None:
            await mirror.drain()
            mirror.router.clear()
        copying.cancel()
        await asyncio.gather(copying, runner.cleanup(), return_exceptions=True)


def _application(offer: Offer, mirror: Mirror | None) -> web.Application:
    guard = Guard(offer)

    async def describe(request: web.Request) -> web.Response:
        parts = {"live": mirror, "eeg": offer.scope, "alarm": offer.alarms, "nights": offer.library}
        return answer(
            {name: part is not None for name, part in parts.items()} | {"control": guard.has_control(request)}
        )

    middlewares = [guard.refuse_foreigners, guard.require_token, explain_errors]
    application = web.Application(middlewares=middlewares, client_max_size=_LARGEST_BODY_BYTES)
    application.add_routes([web.get("/api/site", describe)])
    if mirror is not None:
        application.add_routes(mqtt_routes(mirror, guard.admit))
    if offer.scope is not None:
        application.add_routes(eeg_routes(offer.scope, offer.library))
    if offer.alarms is not None:
        application.add_routes(alarm_routes(offer.alarms))
    if offer.library is not None:
        application.add_routes(night_routes(offer.library) + review_routes(offer.library, guard))
    application.add_routes(file_routes())
    return application
