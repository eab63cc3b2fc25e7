"""Carries a broker connection over a WebSocket."""

import asyncio
import contextlib
from collections.abc import Callable

from aiohttp import WSMsgType, web

from streamsleep.transport.broker.access import Role
from streamsleep.transport.broker.connection import Connection
from streamsleep.transport.broker.router import Router


class _Line:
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


async def converse(
    request: web.Request, websocket: web.WebSocketResponse, router: Router, admit: Callable[[bytes], Role | None]
) -> None:
    if request.transport is None:
        return
    line = _Line(request.transport)
    connection = Connection(router, line, admit)

    async def send_all() -> None:
        with contextlib.suppress(ConnectionError):
            while (data := await line.outbox.get()) is not None:
                connection.set_writable(False)
                await websocket.send_bytes(data)
                connection.set_writable(True)
            await websocket.close()

    sending = asyncio.create_task(send_all())
    try:
        async for frame in websocket:
            if frame.type is not WSMsgType.BINARY:
                break
            connection.feed(frame.data)
    finally:
        connection.drop()
        sending.cancel()
