"""The engine without a loop: its store is written, and its sinks are told, before each call returns."""

import uuid
from contextlib import closing
from pathlib import Path

from streamsleep.live.config import LiveConfig
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.engine import Engine
from streamsleep.messages.cue_events import Detection, Trigger
from streamsleep.messages.events import NightInfo
from streamsleep.sleep.events.event import Sighting
from streamsleep.store.database import connect
from streamsleep.store.journal import Journal
from streamsleep.store.rows import write_record
from streamsleep.store.writer import StoreWriter
from streamsleep.stream.clock import Clock


class StrictDispatcher(Dispatcher):
    """A failure that a scorer would outlive fails the test."""

    def __init__(self, sinks):
        super().__init__(sinks)
        self.failures = self

    def report(self, _part, error, _consequence):
        raise error


class _ImmediateWriter(StoreWriter):
    def write(self, records, then=None):
        super().write(records, then)
        self.flush()


class _RowWriter(Journal):
    """For PostgreSQL, which a single scorer does not write to."""

    takes_open_epochs = True

    def __init__(self, url):
        self._connection, self._scorer = connect(url), uuid.uuid4().hex
        self._connection.hold(self._scorer)

    def write(self, records, then=None):
        for record in records:
            write_record(self._connection, record, self._scorer)
        super().write(records, then)

    def close(self):
        self._connection.close()


def open_store(location, clock=None):
    return _ImmediateWriter(location, clock or Clock()) if isinstance(location, Path) else _RowWriter(location)


def new_engine(model, sinks=(), journal=None, clock=None, *, strict=True, **config):
    dispatcher = (StrictDispatcher if strict else Dispatcher)(sinks)
    return Engine(model, LiveConfig(**config), journal or Journal(), dispatcher, clock or Clock())


def write_records(location, *records):
    with closing(connect(location)) as connection, connection.transaction():
        for record in records:
            write_record(connection, record, "gone")


def cue(session, at_s, rule="cue", **details):
    whose = {"device": "band", "session": session, "id": f"{rule}-{at_s}"}
    return Trigger(**whose, rule=rule, kind="cue", time=1.7e9, count=1, reason="stage", at_s=at_s, **details)


def detection(session, event):
    return Detection(NightInfo("band", session, 0.0, 256.0, ("AF7",), ""), Sighting(event, "complete", 0.0), "AF7")
