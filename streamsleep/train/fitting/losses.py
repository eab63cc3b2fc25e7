"""Cross-entropy over all lags, plain or with AttnSleep's class-aware weights."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.network import STAGES

# Eldele et al. 2021, the authors' values for Sleep-EDF-20: W, N1, N2, N3, REM.
_DISTINCTNESS = np.array([0.3, 0.4, 0.3, 0.2, 0.3])


def stage_counts(nights: Sequence[PreparedNight]) -> NDArray[np.int64]:
    """How many epochs of each stage there are to learn from."""
    targets = np.concatenate([night.targets for night in nights])
    return np.bincount(targets[targets != UNSCORED], minlength=STAGES)


def class_aware_weights(counts: NDArray[np.int64]) -> Tensor:
    """Eldele et al. 2021, equation 12."""
    rarity = _DISTINCTNESS * counts.sum() / np.maximum(counts, 1)
    return torch.tensor(_DISTINCTNESS * np.maximum(1, np.log(rarity)), dtype=torch.float32)


def lagged_targets(targets: Tensor, rows: int) -> Tensor:
    """`[B, T] -> [B, T, rows]`: row k at t is the stage of epoch t - k, or -1 before the start."""
    padded = functional.pad(targets, (rows - 1, 0), value=UNSCORED)
    return padded.unfold(1, rows, 1).flip(-1)


def lagged_cross_entropy(logits: Tensor, targets: Tensor, weights: Tensor | None = None) -> Tensor:
    """The mean loss of `logits[B, T, rows, 5]` against `targets[B, T]`, all rows together."""
    return functional.cross_entropy(
        logits.float().reshape(-1, STAGES),
        lagged_targets(targets, logits.shape[2]).reshape(-1),
        weight=None if weights is None else weights.to(logits.device),
        ignore_index=UNSCORED,
    )
