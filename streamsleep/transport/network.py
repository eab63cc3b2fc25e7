"""Sockets: how we connect, where we listen, and where others find us."""

import asyncio
import socket
import ssl
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

_CONNECT_WITHIN_S, _HANDSHAKE_WITHIN_S = 5.0, 15.0


async def open_connection(protocol: asyncio.BufferedProtocol, host: str, port: int, tls: ssl.SSLContext | None) -> None:
    """Tries each of the host's addresses, and raises the OSError of the last."""
    *others, last = await _resolve(host, port)
    for family, _, _, _, address in others:
        with suppress(OSError):
            connected = await _connected_socket(family, address)
            break
    else:
        connected = await _connected_socket(last[0], last[4])
    options: dict[str, Any] = {"server_hostname": host, "ssl_handshake_timeout": _HANDSHAKE_WITHIN_S} if tls else {}
    await asyncio.get_running_loop().create_connection(lambda: protocol, sock=connected, ssl=tls, **options)


async def _connected_socket(family: int, address: tuple[Any, ...]) -> socket.socket:
    connecting = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)  # So named, asyncio sets TCP_NODELAY.
    try:
        connecting.setblocking(False)
        async with asyncio.timeout(_CONNECT_WITHIN_S):
            await asyncio.get_running_loop().sock_connect(connecting, address)
    except BaseException:
        connecting.close()
        raise
    return connecting


async def _resolve(host: str, port: int) -> list[Any]:
    """A look-up cannot be interrupted. In asyncio's own threads, a dead name server would hold up the process's end."""
    with suppress(socket.gaierror):
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    answer = Future[list[Any]]()

    def look_up() -> None:
        if answer.set_running_or_notify_cancel():
            try:
                answer.set_result(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
            except OSError as error:
                answer.set_exception(error)

    threading.Thread(target=look_up, daemon=True).start()
    return await asyncio.wrap_future(answer)


def listen(port: int, *, lan: bool) -> socket.socket:
    listener = socket.create_server(("0.0.0.0" if lan else "127.0.0.1", port))
    listener.setblocking(False)
    return listener


def lan_addresses() -> list[str]:
    """This machine's IPv4 addresses, the likeliest for a phone first."""
    import ipaddress

    import psutil

    # A phone is on the Wi-Fi or the wire, not behind a container's bridge or a VPN.
    virtual = (
        "docker",
        "br-",
        "veth",
        "virbr",
        "vmnet",
        "vbox",
        "tun",
        "utun",
        "tap",
        "wg",
        "tailscale",
        "zt",
        "bridge",
    )
    states, ranked = psutil.net_if_stats(), []
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family == socket.AF_INET and name in states and states[name].isup:
                address = ipaddress.ip_address(entry.address)
                if not address.is_loopback:
                    rank = address.is_link_local, name.lower().startswith(virtual), not address.is_private
                    ranked.append((rank, entry.address))
    return [address for _, address in sorted(ranked)]
