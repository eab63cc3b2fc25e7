"""A night that has been scored: the model's labels, a person's corrections, and the samples."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.errors import StreamsleepError
from streamsleep.sleep.events.threshold import SlowWaveThreshold, parse_threshold
from streamsleep.sleep.night_times import clock_time, night_date
from streamsleep.sleep.review import Review
from streamsleep.sleep.summary import Summary, summarise
from streamsleep.stages import EPOCH_S, STAGE_LETTERS, Label, Stage
from streamsleep.stream.channels import pick_channels
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.epoch_grid import epoch_at, first_sample

if TYPE_CHECKING:
    from streamsleep.sleep.events.event import Event

NO_END = 1 << 62
_MOST_QUIET_EPOCHS = 6


class Origin(Protocol):
    """Where a night's samples are, and where its review is kept."""

    @property
    def files(self) -> Sequence[Path]:
        """Those that it is read from, which no export may replace."""

    def chunks(self, start: int = 0, end: int = NO_END) -> Iterable[Chunk]:
        """All channels, in order: at least those that reach between the two positions."""

    def stream(self) -> Iterable[Chunk]:
        """The whole night as `chunks` gives it, but without keeping it in memory."""

    def change_review(self, change: Callable[[Review], Review]) -> Review:
        """Saves what `change` makes of the review as it is kept now, and returns that."""


@dataclass(kw_only=True, eq=False, repr=False)
class ScoredNight:
    """`labels` are the model's newest, one for each epoch; `provisional` is the stage that each was given first.

    Each of the `channels` has one of the `kinds` and of the `units`. Scoring picked among the `electrodes`.
    `after_signal` are the labels of the time between the last sample and the moment that a live scorer stopped.
    """

    name: str
    file_stem: str
    start: datetime | None
    rate_hz: float
    channels: tuple[str, ...]
    kinds: tuple[str, ...]
    units: tuple[str, ...]
    electrodes: tuple[str, ...]
    model: str
    labels: list[Label]
    provisional: list[Stage]
    origin: Origin
    review: Review = field(default_factory=Review)
    unit_known: bool = True
    number: int | None = None
    session: str | None = None
    has_samples: bool = True
    triggers: Sequence[dict[str, Any]] = ()
    live_events: Sequence[dict[str, Any]] = ()
    after_signal: Sequence[Label] = ()
    warnings: Sequence[SignalWarning] = ()
    slow_wave_threshold: SlowWaveThreshold | None = None  # None leaves the events that were stored live as they are.
    participant: str | None = None
    markers: Sequence[dict[str, Any]] = ()

    @property
    def date(self) -> date | None:
        """That of its evening, also if it began after midnight. None if the start is unknown."""
        return None if self.start is None else night_date(self.start)

    @property
    def stages(self) -> list[Stage]:
        """One for each epoch: a person's correction, or else the model's final stage."""
        return [self.review.stage_of(label) for label in self.labels]

    @property
    def hypnogram(self) -> str:
        return "".join(STAGE_LETTERS[stage] for stage in self.stages)

    @property
    def in_bed(self) -> range:
        """The epochs from lights off to lights on, or all of them."""
        return self.review.in_bed(len(self.labels))

    @property
    def summary(self) -> Summary:
        """The sleep statistics of `stages`, from lights off to lights on."""
        return summarise(self.hypnogram[self.in_bed.start : self.in_bed.stop])

    @property
    def corrections(self) -> dict[int, Stage]:
        return {epoch: stage for epoch, stage in sorted(self.review.corrections.items()) if epoch < len(self.labels)}

    @property
    def lights_off_s(self) -> float | None:
        return self.review.lights_off_s

    @property
    def lights_on_s(self) -> float | None:
        return self.review.lights_on_s

    def correct(self, epoch: int, stage: Stage | str | None) -> None:
        """Set an epoch's stage, or with None go back to the model's. It is saved at once."""
        epoch = self._checked(epoch)
        self.review = self.origin.change_review(lambda review: review.with_stage(epoch, stage, len(self.labels)))

    def set_lights(self, off_s: float | None = None, on_s: float | None = None) -> None:
        """Mark lights off and lights on, in seconds from the start; None removes a mark. It is saved at once."""
        self.review = self.origin.change_review(lambda review: review.with_lights(off_s, on_s, len(self.labels)))

    def chunks(self) -> Iterable[Chunk]:
        """All channels, unfiltered, in their `units`."""
        return self.origin.chunks()

    @cached_property
    def samples(self) -> np.ndarray:
        """All channels [channels, n], unfiltered, in their `units`, with NaN where none came."""
        self.require_samples()
        chunks = list(self.chunks())
        end = max(first_sample(len(self.labels), self.rate_hz), *(chunk.end for chunk in chunks))
        return _joined(chunks, len(self.channels), 0, end)

    def scored_chunks(self, start: int = 0, end: int = NO_END, *, as_heard: bool = False) -> Iterator[Chunk]:
        """The derivation [1, n] from which each epoch was scored, unfiltered, in µV. No chunk spans two epochs.

        `as_heard` gives that of the epoch before, since a live run chooses only when an epoch has closed.
        """
        names = {label.channel for label in self.labels} - {""}
        picks = {name: pick_channels(self.channels, [name])[0] for name in names}
        for chunk in self.origin.chunks(start, end):
            position = max(start, chunk.index)
            while position < min(end, chunk.end):
                epoch = self.epoch_at(position)
                stop = min(end, chunk.end, first_sample(epoch + 1, self.rate_hz))
                rows = chunk.samples[:, position - chunk.index : stop - chunk.index]
                pick = picks.get(self.labels[max(0, min(epoch - as_heard, len(self.labels) - 1))].channel)
                samples = rows[pick.index if pick else self.channels.index(self.electrodes[0])]
                if pick and pick.reference is not None:
                    with np.errstate(invalid="ignore", over="ignore"):
                        samples = samples - rows[pick.reference]
                yield Chunk(samples[None], self.rate_hz, position)
                position = stop

    def epoch_samples(self, epoch: int) -> np.ndarray:
        """One epoch [n] of `scored_chunks`, with NaN where none came."""
        start, end = first_sample(self._checked(epoch), self.rate_hz), first_sample(epoch + 1, self.rate_hz)
        return _joined(self.scored_chunks(start, end), 1, start, end)[0]

    def epoch_channels(self, epoch: int) -> np.ndarray:
        """One epoch [channels, n] of `samples`, read without the rest."""
        return self.stretch(first_sample(self._checked(epoch), self.rate_hz), first_sample(epoch + 1, self.rate_hz))

    def stretch(self, start: int, end: int) -> np.ndarray:
        """All channels [channels, end - start] between two positions, with NaN where none came."""
        return _joined(self.origin.chunks(start, end), len(self.channels), start, end)

    def epoch_at(self, position: int) -> int:
        return epoch_at(position, self.rate_hz)

    def require_samples(self) -> None:
        if not self.has_samples:
            raise StreamsleepError(
                f"night {self.number} was stored without its samples. A fleet keeps them if given --store-samples."
            )

    def describe_review(self) -> str:
        """What the statistics and exports owe to a person, as a phrase; empty if nothing."""
        count = len(self.corrections)
        parts = [f"{count} corrected epoch{'s' * (count != 1)}"] if count else []
        marks = zip(("off", "on"), self.review.lights_s, strict=True)
        parts += [f"lights {word} at {self._clock(moment_s)}" for word, moment_s in marks if moment_s is not None]
        return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))

    @cached_property
    def events(self) -> "list[Event]":
        """The spindles and slow waves: those that were stored live, or else those that the same detectors find now."""
        from streamsleep.sleep.events.event import Event, searched_epochs

        if not self.live_events or self.slow_wave_threshold is not None:
            return self.detect_events()
        stored = [replace(Event(**row), stage=Stage(row["stage"])) for row in self.live_events]
        # A scorer that was restarted in the night may have had --events for only a part of it.
        span = range(int(stored[0].onset_s // EPOCH_S), int(stored[-1].onset_s // EPOCH_S) + 1)
        unheard = sum(epoch not in span for epoch in searched_epochs(self.provisional))
        if unheard < _MOST_QUIET_EPOCHS or not self.has_samples:
            return stored
        others = [event for event in self.detect_events() if int(event.onset_s // EPOCH_S) not in span]
        return sorted(stored + others, key=lambda event: event.onset_s)

    def set_slow_wave_threshold(self, threshold: float | str | None) -> None:
        """Find `events` anew, with slow waves of at least so many µV, or "relative" ones. None is the default."""
        self.slow_wave_threshold = None if threshold is None else parse_threshold(threshold)
        vars(self).pop("events", None)

    def detect_events(self, *, invert: bool = False) -> "list[Event]":
        from streamsleep.sleep.events.detector import find_events

        self.require_samples()
        chunks, channels = self.scored_chunks(as_heard=True), [label.channel for label in self.labels[:1] + self.labels]
        return find_events(
            chunks,
            self.provisional,
            channels=channels,
            unit_known=self.unit_known,
            invert=invert,
            slow_wave_threshold=parse_threshold(self.slow_wave_threshold),
        )

    def _clock(self, onset_s: float) -> str:
        if self.start is None:
            return f"{onset_s / 60:g} min"
        return f"{clock_time(self.start, onset_s):%H:%M}"

    def _checked(self, epoch: int) -> int:
        if not 0 <= operator.index(epoch) < len(self.labels):
            raise StreamsleepError(f"there is no epoch {epoch}. This night has the epochs 0 to {len(self.labels) - 1}.")
        return int(epoch)


def by_epoch(history: Sequence[Label]) -> tuple[list[Label], list[Stage]]:
    """Of all labels in the order of their revisions: each epoch's newest, and its first stage."""
    newest = {label.epoch: label for label in history}
    first = {label.epoch: label.stage for label in reversed(history)}
    return [newest[epoch] for epoch in range(len(newest))], [first[epoch] for epoch in range(len(newest))]


def _joined(chunks: Iterable[Chunk], channels: int, start: int, end: int) -> np.ndarray:
    samples = np.full((channels, end - start), np.nan, np.float32)
    for chunk in chunks:
        if (first := max(start, chunk.index)) < (after := min(end, chunk.end)):
            samples[:, first - start : after - start] = chunk.samples[:, first - chunk.index : after - chunk.index]
    return samples
