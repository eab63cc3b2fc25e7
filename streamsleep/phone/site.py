"""The web server: a fixed set of files, and /mqtt."""

import asyncio
import contextlib
import logging
import socket
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from streamsleep.phone.mirror import Mirror
from streamsleep.phone.websocket import converse
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.broker.access import Role
from streamsleep.transport.broker.connection import LARGEST_VIEWER_PACKET_BYTES
from streamsleep.transport.tokens import is_token

_APP = Path(__file__).with_name("static")
# Not from `mimetypes`: on Windows it believes the registry, where .js is often plain text.
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".webmanifest": "application/manifest+json",
    ".png": "image/png",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
_MOST_SOCKETS = 200
_BROKER_WAIT_S = 3.0
_MUTE = logging.Logger("web", logging.CRITICAL + 1)  # A stranger's bad request is no news for a sleeper.


class _Site:
    def __init__(self, mirror: Mirror, token: str, *, lan: bool) -> None:
        self._mirror, self._token, self._sockets = mirror, token, 0
        # A request only ever picks from this table, so no path can lead out of the folder.
        files = [path for path in _APP.iterdir() if path.suffix in _TYPES]
        self._files = {f"/{path.name}": (path.read_bytes(), _TYPES[path.suffix]) for path in files}
        self._files["/"] = self._files["/index.html"]
        self._names = {"localhost", "127.0.0.1", "::1"}
        if lan:
            name = socket.gethostname().lower()
            self._names |= {name, f"{name.partition('.')[0]}.local"}

    @web.middleware
    async def refuse_foreigners(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Another site's page gives itself away by its Origin or, if its name now resolves to us, by Host."""
        host, origin = request.headers.get("Host", "").lower(), request.headers.get("Origin")
        reached = request.get_extra_info("sockname", ["localhost"])[0]
        try:
            is_ours = "@" not in host and urlsplit(f"//{host}").hostname in {reached, *self._names}
        except ValueError:
            is_ours = False
        if not is_ours or (origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")):
            raise web.HTTPForbidden(text="Foreign Host or Origin. Use the address that `streamsleep phone` prints.\n")
        return await handler(request)

    async def file(self, request: web.Request) -> web.Response:
        if request.path not in self._files:
            raise web.HTTPNotFound
        body, content_type = self._files[request.path]
        return web.Response(body=body, headers={"Content-Type": content_type, **_HEADERS})

    async def mqtt(self, request: web.Request) -> web.WebSocketResponse:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._mirror.ready.wait(), _BROKER_WAIT_S)
        if not self._mirror.ready.is_set() or self._sockets >= _MOST_SOCKETS:
            raise web.HTTPServiceUnavailable
        websocket = web.WebSocketResponse(
            protocols=["mqtt", "mqttv3.1"], max_msg_size=2 * LARGEST_VIEWER_PACKET_BYTES, compress=False, timeout=1
        )
        self._sockets += 1
        try:
            await websocket.prepare(request)
            await converse(request, websocket, self._mirror.router, self._admit)
        finally:
            self._sockets -= 1
        return websocket

    def _admit(self, password: bytes) -> Role | None:
        return Role.VIEWER if is_token(password, self._token) else None


async def serve(listener: socket.socket, broker: BrokerAddress, token: str, *, lan: bool) -> None:
    """Until cancelled."""
    mirror = Mirror(broker)
    site = _Site(mirror, token, lan=lan)
    application = web.Application(middlewares=[site.refuse_foreigners])
    application.add_routes([web.get("/mqtt", site.mqtt), web.get("/{name:.*}", site.file)])
    runner = web.AppRunner(application, access_log=None, logger=_MUTE, shutdown_timeout=0.2, keepalive_timeout=30)
    await runner.setup()
    copying = asyncio.create_task(mirror.run())
    try:
        await web.SockSite(runner, listener).start()
        await asyncio.shield(copying)
    finally:
        await mirror.drain()
        copying.cancel()
        mirror.router.clear()
        await asyncio.gather(copying, runner.cleanup(), return_exceptions=True)
