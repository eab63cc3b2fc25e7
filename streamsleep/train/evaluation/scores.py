"""Scoring nights with the live code and counting agreement with the experts. Needs no torch."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.features.robust_contrasts import mark_unit
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import lag_probabilities
from streamsleep.sleep.agreement import agreement, confusion_matrix, kappa
from streamsleep.train.data.prepared import UNSCORED, PreparedNight, has_signal


@dataclass(frozen=True)
class NightResult:
    """`confusions[lag, expert, predicted]`; `others` holds confusions that belong to no lag."""

    name: str
    subject: str
    confusions: NDArray[np.int64]
    unusable_epochs: int
    others: Mapping[str, NDArray[np.int64]] = field(default_factory=dict)


def night_probabilities(model: Model, night: PreparedNight) -> NDArray[np.float32]:
    """[n, lag, 5], as a live run gives them: each derivation has a normaliser of its own."""
    if night.front_end in ("raw", "thinned") and night.features.shape[-2] != model.manifest.channels:
        raise StreamsleepError(
            f"{night.path} has {night.features.shape[-2]} channels, and the model takes "
            f"{model.manifest.channels}. Repeat --channel once for each of the model's."
        )
    derivations, chosen = night.switching or (night.features[None], np.zeros(len(night.stages), int))
    inputs = None
    for derivation, features in enumerate(derivations):
        if (heard := has_signal(features)).any():
            rows = model.normalise(
                mark_unit(model.normaliser, features[heard], night.unit_known), model.initial_state()
            )
            inputs = np.zeros((len(heard), *rows.shape[1:]), np.float32) if inputs is None else inputs
            inputs[heard & (chosen == derivation)] = rows[chosen[heard] == derivation]
    return lag_probabilities(model, night.features if inputs is None else inputs, night.valid, normalised=True)


def evaluate_night(model: Model, night: PreparedNight, period: slice = slice(None)) -> NightResult:
    """Score the whole night as a live run would, and compare the epochs in `period`."""
    return count_agreement(night, night_probabilities(model, night), period)


def count_agreement(night: PreparedNight, probabilities: NDArray[np.float32], period: slice) -> NightResult:
    predicted = probabilities.argmax(-1)[period]
    return NightResult(
        night.path.stem,
        night.subject,
        np.array([confusion_matrix(night.targets[period], stages) for stages in predicted.T]),
        int(np.count_nonzero(((night.stages != UNSCORED) & ~night.valid)[period])),
    )


def summarise(results: Iterable[NightResult]) -> dict[str, Any]:
    """Figures from the confusion matrices of all nights pooled, ready for JSON."""
    nights = list(results)
    pooled = np.sum([night.confusions for night in nights], axis=0)
    if not pooled.any():
        raise StreamsleepError(f"no epoch of {nights[0].name} has both a stage and a signal. Check the hypnogram.")
    by_subject: dict[str, NDArray[np.int64]] = {}
    for night in nights:
        by_subject[night.subject] = by_subject.get(night.subject, 0) + night.confusions
    lags = [agreement(confusion) for confusion in pooled]
    return {
        "nights": len(nights),
        "epochs": int(pooled[0].sum()),
        "unusable_epochs": sum(night.unusable_epochs for night in nights),
        "provisional": lags[0],
        "final": lags[-1],
        "lags": lags,
        "others": {
            name: agreement(np.sum([night.others[name] for night in nights], axis=0)) for name in nights[0].others
        },
        "subjects": {
            subject: {"epochs": int(confusions[0].sum()), "kappa": [kappa(confusion) for confusion in confusions]}
            for subject, confusions in sorted(by_subject.items())
            if confusions.any()
        },
    }
