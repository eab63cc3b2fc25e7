"""The store's tables, and the way to them from each earlier version."""

import json
import uuid

from streamsleep.errors import StreamsleepError
from streamsleep.store.connection import Connection

VERSION = 3

_NIGHT = "night BIGINT NOT NULL REFERENCES nights ON DELETE CASCADE"
_REAL = "DOUBLE PRECISION NOT NULL"  # PostgreSQL's REAL has only six digits.

_TABLES_OF_VERSION_1 = f"""
CREATE TABLE store (id TEXT NOT NULL);
CREATE TABLE nights (
    id {{key}}, device TEXT NOT NULL, session TEXT NOT NULL, start {_REAL}, rate_hz {_REAL}, channels TEXT NOT NULL,
    model TEXT NOT NULL, drifts TEXT NOT NULL, finished INTEGER NOT NULL, scorer TEXT, cursor TEXT NOT NULL
);
CREATE INDEX nights_of_device ON nights (device, session);
CREATE TABLE samples ({_NIGHT}, position BIGINT NOT NULL, microvolts {{blob}} NOT NULL, UNIQUE (night, position));
CREATE TABLE triggers (night BIGINT REFERENCES nights ON DELETE CASCADE, time {_REAL}, message TEXT NOT NULL);
CREATE TABLE labels (
    {_NIGHT}, epoch INTEGER NOT NULL, revision INTEGER NOT NULL, status TEXT NOT NULL, stage TEXT NOT NULL,
    quality TEXT NOT NULL, confidence {_REAL}, p_W {_REAL}, p_N1 {_REAL}, p_N2 {_REAL}, p_N3 {_REAL}, p_REM {_REAL},
    PRIMARY KEY (night, epoch, revision)
) {{clustered}}
"""

_ADDED_IN_VERSION_2 = f"""
ALTER TABLE store ADD COLUMN version INTEGER NOT NULL DEFAULT 2;
ALTER TABLE nights ADD COLUMN lights_off_s DOUBLE PRECISION;
ALTER TABLE nights ADD COLUMN lights_on_s DOUBLE PRECISION;
ALTER TABLE nights ADD COLUMN rescored_from BIGINT;
ALTER TABLE nights ADD COLUMN merged_from TEXT NOT NULL DEFAULT '[]';
ALTER TABLE labels ADD COLUMN channel TEXT NOT NULL DEFAULT '';
CREATE INDEX triggers_of_night ON triggers (night);
CREATE INDEX triggers_by_time ON triggers (time);
CREATE TABLE corrections ({_NIGHT}, epoch INTEGER NOT NULL, stage TEXT NOT NULL, PRIMARY KEY (night, epoch));
CREATE TABLE events (
    {_NIGHT}, kind TEXT NOT NULL, onset_s {_REAL}, duration_s {_REAL}, amplitude_uv {_REAL}, frequency_hz {_REAL},
    stage TEXT NOT NULL, PRIMARY KEY (night, kind, onset_s)
)
"""

# The lists are JSON, as `channels` is. Empty ones mean that all channels are electrodes, in µV.
_ADDED_IN_VERSION_3 = {"kinds": "'[]'", "units": "'[]'", "electrodes": "'[]'", "participant": "''"}


def create(connection: Connection, *, key: str, blob: str, clustered: str = "") -> None:
    """Within the caller's transaction. A new store takes the steps of an old one, so that the two cannot differ."""
    _run(connection, _TABLES_OF_VERSION_1.format(key=key, blob=blob, clustered=clustered))
    connection.query("INSERT INTO store (id) VALUES (?)", [uuid.uuid4().hex])
    upgrade(connection, 1)


def upgrade(connection: Connection, version: int) -> None:
    """From `version` to today's, within the caller's transaction."""
    if version < 2:
        _upgrade_from_version_1(connection)
    if version < 3:
        for column, default in _ADDED_IN_VERSION_3.items():
            connection.query(f"ALTER TABLE nights ADD COLUMN {column} TEXT NOT NULL DEFAULT {default}")
    connection.query("UPDATE store SET version = ?", [VERSION])


def columns_of_version_3(connection: Connection) -> str:
    """For a SELECT from `nights`, also in a store that we may only read and so cannot upgrade."""
    return ", ".join(_ADDED_IN_VERSION_3.values() if connection.is_version_2 else _ADDED_IN_VERSION_3)


def _upgrade_from_version_1(connection: Connection) -> None:
    _run(connection, _ADDED_IN_VERSION_2)
    for night_id, channels, cursor in connection.query("SELECT id, channels, cursor FROM nights"):
        # Version 1 kept only what was scored, with the EEG first.
        connection.query("UPDATE labels SET channel = ? WHERE night = ?", [json.loads(channels)[0], night_id])
        rescored_from = json.loads(cursor).get("rescored_from")
        connection.query("UPDATE nights SET rescored_from = ? WHERE id = ?", [rescored_from, night_id])


def refuse_newer(version: int, location: str) -> None:
    if version > VERSION:
        raise StreamsleepError(
            f"the night store {location} is of format version {version}, newer than the {VERSION} that this "
            "streamsleep reads. Upgrade streamsleep."
        )


def _run(connection: Connection, script: str) -> None:
    for statement in script.split(";"):
        connection.query(statement)
