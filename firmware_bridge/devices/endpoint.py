"""Reads the --address of a device on the network."""

from urllib.parse import urlsplit

from streamsleep.errors import StreamsleepError


def parse_endpoint(text: str | None, host: str, port: int) -> tuple[str, int]:
    """`PORT`, `HOST` or `HOST:PORT`; what is left out keeps its default."""
    try:
        parts = urlsplit(f"//:{text}" if text and text.isdecimal() else f"//{text or ''}")
        (parts.hostname or "").encode("idna")
        if parts.path or parts.port == 0:
            raise ValueError(text)
        return parts.hostname or host, parts.port or port
    except ValueError:
        raise StreamsleepError(f'"{text}" is no network address. Give --address as PORT, HOST or HOST:PORT.') from None
