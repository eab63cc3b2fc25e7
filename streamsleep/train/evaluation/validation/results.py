"""The figures of one model over all nights, each with its interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.sleep.agreement import kappas, ratio
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.evaluation.validation.bland_altman import BlandAltman, bland_altman
from streamsleep.train.evaluation.validation.bootstrap import Bootstrap, Estimate
from streamsleep.train.evaluation.validation.nights import STATISTICS, ComparedNight, accuracies, stage_figures

_BINS = 10
_WAKE_OR_SLEEP = np.array([[1, 0, 0, 0, 0], [0, 1, 1, 1, 1]])


@dataclass(frozen=True)
class Agreement:
    """A figure from all epochs pooled, and as the mean of each subject's own."""

    pooled: Estimate
    subject_mean: Estimate


@dataclass(frozen=True)
class ConfidenceBin:
    epochs: int
    confidence: float
    accuracy: Estimate


@dataclass(frozen=True)
class Results:
    """One model's figures. They are of the final labels, unless their name says otherwise.

    `confusion[expert][model]` counts epochs, and `confusion_shares` divides each subject's row by its sum.
    """

    subjects: int
    overall: dict[str, Agreement]
    stages: dict[str, dict[str, Agreement]]
    confusion: list[list[int]]
    confusion_shares: list[list[Estimate]]
    refused: Agreement
    refused_epochs: list[int]
    statistics: dict[str, BlandAltman]
    calibration: list[ConfidenceBin]
    calibration_error: Estimate


def measure(nights: Sequence[ComparedNight]) -> Results:
    bootstrap = Bootstrap([night.subject for night in nights])
    final = np.array([night.confusion() for night in nights])
    provisional = np.array([night.confusion(provisional=True) for night in nights])
    two_stages = _WAKE_OR_SLEEP @ final @ _WAKE_OR_SLEEP.T
    refused = np.array([night.refused for night in nights])
    outcomes = np.stack([refused.sum(axis=1), final.sum(axis=(1, 2))], axis=1)
    by_subject = bootstrap.by_subject(final)
    shares = ratio(by_subject, by_subject.sum(axis=2, keepdims=True))
    bins, calibration_error = _calibration(nights, bootstrap)
    return Results(
        subjects=bootstrap.subjects,
        overall={
            "kappa": _agreement(kappas, final, bootstrap),
            "accuracy": _agreement(accuracies, final, bootstrap),
            "kappa_provisional": _agreement(kappas, provisional, bootstrap),
            "kappa_sleep_wake": _agreement(kappas, two_stages, bootstrap),
        },
        stages={
            **{stage.value: _of_stage(final, code, bootstrap) for code, stage in enumerate(SCORED_STAGES)},
            "sleep": _of_stage(two_stages, 1, bootstrap),
        },
        confusion=final.sum(axis=0).tolist(),
        confusion_shares=[[bootstrap.subject_mean(cell) for cell in row] for row in shares.transpose(1, 2, 0)],
        refused=_agreement(lambda counts: ratio(counts[..., 0], counts.sum(axis=-1)), outcomes, bootstrap),
        refused_epochs=refused.sum(axis=0).tolist(),
        statistics={
            name: bland_altman(column(nights, name), column(nights, f"{name}_expert"), bootstrap) for name in STATISTICS
        },
        calibration=bins,
        calibration_error=calibration_error,
    )


def column(nights: Sequence[ComparedNight], name: str) -> NDArray[np.float64]:
    return np.array([night.row[name] for night in nights], float)


def _agreement(figure: Callable[[Any], NDArray[np.float64]], counts: NDArray[Any], bootstrap: Bootstrap) -> Agreement:
    """`figure` turns `counts[night, ...]`, or their sums, into one value each."""
    return Agreement(
        bootstrap.estimate(figure(bootstrap.sums(counts)), np.isfinite(figure(counts))),
        bootstrap.subject_mean(figure(bootstrap.by_subject(counts))),
    )


def _of_stage(confusions: NDArray[Any], code: int, bootstrap: Bootstrap) -> dict[str, Agreement]:
    def of(name: str) -> Agreement:
        return _agreement(lambda counts: stage_figures(counts)[name][..., code], confusions, bootstrap)

    return {name: of(name) for name in stage_figures(confusions)}


def _calibration(nights: Sequence[ComparedNight], bootstrap: Bootstrap) -> tuple[list[ConfidenceBin], Estimate]:
    """The bins that hold an epoch, and the expected calibration error of Guo et al. 2017."""
    tallies = np.zeros((len(nights), 3, _BINS))
    for tally, night in zip(tallies, nights, strict=True):
        confidence, right = night.confidence[night.compared], (night.final == night.expert)[night.compared]
        bins = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
        tally[:] = [np.bincount(bins, weights, _BINS) for weights in (None, confidence, right)]
    epochs, confidences, hits = bootstrap.sums(tallies).transpose(1, 2, 0)
    filled = [
        ConfidenceBin(
            int(epochs[at, 0]),
            float(confidences[at, 0] / epochs[at, 0]),
            bootstrap.estimate(ratio(hits[at], epochs[at]), tallies[:, 0, at] > 0),
        )
        for at in np.flatnonzero(epochs[:, 0])
    ]
    errors = ratio(np.abs(hits - confidences).sum(axis=0), epochs.sum(axis=0))
    return filled, bootstrap.estimate(errors, tallies[:, 0].sum(axis=1) > 0)
