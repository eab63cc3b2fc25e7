"""Whether fine-tuning helped, judged on nights that it did not learn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.sleep.agreement import confusion_matrix, kappa
from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.evaluation.scores import night_probabilities

FEWEST_EPOCHS_TO_TELL = 50


@dataclass(frozen=True)
class TuningEffect:
    """Final labels before and after tuning, against the stages that a person gave."""

    epochs: int
    kappas: tuple[float, float]
    accuracies: tuple[float, float]
    unchecked_epochs: int  # model-labelled, so that nobody knows which model is right
    unchecked_changed: int

    @classmethod
    def measure(cls, parent: Bundle, tuned: Bundle, nights: Sequence[PreparedNight]) -> Self:
        before, after = (
            np.concatenate([night_probabilities(model, night)[:, -1].argmax(-1) for night in nights])
            for model in (Model(parent, "cpu"), Model(tuned, "cpu"))
        )
        stages = np.concatenate([night.checked().targets for night in nights])
        checked = stages != UNSCORED
        unchecked = ~checked & (np.concatenate([night.targets for night in nights]) != UNSCORED)
        epochs = int(checked.sum())
        return cls(
            epochs,
            (kappa(confusion_matrix(stages, before)), kappa(confusion_matrix(stages, after))),
            (np.sum(before == stages) / max(epochs, 1), np.sum(after == stages) / max(epochs, 1)),
            int(unchecked.sum()),
            int((before != after)[unchecked].sum()),
        )

    @property
    def worse(self) -> bool:
        return self.kappas[1] < self.kappas[0] and self.accuracies[1] < self.accuracies[0]


def checked_epochs(nights: Sequence[PreparedNight]) -> int:
    """How many epochs have a signal and a stage that a person gave."""
    return sum(int((night.checked().targets != UNSCORED).sum()) for night in nights)


def night_to_hold_out(nights: Sequence[PreparedNight]) -> PreparedNight | None:
    """Of one sleeper's nights, the last that has enough stages to judge by and leaves as many to learn from.

    A part of a night will not do: it shares that night's electrodes and scorer, which flatters the tuning.
    """
    total = checked_epochs(nights)
    for night in reversed(nights):
        if FEWEST_EPOCHS_TO_TELL <= checked_epochs([night]) <= total - FEWEST_EPOCHS_TO_TELL:
            return night
    return None
