"""Sets the model's labels beside an expert's hypnogram."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.hypnograms import UnfittingList, read_hypnogram
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.sleep.agreement import agreement, confusion_matrix, kappa
from streamsleep.stages import EPOCH_S, Stage

log = logging.getLogger(__name__)

_SLACK_EPOCHS = 2
_CLEAR_KAPPA, _CLEAR_LEAD = 0.3, 0.1
_STAGES = list(Stage)  # UNS is the last, so the code -1 finds it.


@dataclass(frozen=True)
class Comparison:
    """`stages` are the expert's, one for each of our epochs. `final` and `provisional` are figures of agreement."""

    name: str
    stages: list[Stage]
    compared: int
    final: Mapping[str, Any]
    provisional: Mapping[str, Any]


@dataclass(frozen=True)
class Expert:
    """`doubt` is the error to raise unless the night bears out that each of a list's stages lasts 30 s."""

    path: Path
    codes: np.ndarray
    doubt: UnfittingList | None = None


def read_expert(
    path: Path,
    start: Moment | None,
    duration_s: float,
    *,
    stage_codes: str | None,
    stage_seconds: float | None,
    cropped_s: float = 0.0,
) -> Expert:
    read = partial(read_hypnogram, path, stage_codes=stage_codes, start=start, cropped_s=cropped_s)
    try:
        return Expert(path, read(stage_seconds=stage_seconds, duration_s=duration_s))
    except UnfittingList as doubt:
        return Expert(path, read(stage_seconds=EPOCH_S), doubt)


def compare(night: ScoredNight, read: Expert) -> Comparison:
    """Corrections would flatter the model, and are left out."""
    path, expert, count = read.path, read.codes, len(night.labels)
    final, provisional = _codes([label.stage for label in night.labels]), _codes(night.provisional)
    if read.doubt is not None and not _has_usual_epochs(expert, final):
        raise read.doubt
    if count - len(expert) > _SLACK_EPOCHS or (expert[count + _SLACK_EPOCHS :] >= 0).any():
        advice = f". If a stage does not last {EPOCH_S} s, give --stage-seconds." if read.doubt else ""
        log.warning(
            "%s has %d epochs and the night %d; they are compared from their starts%s", path, len(expert), count, advice
        )
    expert = np.pad(expert[:count], (0, max(0, count - len(expert))), constant_values=-1)
    both = (expert >= 0) & (final != _STAGES.index(Stage.UNS))
    if not both.any():
        raise StreamsleepError(
            f"{path} scores none of the epochs that the model scores. Check that it is this night's."
        )
    figures = (agreement(confusion_matrix(expert[both], ours[both])) for ours in (final, provisional))
    return Comparison(path.name, [_STAGES[code] for code in expert], int(both.sum()), *figures)


def _has_usual_epochs(expert: np.ndarray, ours: np.ndarray) -> bool:
    """A list that stops early is believed unless it clearly agrees better with another length of stage.

    One that is too long is what shorter stages would give, so it must clearly agree best as it is.
    """

    def kappa_with(stage_s: float) -> float:
        rows = ((np.arange(len(ours)) + 0.5) * EPOCH_S / stage_s).astype(int)
        theirs = np.append(expert, -1)[rows.clip(max=len(expert))]
        scored = ours != _STAGES.index(Stage.UNS)
        return kappa(confusion_matrix(theirs[scored], ours[scored]))

    usual, rival = kappa_with(EPOCH_S), max(kappa_with(20), kappa_with(EPOCH_S * len(ours) / len(expert)))
    if len(expert) < len(ours):
        return rival < max(usual + _CLEAR_LEAD, _CLEAR_KAPPA)
    return usual > max(rival + _CLEAR_LEAD, _CLEAR_KAPPA)


def _codes(stages: Sequence[Stage]) -> np.ndarray:
    return np.array([_STAGES.index(stage) for stage in stages])
