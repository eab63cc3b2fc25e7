"""Stored nights as the API gives them. Every function blocks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from datetime import date, datetime
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.offline.scored_night import by_epoch
from streamsleep.offline.stored import describe
from streamsleep.offline.trends import trends_of
from streamsleep.sleep.night_times import night_date
from streamsleep.sleep.summary import Summary
from streamsleep.stages import EPOCH_S, STAGE_LETTERS
from streamsleep.store import reader
from streamsleep.store.archive import Archive, NoStore, open_archive
from streamsleep.store.reader import StoredNight

Json = dict[str, Any]
Store = Path | str | None

_ABOUT = ("night", "device", "session", "date", "start", "state", "participant", "model", "channels", "rescored_from")
_COUNTED = ("epochs", "corrected_epochs", "lights_off_s", "lights_on_s")


@dataclass(frozen=True)
class NightFilter:
    """Which nights to list. Both dates are included, and a `cursor` leaves out the pages up to it."""

    device: str | None
    first: date | None
    last: date | None
    cursor: str | None

    def __post_init__(self) -> None:
        if self.first and self.last and self.first > self.last:
            raise StreamsleepError(f'"from" is {self.first}, which is after "to". Swap them.')
        if self.cursor is not None and not re.fullmatch(r"-?[0-9]{1,18}_[0-9]{1,18}", self.cursor):
            raise StreamsleepError('"cursor" must be the "next" of an earlier answer.')

    def admits(self, stored: StoredNight) -> bool:
        day = night_date(datetime.fromtimestamp(stored.start))
        is_unlisted = self.cursor is None or _place(stored) < tuple(map(int, self.cursor.split("_")))
        return is_unlisted and (self.first or day) <= day <= (self.last or day)


def night_page(store: Store, wanted: NightFilter, limit: int) -> Json:
    """Newest first. Only the page's own labels are read, so a fleet's store answers quickly too."""
    with _opened(store) as archive:
        if archive is None:
            return {"nights": [], "next": None}
        nights = sorted(filter(wanted.admits, reader.read_nights(archive.connection, wanted.device)), key=_place)[::-1]
        cursor = "{}_{}".format(*_place(nights[limit - 1])) if len(nights) > limit else None
        return {"nights": [_listed(archive, stored) for stored in nights[:limit]], "next": cursor}


def night_detail(store: Store, number: int, device: str | None) -> Json | None:
    """None if there is no such night, or it is not of that `device`."""
    with _opened(store) as archive:
        if archive is None or not (found := reader.read_nights(archive.connection, device, night_id=number)):
            return None
        listed = _listed(archive, stored := found[0])
        labels = by_epoch(archive.labels(stored))[0][: listed["epochs"]]
        triggers = reader.read_triggers(archive.connection, stored.id)
    return listed | {
        "model_stages": "".join(STAGE_LETTERS[label.stage] for label in labels),
        "final": sum(label.status == "final" for label in labels),
        "confidence": [label.confidence for label in labels],
        "quality": [label.quality for label in labels],
        "cues": [trigger | {"onset_s": stored.onset_of(trigger)} for trigger in triggers],
    }


def device_trends(store: Store, device: str | None, days: int) -> Json:
    with _opened(store) as archive:
        rows = [describe(archive, night) for night in reader.read_nights(archive.connection, device)] if archive else []
    return {name: value for name, value in trends_of(rows, device, days).items() if name != "devices"}


@contextmanager
def _opened(store: Store) -> Iterator[Archive | None]:
    """None until the first night is stored."""
    try:
        with open_archive(store) as archive:
            yield archive
    except NoStore:
        yield None


def _place(stored: StoredNight) -> tuple[int, int]:
    """A place in the list that holds when other nights come or go, as an offset would not."""
    return round(1000 * stored.start), stored.id


def _listed(archive: Archive, stored: StoredNight) -> Json:
    row = describe(archive, stored)
    summary = {item.name: row[item.name] for item in fields(Summary)}
    stages = {"epoch_s": EPOCH_S, "stages": row["hypnogram"], "summary": summary}
    return {name: row[name] for name in _ABOUT + _COUNTED} | stages
