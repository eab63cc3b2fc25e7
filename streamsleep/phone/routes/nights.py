"""Past nights: the list, trends and reports for any token, and review for the control token."""

import hmac
import secrets
from asyncio import to_thread
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

from streamsleep.messages.commands import StaleCommandError
from streamsleep.phone.library import Library
from streamsleep.phone.reviews import EditReview, Reviews
from streamsleep.phone.routes.answers import PRIVATE, answer, fields_of, number_in
from streamsleep.phone.routes.guard import Guard
from streamsleep.sleep.review import ImpossibleReviewError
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
    reviews = Reviews(library)

    def key_of(request: web.Request) -> str:
        guard.require_control(request)  # Also to read: these give a whole night's EEG.
        return request.match_info["night"]

    def reader(read: Callable[..., object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            epoch = [int(request.match_info["epoch"])] if "epoch" in request.match_info else []
            return answer(await to_thread(read, key_of(request), request.query.get("identity"), *epoch))

        return handle

    async def edit(request: web.Request) -> web.Response:
        """409 and 422 are final. After any other failure the page keeps the change, and tries again."""
        command_id, seen, *values = await fields_of(
            request, command=str, seen=str, identity=str, place=int | str, value=str | int | float | None
        )
        try:
            command = EditReview(*values, id=command_id, seen=seen)
            return answer(await to_thread(reviews.execute, key_of(request), command))
        except StaleCommandError as error:
            raise web.HTTPConflict(text=str(error), headers=PRIVATE) from error
        except ImpossibleReviewError as error:
            raise web.HTTPUnprocessableEntity(text=str(error), headers=PRIVATE) from error

    async def correct(request: web.Request) -> web.Response:
        correction = await fields_of(request, epoch=int, stage=str | None)
        return answer(await to_thread(reviews.correct, key_of(request), *correction))

    async def lights(request: web.Request) -> web.Response:
        times_s = await fields_of(request, off_s=int | float | None, on_s=int | float | None)
        return answer(await to_thread(reviews.set_lights, key_of(request), *times_s))

    night = f"/api/nights/{_NIGHT}"
    return [
        web.get(night, reader(reviews.describe)),
        web.get(f"{night}/review", reader(reviews.state)),
        web.get(night + r"/epochs/{epoch:[0-9]{1,8}}", reader(reviews.epoch)),
        web.get(night + r"/epochs/{epoch:[0-9]{1,8}}/channels", reader(reviews.channels)),
        web.get(f"{night}/events", reader(reviews.events)),
        web.post(f"{night}/review", edit),
        # For programs that were written before there were commands.
        web.post(f"{night}/correction", correct),
        web.post(f"{night}/lights", lights),
    ]
