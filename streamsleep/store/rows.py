"""Writes rows, within the caller's transaction. Writing the same thing twice changes nothing."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from streamsleep.stages import Label
from streamsleep.store.connection import Connection
from streamsleep.store.journal import Entry
from streamsleep.store.reading import EVENT_COLUMNS, SAMPLE_TYPE

_AS_RECORDED = "device = ? AND session = ? AND rescored_from IS NULL AND merged_from = '[]'"


def write_entry(connection: Connection, entry: Entry, scorer: str, night_id: int | None = None) -> int:
    """Returns the night's number. A caller that knows it spares a search."""
    night = entry.night
    identity = [night.device, night.session, night.start]
    progress = [night.model, json.dumps(night.drifts), int(entry.finished), scorer, json.dumps(entry.cursor)]
    if night_id is None or not connection.query("SELECT id FROM nights WHERE id = ?", [night_id]):
        [(night_id,)] = connection.query(f"SELECT max(id) FROM nights WHERE {_AS_RECORDED} AND start = ?", identity)
    if night_id is None:
        night_id = connection.insert(
            "INSERT INTO nights (device, session, start, rate_hz, channels, model, drifts, finished, scorer, cursor) "
            "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [*identity, night.rate_hz, json.dumps(night.channels), *progress],
        )
    else:
        connection.query(
            "UPDATE nights SET model = ?, drifts = ?, finished = ?, scorer = ?, cursor = ? WHERE id = ?",
            [*progress, night_id],
        )
    # An open epoch is written again and again as it grows.
    connection.write_many(
        "INSERT INTO samples VALUES (?, ?, ?) ON CONFLICT (night, position) DO UPDATE SET microvolts = "
        "excluded.microvolts WHERE length(excluded.microvolts) >= length(samples.microvolts)",
        [(night_id, chunk.index, chunk.samples.astype(SAMPLE_TYPE, copy=False).tobytes()) for chunk in entry.samples],
    )
    write_labels(connection, night_id, entry.labels)
    return night_id


def write_labels(connection: Connection, night_id: int, labels: Iterable[Label]) -> None:
    rows = [(night_id, x.epoch, x.revision, x.status, x.stage.value, x.quality, *_shares(x), x.channel) for x in labels]
    connection.write_many(f"INSERT INTO labels VALUES ({', '.join('?' * 13)}) ON CONFLICT DO NOTHING", rows)


def write_firing(connection: Connection, message: Mapping[str, Any], unix_s: float) -> None:
    """A `trigger` message. An alarm that rang with no headband on belongs to no night."""
    row = [unix_s, json.dumps(message)]
    if not connection.query("SELECT time FROM triggers WHERE time = ? AND message = ?", row):
        connection.query("INSERT INTO triggers VALUES (?, ?, ?)", [_night_of(connection, message), *row])


def write_event(connection: Connection, message: Mapping[str, Any]) -> None:
    """The `event` message of a spindle or slow wave that has ended."""
    if (night_id := _night_of(connection, message)) is not None:
        row = [night_id, *(message[column] for column in EVENT_COLUMNS)]
        connection.query("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING", row)


def _shares(label: Label) -> tuple[float, ...]:
    return label.confidence, *label.probabilities.values()


def _night_of(connection: Connection, message: Mapping[str, Any]) -> int | None:
    whose = [message["device"], message.get("session")]
    return connection.query(f"SELECT max(id) FROM nights WHERE {_AS_RECORDED}", whose)[0][0]
