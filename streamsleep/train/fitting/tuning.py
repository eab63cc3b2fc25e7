"""The loss of fine-tuning: learn what a person said, and keep the old model's opinion on all that they did not."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.fitting.batches import Batch
from streamsleep.train.fitting.losses import lagged_targets, stage_counts
from streamsleep.train.network import STAGES, Network

_RAREST_SHARE = 0.004  # A stage with less, two minutes of a night, counts as lacking.
_UNCHECKED_WEIGHT = 0.2


class TuningLoss:
    """Cross-entropy against a person's stages, anchored to `network` as it is now.

    A stage that the nights lack keeps the probability that it had, so that a nap does not erase REM. An epoch without
    a person's stage keeps all its probabilities, and counts less.
    """

    def __init__(self, network: Network, nights: Sequence[PreparedNight], weights: Tensor | None) -> None:
        self._anchor = copy.deepcopy(network).eval().requires_grad_(False)
        counts = stage_counts(nights)
        self._lacking = torch.from_numpy(counts < _RAREST_SHARE * counts.sum())
        self._weights = torch.ones(STAGES) if weights is None else weights / weights.mean()

    def __call__(self, network: Network, batch: Batch) -> Tensor:
        logits = network(batch.features, batch.valid).float()
        before = self._anchor(batch.features, batch.valid).float().softmax(-1)
        stages = lagged_targets(batch.targets, logits.shape[2])
        heard = lagged_targets(batch.valid.long(), logits.shape[2]) == 1
        kept = before * self._lacking.to(logits.device)
        said = torch.diag(self._weights).to(logits.device)[stages] * (1 - kept.sum(-1, keepdim=True)) + kept
        wanted = torch.where((stages != UNSCORED)[..., None], said, _UNCHECKED_WEIGHT * before)
        return -(wanted * logits.log_softmax(-1)).sum(-1)[heard].sum() / heard.numel()
