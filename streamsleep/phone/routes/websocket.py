"""/mqtt: the labels, as MQTT over a WebSocket."""

import asyncio
import contextlib
from collections.abc import Callable

from aiohttp import WSMsgType, web

from streamsleep.phone.mirror import Mirror
from streamsleep.tasks import background
from streamsleep.transport.mqtt.broker.access import Role
from streamsleep.transport.mqtt.broker.handler import LARGEST_VIEWER_PACKET_BYTES, ClientHandler
from streamsleep.transport.mqtt.broker.router import Router

_MOST_SOCKETS = 200


class _WebSocketTransport:
    """A queue of frames that a ClientHandler writes to as to a socket. None in the `outbox` closes it."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.outbox: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._transport = transport

    def write(self, data: bytes) -> None:
        if data:
            self.outbox.put_nowait(data)

    def close(self) -> None:
        self.outbox.put_nowait(None)

    def abort(self) -> None:
        self._transport.abort()

    def pause_reading(self) -> None:
        """Only senders of samples are ever held back, and a viewer is none."""

    def resume_reading(self) -> None: ...


def mqtt_routes(mirror: Mirror, admit: Callable[[bytes], Role | None]) -> list[web.RouteDef]:
    sockets = 0

    async def mqtt(request: web.Request) -> web.WebSocketResponse:
        nonlocal sockets
        if not await mirror.becomes_ready() or sockets >= _MOST_SOCKETS:
            raise web.HTTPServiceUnavailable
        websocket = web.WebSocketResponse(
            protocols=["mqtt", "mqttv3.1"], max_msg_size=2 * LARGEST_VIEWER_PACKET_BYTES, compress=False, timeout=1
        )
        sockets += 1
        try:
            await websocket.prepare(request)
            await _serve(request, websocket, mirror.router, admit)
        finally:
            sockets -= 1
        return websocket

    return [web.get("/mqtt", mqtt)]


async def _serve(
    request: web.Request, websocket: web.WebSocketResponse, router: Router, admit: Callable[[bytes], Role | None]
) -> None:
    if request.transport is None:
        return
    transport = _WebSocketTransport(request.transport)
    handler = ClientHandler(router, transport, admit)

    async def send_all() -> None:
        with contextlib.suppress(ConnectionError):
            while (data := await transport.outbox.get()) is not None:
                handler.set_writable(False)
                await websocket.send_bytes(data)
                handler.set_writable(True)
            await websocket.close()

    try:
        async with background(send_all()):
            async for frame in websocket:
                if frame.type is not WSMsgType.BINARY:
                    break
                handler.feed(frame.data)
    finally:
        handler.drop()
