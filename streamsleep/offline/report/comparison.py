"""Sets the model's labels beside an expert's hypnogram."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.sleep.agreement import agreement, confusion_matrix
from streamsleep.stages import Stage

log = logging.getLogger(__name__)

_SLACK_EPOCHS = 2
_STAGES = list(Stage)  # UNS is the last, so the code -1 finds it.


@dataclass(frozen=True)
class Comparison:
    """`stages` are the expert's, one for each of our epochs. `final` and `provisional` are figures of agreement."""

    name: str
    stages: list[Stage]
    compared: int
    final: Mapping[str, Any]
    provisional: Mapping[str, Any]


def compare(night: ScoredNight, expert: np.ndarray, path: Path) -> Comparison:
    """`expert` is what `read_hypnogram` gave of `path`. Corrections would flatter the model, and are left out."""
    count = len(night.labels)
    if count - len(expert) > _SLACK_EPOCHS or (expert[count + _SLACK_EPOCHS :] >= 0).any():
        log.warning("%s has %d epochs and the night %d; they are compared from their starts", path, len(expert), count)
    expert = np.pad(expert[:count], (0, max(0, count - len(expert))), constant_values=-1)
    final, provisional = _codes([label.stage for label in night.labels]), _codes(night.provisional)
    both = (expert >= 0) & (final != _STAGES.index(Stage.UNS))
    if not both.any():
        raise StreamsleepError(
            f"{path} scores none of the epochs that the model scores. Check that it is this night's."
        )
    figures = (agreement(confusion_matrix(expert[both], ours[both])) for ours in (final, provisional))
    return Comparison(path.name, [_STAGES[code] for code in expert], int(both.sum()), *figures)


def _codes(stages: Sequence[Stage]) -> np.ndarray:
    return np.array([_STAGES.index(stage) for stage in stages])
