"""The routes of /api/v1. They only read, and a refusal is JSON too."""

from asyncio import to_thread
from collections.abc import Callable
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from streamsleep.errors import StreamsleepError
from streamsleep.phone.api import nights
from streamsleep.phone.api.query import Query
from streamsleep.phone.api.status import device_statuses
from streamsleep.phone.library import Library
from streamsleep.phone.mirror import Mirror
from streamsleep.phone.routes.answers import answer
from streamsleep.phone.routes.guard import API, Guard

_USUAL_LIMIT, _MOST_NIGHTS = 50, 200
_USUAL_DAYS, _MOST_DAYS = 28, 3660


def api_routes(mirror: Mirror | None, library: Library | None, guard: Guard) -> list[web.RouteDef]:
    async def from_store(read: Callable[..., Any], *arguments: Any) -> Any:
        if library is None or not library.is_of_store:
            raise web.HTTPNotFound(text="This server has no night store.")
        try:
            return await to_thread(read, library.store, *arguments)
        except StreamsleepError as error:  # The request was in order, so it may be sent again.
            raise web.HTTPServiceUnavailable(text=str(error).encode(errors="replace").decode()) from error

    async def list_nights(request: web.Request) -> web.Response:
        query = Query(request, "device", "from", "to", "limit", "cursor")
        wanted = nights.NightFilter(guard.device_for(request), query.day("from"), query.day("to"), query.text("cursor"))
        return answer(await from_store(nights.night_page, wanted, query.count("limit", _MOST_NIGHTS) or _USUAL_LIMIT))

    async def night(request: web.Request) -> web.Response:
        Query(request)
        number = int(request.match_info["night"])
        if (detail := await from_store(nights.night_detail, number, guard.device_for(request))) is None:
            raise web.HTTPNotFound(text=f"There is no night {number}. {API}/nights lists them.")
        return answer(detail)

    async def trends(request: web.Request) -> web.Response:
        days = Query(request, "device", "days").count("days", _MOST_DAYS) or _USUAL_DAYS
        return answer(await from_store(nights.device_trends, guard.device_for(request), days))

    async def status(request: web.Request) -> web.Response:
        Query(request, "device")
        device = guard.device_for(request)
        if mirror is None:
            return answer({"scorer": False, "devices": []})
        if not await mirror.becomes_ready():
            raise web.HTTPServiceUnavailable(text="The broker is away, so the status is unknown. Try again.")
        mirror.note_poll(request.remote)
        return answer({"scorer": True, "devices": device_statuses(mirror, device)})

    handlers = {"nights": list_nights, "nights/{night:[0-9]{1,9}}": night, "trends": trends, "status": status}
    return [web.get(f"{API}/{path}", handler) for path, handler in handlers.items()]


@web.middleware
async def refusals_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        if not request.path.startswith(f"{API}/"):
            raise
        refusal = answer({"error": (error.text or error.reason).strip()})
        refusal.set_status(error.status)
        refusal.headers.update(
            {name: error.headers[name] for name in ("Allow", "WWW-Authenticate") if name in error.headers}
        )
        return refusal
