"""The nights that the page lists and reviews: those of a store, and recordings. Every method may block."""

import threading
from collections.abc import Sequence
from copy import copy
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamsleep.errors import StreamsleepError
from streamsleep.messages.events import NightInfo
from streamsleep.phone.eeg import EegBuffer
from streamsleep.stages import EPOCH_S

if TYPE_CHECKING:
    from streamsleep.offline.night import Night
    from streamsleep.sleep.review import Review

Json = dict[str, Any]

_MOST_OPEN = 2


class Library:
    """A stored night's key is its number, and a recording's is `file1`, `file2` and so on: never a path.

    With `recordings`, only they are listed. The imports wait for the first visitor, as the web server's do.
    """

    def __init__(self, store: Path | str | None, recordings: Sequence["Night"] = ()) -> None:
        self._store = store
        self._recordings = {f"file{number}": night for number, night in enumerate(recordings, 1)}
        self._open: dict[str, tuple[object, Night]] = {}
        self._opening, self._drawing = threading.Lock(), threading.Lock()

    @property
    def store(self) -> Path | str | None:
        return self._store

    @property
    def is_of_store(self) -> bool:
        return not self._recordings

    def nights(self) -> list[Json]:
        from streamsleep.offline.stored import list_nights

        if not self._recordings:
            return sorted(list_nights(self._store), key=lambda row: row["start"])
        return [_row_of(key, night) for key, night in reversed(self._recordings.items())]

    def trends(self, device: str | None, days: int) -> Json:
        from streamsleep.offline.trends import trends

        return trends(self._store, device=device, days=days)

    def report(self, key: str) -> str:
        from streamsleep.offline.report.page import render_report

        with self._drawing:  # Matplotlib draws one figure at a time.
            return render_report(self.night(key, afresh=True))

    def spectra(self, info: NightInfo, epochs: int) -> dict[int, bytes]:
        """The spectrogram of the first `epochs` of a night that is being recorded."""
        buffer, end = EegBuffer(info), int(epochs * EPOCH_S * info.rate_hz)
        for row in self.nights():
            if (row["device"], row["session"]) == (info.device, info.session):
                for chunk in self.night(str(row["night"]), afresh=True).scored_chunks(0, end):
                    buffer.push(chunk)
                    buffer.measure()
        buffer.finish()
        return buffer.spectra

    def night(self, key: str, *, afresh: bool = False) -> "Night":
        """As it is now: with the epochs that a scorer has added, and the review as any program has left it."""
        if key not in self._recordings and (self._recordings or not key.isdecimal()):
            raise StreamsleepError("there is no such night. Choose one from the list.")
        with self._opening:
            version, review = self._look_up(key)
            known, night = self._open.pop(key, (None, None))
            if night is None or afresh or known != version:
                night = self._load(key)
            night.review = review
            self._open = dict([*self._open.items(), (key, (version, night))][-_MOST_OPEN:])
            return night

    def _look_up(self, key: str) -> tuple[object, "Review"]:
        """A value that changes when the night's labels do, and its review. Much quicker than loading it."""
        from streamsleep.store import reader
        from streamsleep.store.archive import open_archive

        if key in self._recordings:
            return None, _review_beside(self._recordings[key])
        with open_archive(self._store) as archive:
            stored = archive.find(key)
            version = stored.night.key, stored.finished, archive.hypnogram(stored)
            return version, reader.read_review(archive.connection, stored.id)

    def _load(self, key: str) -> "Night":
        from streamsleep.offline.stored import load_night

        if (recording := self._recordings.get(key)) is None:
            return load_night(key, self._store)
        # An origin holds on to the samples that it has read. Those of a copy go when the night is closed.
        return replace(recording, origin=copy(recording.origin))


def _row_of(key: str, recording: "Night") -> Json:
    night = replace(recording, review=_review_beside(recording))
    about = {"night": key, "file": True, "device": night.name, "start": night.start and night.start.isoformat()}
    about |= {"date": night.date and night.date.isoformat()}
    return about | {"epochs": len(night.labels), "corrected_epochs": len(night.corrections)} | asdict(night.summary)


def _review_beside(recording: "Night") -> "Review":
    from streamsleep.formats.review import read_review

    return read_review(recording.origin.files[0])
