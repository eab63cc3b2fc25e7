"""Writes triggers and markers, which share a table, within the caller's transaction."""

import json
from contextlib import suppress

from streamsleep.messages.cue_events import Action, Marker, Trigger
from streamsleep.messages.events import NightInfo
from streamsleep.store.connection import Connection
from streamsleep.store.reader import read_markers

_LIGHTS = (Action.LIGHTS_OFF, Action.LIGHTS_ON)
_DROPPED_WITHIN_S = 600.0


def write_trigger(connection: Connection, record: Trigger | Marker, night_id: int | None) -> None:
    """An alarm that rang with no headband on belongs to no night. Writing the same thing twice changes nothing."""
    # Its time is rounded on the way through JSON.
    if _messages_with_id(connection, record.id, record.time - 1, record.time + 1):
        return
    connection.query("INSERT INTO triggers VALUES (?, ?, ?)", [night_id, record.time, json.dumps(record.to_json())])
    if isinstance(record, Marker) and record.cue is not None:
        for moment, text in _messages_with_id(connection, record.cue, record.time - _DROPPED_WITHIN_S, record.time + 1):
            silent = json.dumps(json.loads(text) | {"played": False})
            connection.query("UPDATE triggers SET message = ? WHERE time = ? AND message = ?", [silent, moment, text])
    elif isinstance(record, Marker) and record.action in _LIGHTS and night_id is not None:
        _set_lights(connection, night_id)


def adopt_triggers(connection: Connection, night: NightInfo, night_id: int) -> None:
    """Those of a night's first seconds, which were written before the night was."""
    for moment, text in connection.query("SELECT time, message FROM triggers WHERE night IS NULL"):
        with suppress(ValueError, AttributeError):
            message = json.loads(text)
            if (message.get("device"), message.get("session")) == (night.device, night.session):
                query = "UPDATE triggers SET night = ? WHERE night IS NULL AND time = ? AND message = ?"
                connection.query(query, [night_id, moment, text])
                _set_lights(connection, night_id)


def _messages_with_id(connection: Connection, name: str, earliest: float, latest: float) -> list[tuple[float, str]]:
    near = connection.query("SELECT time, message FROM triggers WHERE time BETWEEN ? AND ?", [earliest, latest])
    return [(moment, text) for moment, text in near if f'"id": "{name}"' in text]


def _set_lights(connection: Connection, night_id: int) -> None:
    """A key that is pressed again corrects itself. Lights that are on for a while in between do not end the night."""
    off_s, on_s, was_on = None, None, False
    for marker in read_markers(connection, night_id):
        if marker.get("action") == Action.LIGHTS_OFF:
            off_s, on_s = off_s if was_on else marker.get("at_s"), None
        elif marker.get("action") == Action.LIGHTS_ON:
            on_s, was_on = marker.get("at_s"), off_s is not None
    if off_s is not None:
        connection.query("UPDATE nights SET lights_off_s = ?, lights_on_s = ? WHERE id = ?", [off_s, on_s, night_id])
    elif on_s is not None:
        connection.query("UPDATE nights SET lights_on_s = ? WHERE id = ?", [on_s, night_id])
