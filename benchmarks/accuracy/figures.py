"""Agreement, calibration and revisions of models on nights that they never saw."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsleep.scoring.model import Model
from streamsleep.sleep.agreement import confusion_matrix, kappa
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.evaluation.scores import night_probabilities
from streamsleep.train.provenance import seen_subjects

EXCERPT_EPOCHS = 60
_CONFIDENCE_BINS = 15

Pairs = list[tuple[Model, PreparedNight]]


def excerpts(night: PreparedNight, every_epochs: int) -> Iterator[slice]:
    """Half hours on a fixed grid, whatever stage they start in."""
    for start in range(0, len(night.stages) - EXCERPT_EPOCHS + 1, every_epochs):
        yield slice(start, start + EXCERPT_EPOCHS)


@dataclass(frozen=True)
class Outcome:
    """`probabilities[n, lag, 5]` beside the experts' `stages[n]`, for the epochs that they scored."""

    probabilities: np.ndarray
    stages: np.ndarray

    @classmethod
    def of(cls, pairs: Iterable[tuple[Model, PreparedNight]]) -> Self:
        """Each night is scored by its model from an empty cache, with the live code."""
        probabilities, stages = [], []
        for model, night in pairs:
            if night.subject in seen_subjects(model.manifest):
                raise ValueError(f"{model.manifest.name} was trained on {night.subject}")
            scored = night.targets >= 0
            probabilities.append(night_probabilities(model, night)[scored])
            stages.append(night.targets[scored])
        return cls(np.concatenate(probabilities), np.concatenate(stages))

    def confusion(self, lag: int) -> np.ndarray:
        return confusion_matrix(self.stages, self.probabilities[:, lag].argmax(-1))

    def kappa(self, lag: int) -> float:
        return kappa(self.confusion(lag))

    def share_called_wake(self, lag: int) -> float:
        return float(np.mean(self.probabilities[:, lag].argmax(-1) == 0))

    def calibration_error(self, lag: int) -> float:
        """The gap between confidence and accuracy, averaged over equally wide bins by their size."""
        confidence = self.probabilities[:, lag].max(-1)
        right = self.probabilities[:, lag].argmax(-1) == self.stages
        bins = np.minimum(confidence * _CONFIDENCE_BINS, _CONFIDENCE_BINS - 1).astype(int)
        return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(right))

    def revisions(self) -> tuple[float, float, float]:
        """The share of final labels that differ from the provisional one, and of those, mended and spoilt."""
        first, last = self.probabilities[:, [0, -1]].argmax(-1).T
        changed = first != last
        count = max(changed.sum(), 1)
        mended, spoilt = ((labels == self.stages)[changed].sum() / count for labels in (last, first))
        return changed.mean(), mended, spoilt


def both(figure: Callable[[int], float], form: str = ".3f") -> str:
    """Provisional, then final."""
    return f"{figure(0):{form}} / {figure(-1):{form}}"


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)
