"""Several networks learn from the experts, and the one that is kept learns from their mean opinion too."""

import torch
from torch import Tensor, nn

from streamsleep.train.data.prepared import UNSCORED
from streamsleep.train.fitting.losses import lagged_targets

TEACHERS_SHARE = 0.8
"""Of the student's loss; the rest is the experts' stages."""


class Teachers(nn.ModuleList):
    """Networks of one design, from different starting weights."""

    @torch.no_grad()
    def forward(self, features: Tensor, valid: Tensor) -> Tensor:
        """Their mean probabilities `[B, T, rows, 5]`: model-labelled targets."""
        return torch.stack([teacher(features, valid).float().softmax(-1) for teacher in self]).mean(0)


def soft_cross_entropy(logits: Tensor, probabilities: Tensor, targets: Tensor) -> Tensor:
    """The mean loss of `logits[B, T, rows, 5]` against probabilities, on the epochs that the experts scored."""
    scored = lagged_targets(targets, logits.shape[2]) != UNSCORED
    return -(probabilities * logits.float().log_softmax(-1)).sum(-1)[scored].mean()
