"""Reads stored nights."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsleep.messages.news import NightInfo
from streamsleep.stages import SCORED_STAGES, Label, Stage
from streamsleep.stream.chunk import Chunk

SAMPLE_TYPE = np.dtype("<f4")
_ROWS_AT_ONCE = 64


@dataclass(frozen=True)
class StoredNight:
    """`scorer` names its writer until all of it is published; `database.is_alive` says whether that still lives."""

    id: int
    night: NightInfo
    finished: bool
    scorer: str | None
    cursor: dict[str, Any]


def read_nights(
    connection: sqlite3.Connection, device: str | None = None, session: str | None = None
) -> list[StoredNight]:
    """Oldest first."""
    wanted = {column: value for column, value in (("device", device), ("session", session)) if value is not None}
    rows = connection.execute(
        "SELECT id, device, session, start, rate_hz, channels, model, drifts, finished, scorer, cursor FROM nights "
        f"WHERE {' AND '.join(f'{column} = :{column}' for column in wanted) or 'true'} ORDER BY id",
        wanted,
    )
    nights = []
    for key, name, session_id, start, rate_hz, channels, model, drifts, finished, scorer, cursor in rows:
        night = NightInfo(name, session_id, start, rate_hz, tuple(json.loads(channels)), model)
        night.drifts = [(onset_s, drift_s) for onset_s, drift_s in json.loads(drifts)]
        nights.append(StoredNight(key, night, bool(finished), scorer, json.loads(cursor)))
    return nights


def read_labels(connection: sqlite3.Connection, night_id: int) -> list[Label]:
    """Every label that was published, by epoch and then by revision."""
    rows = connection.execute(
        "SELECT epoch, stage, status, revision, confidence, quality, p_W, p_N1, p_N2, p_N3, p_REM FROM labels "
        "WHERE night = ? ORDER BY epoch, revision",
        [night_id],
    )
    names = [stage.value for stage in SCORED_STAGES]
    return [
        Label(epoch, Stage(stage), status, revision, confidence, dict(zip(names, shares, strict=True)), quality)
        for epoch, stage, status, revision, confidence, quality, *shares in rows
    ]


def read_samples(connection: sqlite3.Connection, stored: StoredNight) -> Iterator[Chunk]:
    """The samples in µV as they came, in order, with a jump in `index` at each gap."""
    position = -1
    # In pages, since a query left open would keep a live scorer's journal from being emptied.
    query = "SELECT position, microvolts FROM samples WHERE night = ? AND position > ? ORDER BY position LIMIT ?"
    while rows := connection.execute(query, [stored.id, position, _ROWS_AT_ONCE]).fetchall():
        for position, blob in rows:
            samples = np.frombuffer(blob, SAMPLE_TYPE).reshape(len(stored.night.channels), -1)
            edges = np.flatnonzero(np.diff(~np.isnan(samples[0]), prepend=False, append=False)).tolist()
            for start, end in zip(edges[::2], edges[1::2], strict=True):
                yield Chunk(samples[:, start:end].copy(), stored.night.rate_hz, position + start)
