"""Sets, snoozes and cancels the alarm. Every page learns of the result on the topic `alarm`."""

from collections.abc import Callable
from types import UnionType
from typing import Protocol

from aiohttp import web

from streamsleep.messages.commands import CancelAlarm, Command, SetAlarm, SnoozeAlarm, StaleCommandError
from streamsleep.phone.routes.answers import PRIVATE, answer, fields_of

_TIME = int | float


class CommandReceiver(Protocol):
    """Whatever carries commands out, such as the rule engine."""

    def execute(self, command: Command) -> None: ...


def alarm_routes(engine: CommandReceiver) -> list[web.RouteDef]:
    return [
        command_route("/api/alarm/set", engine, SetAlarm, device=str | None, opens=_TIME, deadline=_TIME),
        command_route("/api/alarm/snooze", engine, SnoozeAlarm, id=str, pressed=_TIME | None),
        command_route("/api/alarm/cancel", engine, CancelAlarm, id=str),
    ]


def command_route(
    path: str, receiver: CommandReceiver, kind: Callable[..., Command], **fields: type | UnionType
) -> web.RouteDef:
    """The body has the command's `fields`, and may have its id as `command` and its state as `seen`."""

    async def handle(request: web.Request) -> web.Response:
        optional = ("command", "seen", "pressed")
        command_id, seen, *values = await fields_of(request, optional, command=str | None, seen=str | None, **fields)
        try:
            receiver.execute(kind(*values, id=command_id, seen=seen))
        except StaleCommandError as error:
            raise web.HTTPConflict(text=str(error), headers=PRIVATE) from error
        return answer({})

    return web.post(path, handle)
