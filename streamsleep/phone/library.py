"""The nights that the page lists and reviews: those of a store, and recordings. Every method may block."""

import threading
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.messages.events import NightInfo
from streamsleep.phone import waveform
from streamsleep.phone.eeg import EegBuffer
from streamsleep.stages import EPOCH_S, SCORED_STAGES, STAGE_LETTERS

if TYPE_CHECKING:
    from streamsleep.offline.night import Night

Json = dict[str, Any]

_MOST_OPEN = 2


class Library:
    """A stored night's key is its number, and a recording's is `file1`, `file2` and so on: never a path.

    With `recordings`, only they are listed. The imports wait for the first visitor, as the web server's do.
    """

    def __init__(self, store: Path | str | None, recordings: Sequence["Night"] = ()) -> None:
        self._store = store
        self._recordings = {f"file{number}": night for number, night in enumerate(recordings, 1)}
        self._open: dict[str, Night] = {}
        self._changing, self._drawing = threading.RLock(), threading.Lock()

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
        return [
            {"night": key, "file": True, "device": night.name, "start": _start_of(night), "epochs": len(night.labels)}
            | {"corrected_epochs": len(night.corrections)}
            | asdict(night.summary)
            for key, night in reversed(self._recordings.items())
        ]

    def trends(self, device: str | None, days: int) -> Json:
        from streamsleep.offline.trends import trends

        return trends(self._store, device=device, days=days)

    def report(self, key: str) -> str:
        from streamsleep.offline.report.page import render_report

        with self._drawing:  # Matplotlib draws one figure at a time.
            return render_report(self._night(key, afresh=True))

    def spectra(self, info: NightInfo, epochs: int) -> dict[int, bytes]:
        """The spectrogram of the first `epochs` of a night that is being recorded."""
        buffer, end = EegBuffer(info), int(epochs * EPOCH_S * info.rate_hz)
        for row in self.nights():
            if (row["device"], row["session"]) == (info.device, info.session):
                for chunk in self._night(str(row["night"]), afresh=True).scored_chunks(0, end):
                    buffer.push(chunk)
                    buffer.measure()
        buffer.finish()
        return buffer.spectra

    def review(self, key: str) -> Json:
        """All that the review page needs but the waveform."""
        night = self._night(key, afresh=True)
        labels = night.labels
        return _corrections_of(night) | {
            "name": night.name,
            "number": night.number,
            "start": _start_of(night),
            "has_samples": night.has_samples,
            "unit_known": night.unit_known,
            "model_stages": "".join(STAGE_LETTERS[label.stage] for label in labels),
            "probabilities": [[label.probabilities[stage] for stage in SCORED_STAGES] for label in labels],
            "confidence": [label.confidence for label in labels],
            "quality": [label.quality for label in labels],
            "channel": [label.channel or night.channels[0] for label in labels],
        }

    def epoch(self, key: str, epoch: int) -> Json:
        night = self._night(key)
        if not 0 <= epoch < len(night.labels):
            raise StreamsleepError(f"this night has the epochs 0 to {len(night.labels) - 1}, and no epoch {epoch}.")
        # The neighbours settle the filter, unless they were scored from other electrodes.
        around = [
            index
            for index in range(max(0, epoch - 1), min(len(night.labels), epoch + 2))
            if night.labels[index].channel == night.labels[epoch].channel
        ]
        filtered = waveform.trace(np.concatenate([night.epoch_samples(index) for index in around]), night.rate_hz)
        count = EPOCH_S * waveform.TRACE_RATE_HZ
        shown = filtered[around.index(epoch) * count :][:count]
        return {"rate_hz": waveform.TRACE_RATE_HZ, "samples_uv": shown.round(1)}

    def events(self, key: str) -> list[Json]:
        events = self._night(key).events
        return [{"kind": event.kind, "onset_s": event.onset_s, "duration_s": event.duration_s} for event in events]

    def correct(self, key: str, epoch: int, stage: str | None) -> Json:
        with self._changing:
            (night := self._night(key)).correct(epoch, stage)
            return _corrections_of(night)

    def set_lights(self, key: str, off_s: float | None, on_s: float | None) -> Json:
        with self._changing:
            (night := self._night(key)).set_lights(off_s, on_s)
            return _corrections_of(night)

    def _night(self, key: str, *, afresh: bool = False) -> "Night":
        from streamsleep.offline.stored import load_night

        if key in self._recordings:
            return self._recordings[key]
        if self._recordings or not key.isdecimal():
            raise StreamsleepError("there is no such night. Choose one from the list.")
        with self._changing:
            if afresh or key not in self._open:
                self._open.pop(key, None)
                self._open[key] = load_night(key, self._store)
                self._open = dict(list(self._open.items())[-_MOST_OPEN:])
            return self._open[key]


def _start_of(night: "Night") -> str | None:
    return None if night.start is None else night.start.isoformat()


def _corrections_of(night: "Night") -> Json:
    return {
        "stages": night.hypnogram,
        "corrections": {epoch: stage.value for epoch, stage in night.corrections.items()},
        "lights_off_s": night.lights_off_s,
        "lights_on_s": night.lights_on_s,
        "summary": asdict(night.summary),
    }
