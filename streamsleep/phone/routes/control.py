"""The control room's view and the experimenter's commands, for the page and for programs alike."""

from aiohttp import web

from streamsleep.messages.commands import Control, StaleCommandError
from streamsleep.messages.cue_events import Action
from streamsleep.phone.control_room import ControlRoom
from streamsleep.phone.routes.answers import PRIVATE, answer, fields_of
from streamsleep.phone.routes.guard import Guard

_ACTIONS = {action.value: action for action in Action if action is not Action.CUE_DROPPED}
_TEXTS = dict.fromkeys(("command", "seen", "device", "rule", "text"), str | None)


def control_routes(room: ControlRoom, guard: Guard) -> list[web.RouteDef]:
    async def view(request: web.Request) -> web.Response:
        guard.require_control(request)
        query = request.query
        since = int(text) if (text := query.get("since", "")).isdecimal() and len(text) < 16 else None
        return answer(room.view(query.get("device"), since, unblinded=query.get("sham") == "show"))

    async def command(request: web.Request) -> web.Response:
        if (action := _ACTIONS.get(request.match_info["action"])) is None:
            raise web.HTTPNotFound(text=f"There is no such command. Use {', '.join(_ACTIONS)}.", headers=PRIVATE)
        given = await fields_of(request, (*_TEXTS, "at_s"), **_TEXTS, at_s=int | float | None)
        command_id, seen, device, rule, text, at_s = given
        try:
            room.engine.execute(control := Control(action, device, rule, text, at_s, id=command_id, seen=seen))
        except StaleCommandError as error:
            raise web.HTTPConflict(text=str(error), headers=PRIVATE) from error
        return answer({"state": room.engine.controls.state(room.engine.device_of(control))})

    return [web.get("/api/control", view), web.post("/api/control/{action}", command)]
