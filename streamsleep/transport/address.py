"""Where a broker is, and how to be let in."""

import asyncio
import re
import ssl
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from streamsleep.errors import StreamsleepError
from streamsleep.transport.network import open_connection

MQTT_PORT = 1883
_MQTTS_PORT = 8883


@dataclass(frozen=True)
class BrokerAddress:
    """A broker's host and port, and our account there. It prints without its secrets."""

    host: str = "127.0.0.1"
    port: int = MQTT_PORT
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: Path | None = None
    others: tuple["BrokerAddress", ...] = ()  # Further nodes of the same cluster.

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def next_node(self) -> "BrokerAddress":
        """The same cluster, with the node to try after this one in front."""
        return replace(self.others[0], others=(*self.others[1:], replace(self, others=()))) if self.others else self

    async def connect(self, protocol: asyncio.BufferedProtocol) -> None:
        """Join the protocol to the broker, or raise OSError. An override can do so without a socket."""
        await open_connection(protocol, self.host, self.port, self.tls_context())

    def tls_context(self) -> ssl.SSLContext | None:
        return _verifying_context(self.ca_file) if self.tls else None


@lru_cache(maxsize=4)
def _verifying_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise StreamsleepError(f"cannot load the certificate {ca_file}: {error.strerror}. Check --ca-file.") from error


def parse_broker(url: str | None, ca_file: Path | None = None) -> BrokerAddress:
    """None is the embedded broker on this machine. Commas separate the URLs of a cluster's nodes."""
    if url is None:
        return BrokerAddress()
    # A comma before an @ belongs to a password, unless a new URL starts there.
    urls = [part for whole in re.split(r",\s*(?=mqtts?://)", url) for part in re.split(r",\s*(?!.*@)", whole)]
    first, *others = (_parse_node(part, ca_file) for part in urls)
    if any(node.tls != first.tls for node in others):
        raise StreamsleepError("some of the broker's nodes are encrypted and some are not. Give each its mqtts://.")
    others = [node if node.username else replace(first, host=node.host, port=node.port) for node in others]
    return replace(first, others=tuple(others))


def _parse_node(url: str, ca_file: Path | None) -> BrokerAddress:
    """Errors never quote the URL, which may hold a password."""
    form = "Write it as mqtt://user:password@host:port or mqtts://…, with / ? # in a password percent-encoded."
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise StreamsleepError(f"the broker's host or port is not valid. {form}") from None
    if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or port == 0 or "@" in url.split(parts.netloc, 1)[1]:
        raise StreamsleepError(f"the broker's address is not valid. {form}")
    tls = parts.scheme == "mqtts"
    if ca_file is not None and not tls:
        raise StreamsleepError("--ca-file is for TLS, and mqtt:// is not encrypted. Use mqtts://.")
    username, password = (None if part is None else unquote(part) for part in (parts.username, parts.password))
    return BrokerAddress(parts.hostname, port or (_MQTTS_PORT if tls else MQTT_PORT), username, password, tls, ca_file)
