"""The web server: puts together the routes for what is configured."""

import asyncio
import contextlib
import logging
import socket

from aiohttp import web

from streamsleep.phone.api.routes import api_routes, refusals_as_json
from streamsleep.phone.mirror import Mirror
from streamsleep.phone.routes.alarm import alarm_routes
from streamsleep.phone.routes.answers import answer, explain_errors
from streamsleep.phone.routes.control import control_routes
from streamsleep.phone.routes.eeg import eeg_routes
from streamsleep.phone.routes.files import file_routes
from streamsleep.phone.routes.guard import Guard
from streamsleep.phone.routes.nights import night_routes, review_routes
from streamsleep.phone.routes.websocket import mqtt_routes
from streamsleep.phone.site_config import SiteConfig
from streamsleep.tasks import background

_LARGEST_BODY_BYTES = 4096
_MUTE = logging.Logger("web", logging.CRITICAL + 1)  # A stranger's bad request is no news for a sleeper.


async def serve(listener: socket.socket, config: SiteConfig, stop: asyncio.Event) -> None:
    """Until `stop`, and then until the open pages have the last messages."""
    mirror = None if config.broker is None else Mirror(config.broker)
    application = _application(config, mirror)
    runner = web.AppRunner(application, access_log=None, logger=_MUTE, shutdown_timeout=0.2, keepalive_timeout=30)
    await runner.setup()
    try:
        async with contextlib.nullcontext() if mirror is None else background(mirror.run()):
            context = config.certificate.context if config.certificate else None
            await web.SockSite(runner, listener, ssl_context=context).start()
            await stop.wait()
            if mirror is not None:
                await mirror.drain()
                mirror.router.clear()
    finally:
        await runner.cleanup()


def _application(config: SiteConfig, mirror: Mirror | None) -> web.Application:
    guard = Guard(config)

    async def describe(request: web.Request) -> web.Response:
        parts = {"live": mirror, "eeg": config.eeg, "alarm": config.alarms, "nights": config.library}
        return answer(
            {name: part is not None for name, part in parts.items()} | {"control": guard.has_control(request)}
        )

    middlewares = [refusals_as_json, guard.refuse_foreigners, guard.require_token, explain_errors]
    application = web.Application(middlewares=middlewares, client_max_size=_LARGEST_BODY_BYTES)
    application.on_response_prepare.append(guard.let_app_read)
    application.add_routes([web.get("/api/site", describe), *api_routes(mirror, config.library, guard)])
    if mirror is not None:
        application.add_routes(mqtt_routes(mirror, guard.admit))
    if config.eeg is not None:
        application.add_routes(eeg_routes(config.eeg, config.library))
    if config.alarms is not None:
        application.add_routes(alarm_routes(config.alarms))
    if config.control_room is not None:
        application.add_routes(control_routes(config.control_room, guard))
    if config.library is not None:
        application.add_routes(night_routes(config.library, guard) + review_routes(config.library, guard))
    application.add_routes(file_routes())
    return application
