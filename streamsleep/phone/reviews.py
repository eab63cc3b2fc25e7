"""What the review page reads of a night, and the command by which it changes one. Every method may block."""

import hashlib
import threading
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.review import fingerprint
from streamsleep.messages.commands import Command, CommandLog
from streamsleep.phone import waveform
from streamsleep.phone.library import Json, Library
from streamsleep.sleep.review import ImpossibleReviewError, Review
from streamsleep.stages import EPOCH_S, SCORED_STAGES, STAGE_LETTERS
from streamsleep.stream.epoch_grid import first_sample

if TYPE_CHECKING:
    from streamsleep.offline.night import Night

_MARKS = {"lights_off_s": "lights off", "lights_on_s": "lights on"}
_TRACE_LENGTH = EPOCH_S * waveform.TRACE_RATE_HZ


@dataclass(frozen=True)
class EditReview(Command):
    """Set or remove one thing in a night's review. Its state is the value that it replaces, or "" for none.

    The `place` is an epoch, whose value is a stage, or lights_off_s or lights_on_s. `night` is the night's identity.
    """

    night: str
    place: int | str
    value: str | float | None

    def apply(self, review: Review, epochs: int) -> Review:
        before: str | float | None
        if isinstance(self.place, int) and not isinstance(self.value, int | float):
            what, before = f"epoch {self.place}", review.corrections.get(self.place)
            after = review.with_stage(self.place, self.value, epochs)
        elif isinstance(self.place, str) and self.place in _MARKS and not isinstance(self.value, str):
            marks = dict(zip(_MARKS, review.lights_s, strict=True))
            what, before = _MARKS[self.place], marks[self.place]
            off_s, on_s = (marks | {self.place: self.value}).values()
            after = review.with_lights(off_s, on_s, epochs)
        else:
            raise ImpossibleReviewError(f"give an epoch and a stage, or {' or '.join(_MARKS)} and seconds.")
        if after != review:  # Otherwise it overwrites nothing, and may be a repeat from before a restart.
            self.check_state(what, [""] if before is None else [str(before), str(before).removesuffix(".0")])
        return after


class Reviews:
    """The reviews of a library's nights.

    A key such as 1 or file1 may mean another night after a restart, so a page also names the `identity` that it saw.
    """

    def __init__(self, library: Library) -> None:
        self._library, self._done, self._changing = library, CommandLog(), threading.Lock()

    def describe(self, key: str, identity: str | None) -> Json:
        """All that the page needs but the waveform."""
        night = self._night(key, identity)
        labels = night.labels
        return _state_of(night) | {
            "identity": _identity_of(night),
            "name": night.name,
            "number": night.number,
            "start": night.start and night.start.isoformat(),
            "date": night.date,
            "has_samples": night.has_samples,
            "unit_known": night.unit_known,
            "probabilities": [[label.probabilities[stage] for stage in SCORED_STAGES] for label in labels],
            "confidence": [label.confidence for label in labels],
            "quality": [label.quality for label in labels],
            "channel": [label.channel or night.electrodes[0] for label in labels],
            "channels": [
                {"name": name, "kind": kind, "unit": unit}
                for name, kind, unit in zip(night.channels, night.kinds, night.units, strict=True)
            ],
        }

    def state(self, key: str, identity: str | None) -> Json:
        """The part of `describe` that an open page keeps asking for."""
        return _state_of(self._night(key, identity))

    def epoch(self, key: str, identity: str | None, epoch: int) -> Json:
        night = self._night(key, identity)
        # A neighbour is of no use if it was scored from other electrodes.
        around = [i for i in _around(night, epoch) if night.labels[i].channel == night.labels[epoch].channel]
        filtered = waveform.trace(np.concatenate([night.epoch_samples(index) for index in around]), night.rate_hz)
        shown = filtered[around.index(epoch) * _TRACE_LENGTH :][:_TRACE_LENGTH]
        return {"rate_hz": waveform.TRACE_RATE_HZ, "samples_uv": shown.round(1)}

    def channels(self, key: str, identity: str | None, epoch: int) -> list[np.ndarray]:
        """The epoch in each of the night's channels, at the rate of `epoch`."""
        night = self._night(key, identity)
        around = _around(night, epoch)
        rows = night.stretch(first_sample(around.start, night.rate_hz), first_sample(around.stop, night.rate_hz))
        traces = (waveform.trace(row, night.rate_hz, kind) for row, kind in zip(rows, night.kinds, strict=True))
        shown = (trace[around.index(epoch) * _TRACE_LENGTH :][:_TRACE_LENGTH] for trace in traces)
        return [
            trace.round(2) if unit == "uV" else trace.astype(np.float32)
            for trace, unit in zip(shown, night.units, strict=True)
        ]

    def events(self, key: str, identity: str | None) -> list[Json]:
        events = self._night(key, identity).events
        return [{"kind": event.kind, "onset_s": event.onset_s, "duration_s": event.duration_s} for event in events]

    def execute(self, key: str, command: EditReview) -> Json:
        with self._changing:
            night = self._night(key, command.night)
            if not self._done.is_repeat(command):
                saved = night.origin.change_review(lambda review: command.apply(review, len(night.labels)))
                night = replace(night, review=saved)
                self._done.add(command)
            return _state_of(night)

    def correct(self, key: str, epoch: int, stage: str | None) -> Json:
        """Whatever the epoch had before."""
        with self._changing:
            (night := self._library.night(key)).correct(epoch, stage)
            return _state_of(night)

    def set_lights(self, key: str, off_s: float | None, on_s: float | None) -> Json:
        """Both marks, whatever they were before."""
        with self._changing:
            (night := self._library.night(key)).set_lights(off_s, on_s)
            return _state_of(night)

    def _night(self, key: str, identity: str | None) -> "Night":
        night = self._library.night(key)
        if identity not in (None, _identity_of(night)):
            raise StreamsleepError(
                f"the computer now serves another night ({night.name}) at this address. View this one again to go on."
            )
        return night


def _around(night: "Night", epoch: int) -> range:
    """The epoch and its neighbours, which settle the filters."""
    if not 0 <= epoch < len(night.labels):
        raise StreamsleepError(f"this night has the epochs 0 to {len(night.labels) - 1}, and no epoch {epoch}.")
    return range(len(night.labels))[max(0, epoch - 1) : epoch + 2]


def _identity_of(night: "Night") -> str:
    if night.number is None:
        path = night.origin.files[0]
        facts: tuple[object, ...] = path.resolve(), fingerprint(path)
    else:
        facts = night.name, night.session, night.start and night.start.timestamp()
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def _state_of(night: "Night") -> Json:
    return {
        "model_stages": "".join(STAGE_LETTERS[label.stage] for label in night.labels),
        "stages": night.hypnogram,
        "corrections": {epoch: stage.value for epoch, stage in night.corrections.items()},
        "lights_off_s": night.lights_off_s,
        "lights_on_s": night.lights_on_s,
        "summary": asdict(night.summary),
    }
