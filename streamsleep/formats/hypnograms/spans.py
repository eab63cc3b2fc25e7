"""Scored stretches of time, and how they are laid on the grid of 30 s epochs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.hypnograms.vocabulary import UNSCORED
from streamsleep.formats.limits import check_duration
from streamsleep.stages import EPOCH_S

Seconds = NDArray[np.float64]


@dataclass(frozen=True)
class Context:
    """What is known besides the file: what the user said, and when and how long the recording ran."""

    coding: Mapping[str, int] | None = None
    stage_seconds: float | None = None
    start: Moment | None = None
    duration_s: float | None = None
    cropped_s: float = 0.0


@dataclass(frozen=True)
class Spans:
    """Stages with their onsets and lengths, in the file's order. A length of NaN is one that the file does not give.

    `clock` is what the clock showed at the onset `clock_at_s`, with one entry for each thing that its date can mean.
    """

    onsets_s: Seconds
    lengths_s: Seconds
    codes: NDArray[np.int8]
    clock: Sequence[Moment] = ()
    clock_at_s: float = 0.0

    @cached_property
    def lists_epochs(self) -> bool:
        """Whether there is a row for each epoch, so that a missing row is unscored, or one for each change."""
        order = np.argsort(self.onsets_s, kind="stable")
        steps_s, repeats = np.diff(self.onsets_s[order]), np.diff(self.codes[order]) == 0
        if not len(steps_s):
            return True
        even = np.abs(steps_s - self._usual_step_s) < 1
        return self._usual_step_s <= 2 * EPOCH_S and bool(repeats.mean() > 0.25 or even.mean() > 0.8)

    @cached_property
    def is_open_ended(self) -> bool:
        """In a list of changes, the last stage lasts until the recording ends."""
        return not self.lists_epochs and bool(np.isnan(self.lengths_s).all())

    @cached_property
    def ends_s(self) -> Seconds:
        onsets_s = np.unique(self.onsets_s)
        usual_s = self._usual_step_s if self.lists_epochs else EPOCH_S
        until_next_s = np.append(np.diff(onsets_s), min(usual_s, EPOCH_S))
        if self.lists_epochs:
            until_next_s = np.minimum(until_next_s, max(usual_s, EPOCH_S))
        open_s = until_next_s[np.searchsorted(onsets_s, self.onsets_s)]
        return self.onsets_s + np.where(self.lengths_s > 0, self.lengths_s, open_s)

    @cached_property
    def _usual_step_s(self) -> float:
        steps_s = np.diff(np.unique(self.onsets_s))
        return float(np.median(steps_s)) if len(steps_s) else EPOCH_S


def no_stages(path: Path) -> StreamsleepError:
    return StreamsleepError(f"{path} holds no sleep stages. Name the hypnogram that was scored for the recording.")


def to_epochs(path: Path, spans: Spans, shift_s: float, duration_s: float | None) -> NDArray[np.int8]:
    """Give each epoch the stage at its midpoint; an epoch that no span covers is unscored."""
    onsets_s, ends_s = spans.onsets_s + shift_s, spans.ends_s + shift_s
    if spans.is_open_ended and duration_s:
        ends_s[onsets_s.argmax()] = max(duration_s, ends_s.max())
    check_duration(path, ends_s.max() - min(0, onsets_s.min()))
    firsts, lasts = (np.ceil(times_s / EPOCH_S - 0.5).clip(0).astype(int) for times_s in (onsets_s, ends_s))
    stages = np.full(lasts.max(), UNSCORED, np.int8)
    if not len(stages):
        raise no_stages(path)
    # Neither an artefact nor a brief event with a stage's name, such as one eye movement, erases the stage under it.
    lasting = spans.lengths_s >= EPOCH_S / 3
    for span in np.lexsort((onsets_s, lasting)):
        if spans.codes[span] != UNSCORED:
            stages[firsts[span] : lasts[span]] = spans.codes[span]
    return stages
