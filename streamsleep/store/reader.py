"""Reads stored nights. A damaged row is left where it is, named in a warning, and passed over."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import cache
from typing import Any, TypeVar, get_args

import numpy as np

from streamsleep.messages.cue_events import Marker, Trigger, trigger_or_marker
from streamsleep.messages.events import NightInfo
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Label, Stage, Status
from streamsleep.store.connection import Connection
from streamsleep.store.records import SAMPLE_TYPE, SavedSession
from streamsleep.store.schema import columns_of_version_3
from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)

Value = TypeVar("Value")

# Each field of a label has a column of its name, and each probability has one of its own.
LABEL_FIELDS = tuple(item.name for item in fields(Label) if item.name != "probabilities")
LABEL_COLUMNS = (*LABEL_FIELDS, *(f"p_{stage}" for stage in SCORED_STAGES))
EVENT_COLUMNS = ("kind", "onset_s", "duration_s", "amplitude_uv", "frequency_hz", "stage")
_STAGE_NAMES, _STATUSES = tuple(stage.value for stage in SCORED_STAGES), get_args(Status)
_BYTES_AT_ONCE = 4 << 20
_MOST_EPOCHS = 10_000_000  # Nine years. A higher number would fill the memory with missing epochs.
# For queries that skip `read_labels`, and must pass over the same damage.
IS_WHOLE_LABEL = f"epoch BETWEEN 0 AND {_MOST_EPOCHS - 1} AND stage IN {tuple(stage.value for stage in Stage)}"


@dataclass(frozen=True)
class StoredNight:
    """A row of the table `nights`.

    `scorer` names its writer until all of it is published. `merged_from` are the nights that were joined to it.
    """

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
        return self.rescored_from is None and not self.merged_from and "imported" not in self.cursor

    @property
    def start(self) -> float:
        """The Unix time at which its first sample was recorded. `night.start` is when that reached the scorer."""
        return self.cursor.get("start", self.night.start)

    def time_of(self, onset_s: float) -> float:
        """The Unix time at which that moment of the night was recorded."""
        return self.night.time_of(onset_s) + (self.start - self.night.start)

    def onset_of(self, trigger: dict[str, Any]) -> float:
        """Seconds into the night. An alarm that rang by the clock has only its time."""
        if trigger.get("at_s") is not None:
            return trigger["at_s"]
        return max(0.0, datetime.fromisoformat(trigger["time"]).timestamp() - self.night.start)

    @property
    def sample_bytes(self) -> int:
        """What one moment of all channels takes."""
        return SAMPLE_TYPE.itemsize * len(self.night.channels)

    def epochs_in(self, size_bytes: int) -> int:
        """At least one. A row of samples holds at most an epoch."""
        return max(1, int(size_bytes / (EPOCH_S * self.night.rate_hz * self.sample_bytes)))


def read_nights(
    connection: Connection, device: str | None = None, session: str | None = None, *, night_id: int | None = None
) -> list[StoredNight]:
    """In the order of their numbers."""
    filters = {"device": device, "session": session, "id": night_id}
    wanted = {column: value for column, value in filters.items() if value is not None}
    rows = connection.query(
        "SELECT id, device, session, start, rate_hz, channels, model, drifts, finished, scorer, cursor, rescored_from, "
        f"merged_from, {columns_of_version_3(connection)} FROM nights "
        f"WHERE {' AND '.join(f'{column} = ?' for column in wanted) or 'true'} ORDER BY id",
        list(wanted.values()),
    )
    return _whole_rows(connection, "nights", rows, _stored_night)


def is_being_recorded(connection: Connection, stored: StoredNight) -> bool:
    return not stored.finished and stored.scorer is not None and connection.is_alive(stored.scorer)


def read_interrupted(connection: Connection, heir: str = "") -> list[SavedSession]:
    """The nights of scorers that died, without labels or samples. The `heir` of their reserves may have signed them."""
    nights = [
        night for night in read_nights(connection) if night.scorer and isinstance(night.cursor.get("heard"), float)
    ]
    alive = set(filter(connection.is_alive, {night.scorer or "" for night in nights} - {heir}))
    return [SavedSession(night.night, night.cursor, night.finished) for night in nights if night.scorer not in alive]


def read_labels(connection: Connection, night_id: int) -> list[Label]:
    """Every label that was published, by epoch and then by revision."""
    query = f"SELECT {', '.join(LABEL_COLUMNS)} FROM labels WHERE night = ? ORDER BY epoch, revision"
    return _whole_rows(connection, "labels", connection.query(query, [night_id]), _label)


def read_samples(connection: Connection, stored: StoredNight, start: int = 0, end: int = 1 << 62) -> Iterator[Chunk]:
    """The samples as they came, in order, with a jump in `index` at each gap.

    Only stretches that reach between the positions `start` and `end` are read, and they are not trimmed to those.
    """
    position, rows_at_once = -1, stored.epochs_in(_BYTES_AT_ONCE)
    # In pages, since a query left open would keep a live scorer's journal from being emptied.
    query = (
        "SELECT position, microvolts FROM samples WHERE night = ? AND position > ? AND position < ? "
        f"AND position + length(microvolts) / {stored.sample_bytes} > ? ORDER BY position LIMIT {rows_at_once}"
    )

    def stretch(first: int, blob: bytes) -> tuple[int, np.ndarray]:
        return first, np.frombuffer(blob, SAMPLE_TYPE).reshape(len(stored.night.channels), -1)

    while rows := connection.query(query, [stored.id, position, end, start]):
        position = rows[-1][0]
        for index, samples in _whole_rows(connection, "samples", rows, stretch):
            edges = np.flatnonzero(np.diff(~np.isnan(samples).all(axis=0), prepend=False, append=False)).tolist()
            for first, after in zip(edges[::2], edges[1::2], strict=True):
                yield Chunk(samples[:, first:after].copy(), stored.night.rate_hz, index + first)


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


def read_triggers(connection: Connection, night_id: int) -> list[dict[str, Any]]:
    """The night's `trigger` messages, in order."""
    return [message for message in _read_messages(connection, night_id) if message.get("kind") != "marker"]


def read_markers(connection: Connection, night_id: int) -> list[dict[str, Any]]:
    """The night's `marker` messages, in order."""
    return [message for message in _read_messages(connection, night_id) if message.get("kind") == "marker"]


def read_recent_triggers(connection: Connection, since_unix_s: float) -> list[Trigger | Marker]:
    rows = connection.query("SELECT message FROM triggers WHERE time > ? ORDER BY time", [since_unix_s])
    return _whole_rows(connection, "triggers", rows, lambda message: trigger_or_marker(json.loads(message)))


def read_events(connection: Connection, night_id: int) -> list[dict[str, Any]]:
    """The spindles and slow waves that were found live, in order."""
    rows = connection.query(
        f"SELECT {', '.join(EVENT_COLUMNS)} FROM events WHERE night = ? ORDER BY onset_s, kind", [night_id]
    )
    return [dict(zip(EVENT_COLUMNS, row, strict=True)) for row in rows]


def _read_messages(connection: Connection, night_id: int) -> list[dict[str, Any]]:
    rows = connection.query("SELECT message FROM triggers WHERE night = ? ORDER BY time", [night_id])
    return _whole_rows(connection, "triggers", rows, lambda message: dict(json.loads(message)))


def _stored_night(*row: Any) -> StoredNight:
    key, device, session, start, rate_hz, channels, model, drifts, finished, scorer, cursor, original, joined = row[:13]
    names, kinds, units, electrodes = (tuple(map(str, json.loads(text))) for text in (channels, *row[13:16]))
    steps = tuple((float(onset_s), float(drift_s)) for onset_s, drift_s in json.loads(drifts))
    night = NightInfo(str(device), str(session), float(start), float(rate_hz), names, str(model), drifts=steps)
    night = replace(night, kinds=kinds, units=units, electrodes=electrodes, participant=str(row[16]) or None)
    is_described = len(names) == len(night.kinds) == len(night.units) and set(electrodes) <= set(names)
    if not (names and is_described and steps and night.rate_hz > 0 and datetime.fromtimestamp(night.start)):
        raise ValueError(night)
    cursor, joined = dict(json.loads(cursor)), tuple(json.loads(joined))
    datetime.fromtimestamp(cursor.get("start", 0))
    return StoredNight(key, night, bool(finished), scorer and str(scorer), cursor, original, joined)


def _label(*row: Any) -> Label:
    values = dict(zip(LABEL_FIELDS, row, strict=False))
    if not (0 <= values["epoch"] < _MOST_EPOCHS and 0 <= values["revision"] < 256 and values["status"] in _STATUSES):
        raise ValueError(row)
    values["stage"] = Stage(values["stage"])
    return Label(**values, probabilities=dict(zip(_STAGE_NAMES, map(float, row[len(LABEL_FIELDS) :]), strict=True)))


def _whole_rows(
    connection: Connection, table: str, rows: Sequence[tuple[Any, ...]], read: Callable[..., Value]
) -> list[Value]:
    values = []
    for row in rows:
        try:
            values.append(read(*row))
        except (ValueError, TypeError, KeyError, OverflowError, OSError):
            connection.damaged_rows += 1
            _warn_once(connection.location, table, row[0] if table == "nights" else None)
    return values


@cache
def _warn_once(location: str, table: str, night_id: int | None) -> None:
    what = f"a row of {table}" if night_id is None else f"night {night_id}"
    log.warning("%s in the night store %s is damaged. It is left as it is, and passed over.", what, location)
