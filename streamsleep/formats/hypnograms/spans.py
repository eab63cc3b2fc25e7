"""Lays scored stretches of time on the grid of 30 s epochs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms.vocabulary import UNSCORED
from streamsleep.formats.limits import check_duration
from streamsleep.stages import EPOCH_S


@dataclass(frozen=True)
class Span:
    onset_s: float
    duration_s: float | None
    code: int


def to_epochs(path: Path, spans: Sequence[Span]) -> NDArray[np.int8]:
    """Give each epoch the stage at its midpoint; an epoch that no span covers is unscored."""
    spans = sorted(spans, key=lambda span: span.onset_s)
    ends_s = _ends_s(spans)
    check_duration(path, max(ends_s, default=0) - min([0, *(span.onset_s for span in spans[:1])]))
    stages = np.full(_epoch_from(max(ends_s, default=0)), UNSCORED, np.int8)
    if not len(stages):
        raise StreamsleepError(f"{path} holds no sleep stages. Name the hypnogram that was scored for the recording.")
    # An artefact marked on top of a stage does not erase it.
    for span, end_s in zip(spans, ends_s, strict=True):
        if span.code != UNSCORED:
            stages[_epoch_from(span.onset_s) : _epoch_from(end_s)] = span.code
    return stages


def _epoch_from(time_s: float) -> int:
    """The first epoch whose midpoint is at or after this time."""
    return max(0, math.ceil(time_s / EPOCH_S - 0.5))


def _ends_s(spans: Sequence[Span]) -> list[float]:
    steps_s = [after.onset_s - before.onset_s for before, after in pairwise(spans)]
    # A list of changes never repeats a stage, and each lasts until the next. In a list of epochs,
    # a missing row is unscored.
    lists_epochs = any(before.code == after.code for before, after in pairwise(spans))
    usual_s = float(np.median(steps_s)) if lists_epochs else math.inf
    longest_s = max(usual_s, EPOCH_S) if usual_s <= 2 * EPOCH_S else math.inf
    open_s = [min(step_s, longest_s) for step_s in steps_s] + [min(usual_s, EPOCH_S)]
    return [span.onset_s + (span.duration_s or until_next_s) for span, until_next_s in zip(spans, open_s, strict=False)]
