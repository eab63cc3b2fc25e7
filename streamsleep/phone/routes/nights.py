"""Past nights: the list, trends and reports for any token, and review for the control token."""

import hmac
import secrets
from asyncio import to_thread

from aiohttp import web

from streamsleep.phone.library import Library
from streamsleep.phone.routes.answers import PRIVATE, answer, fields_of, number_in
from streamsleep.phone.routes.guard import Guard
from streamsleep.transport.tokens import is_token

_NIGHT = r"{night:[a-z0-9]{1,12}}"
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'; sandbox"
_USUAL_DAYS, _MOST_DAYS = 28, 3660


def night_routes(library: Library, guard: Guard) -> list[web.RouteDef]:
    # A link cannot carry a header. Its ticket opens one report until we stop, so no token enters a browser's history.
    secret = secrets.token_bytes()

    def ticket_for(key: object) -> str:
        return hmac.new(secret, str(key).encode(), "sha256").hexdigest()[:32]

    async def nights(request: web.Request) -> web.Response:
        device = guard.device_for(request)
        rows = [row for row in await to_thread(library.nights) if device in (None, row["device"])]
        return answer([row | {"report": f"reports/{row['night']}?ticket={ticket_for(row['night'])}"} for row in rows])

    async def trends(request: web.Request) -> web.Response:
        days = min(number_in(request, "days") or _USUAL_DAYS, _MOST_DAYS)
        limit = guard.limit_of(request)
        found = await to_thread(library.trends, limit or request.query.get("device"), days)
        return answer(found | {"devices": [name for name in found["devices"] if limit in (None, name)]})

    async def report(request: web.Request) -> web.Response:
        key = request.match_info["night"]
        if not is_token(request.query.get("ticket", "").encode(errors="replace"), ticket_for(key)):
            raise web.HTTPForbidden(text="This link has expired. Reload the list of nights, and open it from there.")
        page = (await to_thread(library.report, key)).encode(errors="replace")
        headers = PRIVATE | {"Content-Security-Policy": _REPORT_POLICY}
        return web.Response(body=page, content_type="text/html", charset="utf-8", headers=headers)

    return [web.get("/api/nights", nights), web.get("/api/trends", trends), web.get(f"/reports/{_NIGHT}", report)]


def review_routes(library: Library, guard: Guard) -> list[web.RouteDef]:
    def key_of(request: web.Request) -> str:
        guard.require_control(request)  # Also to read: these give a whole night's EEG.
        return request.match_info["night"]

    async def review(request: web.Request) -> web.Response:
        return answer(await to_thread(library.review, key_of(request)))

    async def epoch(request: web.Request) -> web.Response:
        return answer(await to_thread(library.epoch, key_of(request), int(request.match_info["epoch"])))

    async def events(request: web.Request) -> web.Response:
        return answer(await to_thread(library.events, key_of(request)))

    async def correct(request: web.Request) -> web.Response:
        correction = await fields_of(request, epoch=int, stage=str | None)
        return answer(await to_thread(library.correct, key_of(request), *correction))

    async def lights(request: web.Request) -> web.Response:
        times_s = await fields_of(request, off_s=int | float | None, on_s=int | float | None)
        return answer(await to_thread(library.set_lights, key_of(request), *times_s))

    night = f"/api/nights/{_NIGHT}"
    return [
        web.get(night, review),
        web.get(night + r"/epochs/{epoch:[0-9]{1,8}}", epoch),
        web.get(f"{night}/events", events),
        web.post(f"{night}/correction", correct),
        web.post(f"{night}/lights", lights),
    ]
