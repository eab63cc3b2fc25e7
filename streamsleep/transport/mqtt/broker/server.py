"""The embedded broker's TCP listener."""

import asyncio
import ipaddress
import logging
import secrets
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import cast

from streamsleep.errors import StreamsleepError
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.broker.access import Role, limited_role
from streamsleep.transport.mqtt.broker.handler import ClientHandler
from streamsleep.transport.mqtt.broker.router import Router
from streamsleep.transport.network import listen
from streamsleep.transport.tokens import Tokens, claimed_limit, is_token

log = logging.getLogger(__name__)


class _TcpProtocol(asyncio.Protocol):
    """The adapter between one TCP socket and its ClientHandler."""

    def __init__(
        self, router: Router, admit: Callable[[str, bytes], Role | None], transports: set[asyncio.Transport]
    ) -> None:
        self._router, self._admit, self._transports = router, admit, transports

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transports.add(self._transport)
        self._transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        host = (transport.get_extra_info("peername") or ["0.0.0.0"])[0]
        self._handler = ClientHandler(self._router, self._transport, lambda password: self._admit(host, password))

    def data_received(self, data: bytes) -> None:
        self._handler.feed(data)

    def pause_writing(self) -> None:
        self._handler.set_writable(False)

    def resume_writing(self) -> None:
        self._handler.set_writable(True)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transports.discard(self._transport)
        self._handler.set_writable(False)
        self._handler.drop()


@asynccontextmanager
async def embedded_broker(port: int, lan_tokens: Tokens | None = None) -> AsyncIterator[BrokerAddress]:
    """Listens on loopback, or with `lan_tokens` everywhere. The address is the scorer's own way in."""
    try:
        listener = listen(port, lan=lan_tokens is not None)
    except OSError as error:
        raise StreamsleepError(
            f"port {port} is in use or closed to us. Choose another with --port, "
            f"or use the broker that is there with --broker mqtt://127.0.0.1:{port}."
        ) from error
    secret = secrets.token_urlsafe()
    roles = {secret: Role.SCORER}
    if lan_tokens is not None:
        roles |= {lan_tokens.viewer: Role.VIEWER, lan_tokens.device: Role.DEVICE}

    def admit(host: str, password: bytes) -> Role | None:
        for token, role in roles.items():
            if is_token(password, token):
                return role
        # Without tokens only this machine connects, and may read all. An app that asks for less still gets less.
        if limited := limited_role(claimed_limit(password) if lan_tokens is None else lan_tokens.limit_of(password)):
            return limited
        # With tokens in use, a mistyped one must not open more than the right one would.
        is_anonymous = lan_tokens is None or not password
        return Role.LOCAL if is_anonymous and ipaddress.ip_address(host).is_loopback else None

    router, transports = Router(), set[asyncio.Transport]()
    address = BrokerAddress(port=listener.getsockname()[1], username="scorer", password=secret)
    server = await asyncio.get_running_loop().create_server(
        lambda: _TcpProtocol(router, admit, transports), sock=listener, backlog=1024
    )
    log.info("broker: %s", address)
    if lan_tokens is not None:
        log.info("a headband on the network needs the password that `streamsleep phone --device-token` prints")
    try:
        yield address
    finally:
        server.close()
        await router.drain()
        router.clear()
        for transport in list(transports):
            transport.abort()
        await asyncio.sleep(0)  # The sockets close in the loop's next turn.
