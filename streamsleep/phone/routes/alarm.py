"""Sets, snoozes and cancels the alarm. Every page learns of the result on the topic `alarm`."""

from aiohttp import web

from streamsleep.phone.offer import Alarms
from streamsleep.phone.routes.answers import answer, fields_of


def alarm_routes(alarms: Alarms) -> list[web.RouteDef]:
    async def set_alarm(request: web.Request) -> web.Response:
        alarms.set_alarm(*await fields_of(request, device=str | None, opens=int | float, deadline=int | float))
        return answer({})

    async def snooze(request: web.Request) -> web.Response:
        alarms.snooze(*await fields_of(request, id=str))
        return answer({})

    async def cancel(request: web.Request) -> web.Response:
        alarms.cancel(*await fields_of(request, id=str))
        return answer({})

    return [
        web.post("/api/alarm/set", set_alarm),
        web.post("/api/alarm/snooze", snooze),
        web.post("/api/alarm/cancel", cancel),
    ]
