"""Reads stored nights."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from streamsleep.messages.news import NightInfo
from streamsleep.sleep.review import Review
from streamsleep.stages import SCORED_STAGES, STAGE_LETTERS, Label, Stage
from streamsleep.store.connection import Connection
from streamsleep.store.journal import Memory
from streamsleep.stream.chunk import Chunk

SAMPLE_TYPE = np.dtype("<f4")
EVENT_COLUMNS = ("kind", "onset_s", "duration_s", "amplitude_uv", "frequency_hz", "stage")
_ROWS_AT_ONCE = 64


@dataclass(frozen=True)
class StoredNight:
    """`scorer` names its writer until all of it is published. `merged_from` are the nights that were joined to it."""

    id: int
    night: NightInfo
    finished: bool
    scorer: str | None
    cursor: dict[str, Any]
    rescored_from: int | None = None
    merged_from: tuple[int, ...] = ()

    @property
    def is_as_recorded(self) -> bool:
        """Only such a night can go on."""
        return self.rescored_from is None and not self.merged_from

    def onset_of(self, trigger: dict[str, Any]) -> float:
        """Seconds into the night. An alarm that rang by the clock has only its time."""
        if trigger.get("at_s") is not None:
            return trigger["at_s"]
        return max(0.0, datetime.fromisoformat(trigger["time"]).timestamp() - self.night.start)

    @property
    def sample_bytes(self) -> int:
        """What one moment of all channels takes."""
        return SAMPLE_TYPE.itemsize * len(self.night.channels)


def read_nights(
    connection: Connection, device: str | None = None, session: str | None = None, *, night_id: int | None = None
) -> list[StoredNight]:
    """In the order of their numbers."""
    filters = {"device": device, "session": session, "id": night_id}
    wanted = {column: value for column, value in filters.items() if value is not None}
    rows = connection.query(
        "SELECT id, device, session, start, rate_hz, channels, model, drifts, finished, scorer, cursor, rescored_from, "
        f"merged_from FROM nights WHERE {' AND '.join(f'{column} = ?' for column in wanted) or 'true'} ORDER BY id",
        list(wanted.values()),
    )
    nights = []
    for key, name, session_id, start, rate_hz, channels, model, drifts, finished, scorer, cursor, first, joined in rows:
        night = NightInfo(name, session_id, start, rate_hz, tuple(json.loads(channels)), model)
        night.drifts = [(onset_s, drift_s) for onset_s, drift_s in json.loads(drifts)]
        merged_from = tuple(json.loads(joined))
        nights.append(StoredNight(key, night, bool(finished), scorer, json.loads(cursor), first, merged_from))
    return nights


def is_being_recorded(connection: Connection, stored: StoredNight) -> bool:
    return not stored.finished and stored.scorer is not None and connection.is_alive(stored.scorer)


def read_labels(connection: Connection, night_id: int) -> list[Label]:
    """Every label that was published, by epoch and then by revision."""
    rows = connection.query(
        "SELECT epoch, stage, status, revision, confidence, quality, channel, p_W, p_N1, p_N2, p_N3, p_REM FROM labels "
        "WHERE night = ? ORDER BY epoch, revision",
        [night_id],
    )
    names = [stage.value for stage in SCORED_STAGES]
    return [
        Label(epoch, Stage(stage), status, revision, best, dict(zip(names, shares, strict=True)), quality, channel)
        for epoch, stage, status, revision, best, quality, channel, *shares in rows
    ]


def read_samples(connection: Connection, stored: StoredNight, start: int = 0, end: int = 1 << 62) -> Iterator[Chunk]:
    """The samples in µV as they came, in order, with a jump in `index` at each gap.

    Only stretches that reach between the positions `start` and `end` are read, and they are not trimmed to those.
    """
    position = -1
    # In pages, since a query left open would keep a live scorer's journal from being emptied.
    query = (
        "SELECT position, microvolts FROM samples WHERE night = ? AND position > ? AND position < ? "
        f"AND position + length(microvolts) / {stored.sample_bytes} > ? ORDER BY position LIMIT {_ROWS_AT_ONCE}"
    )
    while rows := connection.query(query, [stored.id, position, end, start]):
        for position, blob in rows:
            samples = np.frombuffer(blob, SAMPLE_TYPE).reshape(len(stored.night.channels), -1)
            edges = np.flatnonzero(np.diff(~np.isnan(samples).all(axis=0), prepend=False, append=False)).tolist()
            for first, after in zip(edges[::2], edges[1::2], strict=True):
                yield Chunk(samples[:, first:after].copy(), stored.night.rate_hz, position + first)


def read_samples_end(connection: Connection, stored: StoredNight) -> int:
    """The position just after the last stretch of samples; 0 if none were kept."""
    rows = connection.query(
        "SELECT position, length(microvolts) FROM samples WHERE night = ? ORDER BY position DESC LIMIT 1", [stored.id]
    )
    return rows[0][0] + rows[0][1] // stored.sample_bytes if rows else 0


def read_review(connection: Connection, night_id: int) -> Review:
    lights = connection.query("SELECT lights_off_s, lights_on_s FROM nights WHERE id = ?", [night_id])
    rows = connection.query("SELECT epoch, stage FROM corrections WHERE night = ? ORDER BY epoch", [night_id])
    return Review({epoch: Stage(stage) for epoch, stage in rows}, *(lights[0] if lights else ()))


def read_firings(connection: Connection, night_id: int) -> list[dict[str, Any]]:
    """The night's `trigger` messages, in order."""
    rows = connection.query("SELECT message FROM triggers WHERE night = ? ORDER BY time", [night_id])
    return [json.loads(message) for (message,) in rows]


def read_recent_firings(connection: Connection, since_unix_s: float) -> list[dict[str, Any]]:
    rows = connection.query("SELECT message FROM triggers WHERE time > ? ORDER BY time", [since_unix_s])
    return [json.loads(message) for (message,) in rows]


def read_events(connection: Connection, night_id: int) -> list[dict[str, Any]]:
    """The spindles and slow waves that were found live, in order."""
    rows = connection.query(
        f"SELECT {', '.join(EVENT_COLUMNS)} FROM events WHERE night = ? ORDER BY onset_s, kind", [night_id]
    )
    return [dict(zip(EVENT_COLUMNS, row, strict=True)) for row in rows]


def read_memory(connection: Connection, stored: StoredNight) -> Memory:
    """What a scorer needs to go on with the night."""
    newest = {label.epoch: label for label in read_labels(connection, stored.id)}
    final = count = max(newest, default=-1) + 1
    while final - 1 in newest and newest[final - 1].status != "final":
        final -= 1
    stages = (newest[epoch].stage if epoch in newest else Stage.UNS for epoch in range(final))
    return Memory(
        stored.night,
        stored.cursor,
        stored.finished,
        final_hypnogram="".join(STAGE_LETTERS[stage] for stage in stages),
        open_labels=[newest[epoch] for epoch in range(final, count)],
        unconfirmed=[label for label in newest.values() if label.epoch >= stored.cursor["confirmed"]],
        samples=lambda: read_samples(connection, stored),
    )
