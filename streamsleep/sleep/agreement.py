"""Agreement with the experts, all from one confusion matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.stages import SCORED_STAGES

_STAGES = len(SCORED_STAGES)


def confusion_matrix(expert: NDArray[Any], predicted: NDArray[Any]) -> NDArray[np.int64]:
    """Counts `[expert's stage, predicted stage]`, leaving out what the expert did not score."""
    scored = expert >= 0
    pairs = expert[scored].astype(np.int64) * _STAGES + predicted[scored]
    return np.bincount(pairs, minlength=_STAGES**2).reshape(_STAGES, _STAGES)


def kappa(confusion: NDArray[np.int64]) -> float:
    """Cohen's kappa; 0 where chance alone explains everything."""
    return float(np.nan_to_num(kappas(confusion)))


def kappas(confusions: NDArray[Any]) -> NDArray[np.float64]:
    """Cohen's kappa of each of `confusions[..., expert, predicted]`; NaN where chance alone explains everything."""
    total = confusions.sum(axis=(-2, -1))
    chance = (confusions.sum(axis=-2) * confusions.sum(axis=-1)).sum(axis=-1)
    return ratio(total * np.trace(confusions, axis1=-2, axis2=-1) - chance, total**2 - chance)


def ratio(part: Any, whole: Any) -> NDArray[np.float64]:
    """NaN where the whole is nothing."""
    return np.asarray(part / np.where(whole > 0, whole, np.nan))


def agreement(confusion: NDArray[np.int64]) -> dict[str, Any]:
    """Every figure that we report, ready for JSON. A stage that never occurs has F1 None."""
    hits = confusion.diagonal()
    expert, predicted, total = confusion.sum(axis=1), confusion.sum(axis=0), confusion.sum()
    occurs = expert + predicted > 0
    f1 = 2 * hits / np.maximum(expert + predicted, 1)
    recall = hits / np.maximum(expert, 1)
    specificity = 1 - (predicted - hits) / np.maximum(total - expert, 1)
    return {
        "kappa": kappa(confusion),
        "accuracy": float(hits.sum() / total),
        "macro_f1": float(f1[occurs].mean()),
        "macro_g_mean": float(np.sqrt(recall * specificity)[expert > 0].mean()),
        "f1": {stage.value: float(f1[code]) if occurs[code] else None for code, stage in enumerate(SCORED_STAGES)},
        "confusion": confusion.tolist(),
    }
