"""JSON in and out. A refusal is one sentence of plain text, which the page shows as it is."""

import logging
from types import UnionType
from typing import Any

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

PRIVATE = {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store"}


def answer(content: object) -> web.Response:
    """NaN becomes null."""
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)
    return web.Response(body=body, content_type="application/json", headers=PRIVATE)


async def fields_of(request: web.Request, optional: tuple[str, ...] = (), /, **kinds: type | UnionType) -> list[Any]:
    """The values of the body's fields, in the order of `kinds`. An `optional` one that is missing is None."""
    try:
        body = orjson.loads(await request.read())
    except orjson.JSONDecodeError:
        body = None
    if not isinstance(body, dict):
        raise StreamsleepError("the request's body is not a JSON object.")
    body = dict.fromkeys(optional) | body
    for name, kind in kinds.items():
        if name not in body or isinstance(body[name], bool) or not isinstance(body[name], kind):
            raise StreamsleepError(f'the field "{name}" is missing or of the wrong type.')
    return [body[name] for name in kinds]


def number_in(request: web.Request, name: str) -> int:
    """A count from the query, or 0."""
    text = request.query.get(name, "")
    return int(text) if text.isdecimal() and len(text) < 9 else 0


@web.middleware
async def explain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except StreamsleepError as error:
        raise web.HTTPBadRequest(text=str(error).encode(errors="replace").decode(), headers=PRIVATE) from error
    except (web.HTTPException, ConnectionError):
        raise
    except Exception as error:  # The web server's own log is muted, and scoring goes on.
        log.warning("the page could not be given %s: %r", request.path, error)
        reason = error.strerror if isinstance(error, OSError) else None
        raise web.HTTPInternalServerError(text=f"{reason or 'The terminal says why'}.", headers=PRIVATE) from error
