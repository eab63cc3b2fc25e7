"""Origins, which name the site or the app that a request comes from (RFC 6454)."""

import re
from collections.abc import Iterable

from streamsleep.errors import StreamsleepError

_ORIGIN = re.compile(r"([a-z][a-z0-9+.-]*)://([a-z0-9._-]+|\[[0-9a-f:.]+\])(:[0-9]{1,5})?/?")
_USUAL_PORTS = {"http": ":80", "ws": ":80", "https": ":443", "wss": ":443"}


def normal_origin(text: str) -> str | None:
    """As a browser would send it. None for what names no single site, such as `null` or `*`."""
    if (match := _ORIGIN.fullmatch(text.strip().lower())) is None:
        return None
    scheme, host, port = match.groups("")
    return f"{scheme}://{host}{'' if port == _USUAL_PORTS.get(scheme) else port}"


def allowed_origins(texts: Iterable[str] | None) -> tuple[str, ...]:
    """From the values of --allow-origin, each of which may list several."""
    origins = []
    for text in " ".join(texts or ()).replace(",", " ").split():
        if (origin := normal_origin(text)) is None:
            raise StreamsleepError(
                f'"{text}" is not an origin. Give --allow-origin a scheme and a host with no path or wildcard, '
                "such as capacitor://localhost or http://localhost:5173."
            )
        origins.append(origin)
    return tuple(origins)
