"""Writes rows, within the caller's transaction. Writing the same thing twice changes nothing."""

import json
from collections.abc import Iterable
from dataclasses import asdict

from streamsleep.messages.cue_events import Detection, Marker, Trigger
from streamsleep.stages import Label
from streamsleep.store.connection import Connection
from streamsleep.store.reader import EVENT_COLUMNS, LABEL_COLUMNS, LABEL_FIELDS
from streamsleep.store.records import SAMPLE_TYPE, Published, Record, SavedSession
from streamsleep.store.triggers import adopt_triggers, write_trigger

_AS_RECORDED = "device = ? AND session = ? AND rescored_from IS NULL AND merged_from = '[]'"
_INSERT_LABEL = (
    f"INSERT INTO labels (night, {', '.join(LABEL_COLUMNS)}) VALUES (?{', ?' * len(LABEL_COLUMNS)}) "
    "ON CONFLICT DO NOTHING"
)


def write_record(connection: Connection, record: Record, scorer: str) -> None:
    match record:
        case SavedSession():
            _write_session(connection, record, scorer)
        case Published(night):
            query = f"UPDATE nights SET scorer = NULL WHERE {_AS_RECORDED} AND start = ? AND finished = 1"
            connection.query(query, night.key)
        case Trigger() | Marker():
            write_trigger(connection, record, _night_of(connection, record.device, record.session))
        case Detection():
            _write_detection(connection, record)


def write_labels(connection: Connection, night_id: int, labels: Iterable[Label]) -> None:
    rows = [
        [night_id, *(_plain(getattr(label, name)) for name in LABEL_FIELDS), *label.probabilities.values()]
        for label in labels
    ]
    connection.write_many(_INSERT_LABEL, rows)


def _write_session(connection: Connection, saved: SavedSession, scorer: str) -> None:
    night = saved.night
    progress = [night.model, json.dumps(night.drifts), int(saved.finished), scorer, json.dumps(saved.cursor)]
    progress += [json.dumps(night.electrodes), night.participant or ""]
    [(night_id,)] = connection.query(f"SELECT max(id) FROM nights WHERE {_AS_RECORDED} AND start = ?", night.key)
    if night_id is None:
        night_id = connection.insert(
            "INSERT INTO nights (device, session, start, rate_hz, channels, kinds, units, model, drifts, finished, "
            f"scorer, cursor, electrodes, participant) VALUES (?{', ?' * 13})",
            [*night.key, night.rate_hz, *map(json.dumps, (night.channels, night.kinds, night.units)), *progress],
        )
        adopt_triggers(connection, night, night_id)
    else:
        connection.query(
            "UPDATE nights SET model = ?, drifts = ?, finished = ?, scorer = ?, cursor = ?, electrodes = ?, "
            "participant = ? WHERE id = ?",
            [*progress, night_id],
        )
    for chunk in saved.samples:
        # An open epoch is saved in pieces, whose place the whole epoch takes.
        where = [night_id, chunk.index]
        connection.query("DELETE FROM samples WHERE night = ? AND position > ? AND position < ?", [*where, chunk.end])
        connection.query(
            "INSERT INTO samples VALUES (?, ?, ?) ON CONFLICT (night, position) DO UPDATE SET microvolts = "
            "excluded.microvolts WHERE length(excluded.microvolts) >= length(samples.microvolts)",
            [*where, chunk.samples.astype(SAMPLE_TYPE, copy=False).tobytes()],
        )
    write_labels(connection, night_id, saved.labels)


def _write_detection(connection: Connection, detection: Detection) -> None:
    if (night_id := _night_of(connection, detection.night.device, detection.night.session)) is not None:
        event = asdict(detection.sighting.event)
        row = [night_id, *(_plain(event[column]) for column in EVENT_COLUMNS)]
        connection.query("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", row)


def _night_of(connection: Connection, device: str, session: str | None) -> int | None:
    return connection.query(f"SELECT max(id) FROM nights WHERE {_AS_RECORDED}", [device, session])[0][0]


def _plain(value: object) -> object:
    """A driver would store an enum by its name."""
    return str(value) if isinstance(value, str) else value
