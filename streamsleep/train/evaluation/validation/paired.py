"""Two models on the same epochs of the same subjects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamsleep.sleep.agreement import confusion_matrix, kappas, ratio
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.evaluation.validation.bootstrap import DRAWS, Bootstrap, Estimate
from streamsleep.train.evaluation.validation.nights import STATISTICS, ComparedNight, accuracies, stage_figures
from streamsleep.train.evaluation.validation.results import column

_TIE = 1e-12


@dataclass(frozen=True)
class Difference:
    """Each model's mean over the subjects who have a value from both, and the second's less the first's."""

    first: float
    second: float
    difference: Estimate


@dataclass(frozen=True)
class PairedComparison:
    """`errors` are absolute errors of the sleep statistics. The counts and the p-value are of the subjects' kappa."""

    agreement: dict[str, Difference]
    errors: dict[str, Difference]
    subject_kappas: list[list[float]]
    better: int
    worse: int
    p_value: float


def compare_models(first: Sequence[ComparedNight], second: Sequence[ComparedNight]) -> PairedComparison:
    bootstrap = Bootstrap([night.subject for night in first])
    shared = [np.where(a.compared & b.compared, a.expert, -1) for a, b in zip(first, second, strict=True)]

    def confusions(nights: Sequence[ComparedNight], labels: str) -> NDArray[np.float64]:
        counts = [
            confusion_matrix(expert, getattr(night, labels)) for expert, night in zip(shared, nights, strict=True)
        ]
        return bootstrap.by_subject(np.array(counts))

    def absolute_errors(name: str) -> NDArray[np.float64]:
        errors = np.abs([column(nights, name) - column(nights, f"{name}_expert") for nights in (first, second)]).T
        known = np.isfinite(errors.sum(axis=1, keepdims=True))
        return ratio(bootstrap.by_subject(np.where(known, errors, 0)), bootstrap.by_subject(known)).T

    final, provisional = (
        np.array([confusions(nights, labels) for nights in (first, second)]) for labels in ("final", "provisional")
    )
    sensitivities = stage_figures(final)["sensitivity"]
    figures = {
        "kappa": kappas(final),
        "accuracy": accuracies(final),
        "kappa_provisional": kappas(provisional),
        **{f"sensitivity_{stage}": sensitivities[..., code] for code, stage in enumerate(SCORED_STAGES)},
    }
    subject_kappas = figures["kappa"][:, np.isfinite(figures["kappa"]).all(axis=0)]
    gains = subject_kappas[1] - subject_kappas[0]
    return PairedComparison(
        {name: _difference(values, bootstrap) for name, values in figures.items()},
        {name: _difference(absolute_errors(name), bootstrap) for name in STATISTICS},
        subject_kappas.T.tolist(),
        int((gains > _TIE).sum()),
        int((gains < -_TIE).sum()),
        _sign_flip_p_value(gains),
    )


def _difference(values: NDArray[np.float64], bootstrap: Bootstrap) -> Difference:
    """`values[model, subject]`."""
    known = np.isfinite(values).all(axis=0)
    first, second = ratio(values[:, known].sum(axis=1), known.sum())
    return Difference(float(first), float(second), bootstrap.subject_mean(values[1] - values[0]))


def _sign_flip_p_value(gains: NDArray[np.float64]) -> float:
    """A two-sided paired permutation test, which is exact while all patterns of signs can be tried."""
    count = len(gains)
    if 2**count <= DRAWS:
        flips = np.arange(2**count)[:, None] >> np.arange(count) & 1
    else:
        flips = np.vstack([np.zeros(count, int), np.random.default_rng(0).integers(2, size=(DRAWS, count))])
    return float(np.mean(np.abs((1 - 2 * flips) @ gains) >= abs(gains.sum()) - _TIE))
