"""Mixup (Zhang et al. 2018): a network that learns from blends of two sleepers cannot learn either by heart."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from streamsleep.train.data.prepared import UNSCORED
from streamsleep.train.fitting.losses import lagged_cross_entropy

_CONCENTRATION = 0.4  # Of the beta distribution of shares: most blends are mostly one of the two.


@dataclass(frozen=True)
class Blend:
    """`features[B, T, inputs]`, of which `share` comes from epochs with the stages `others[B, T]`."""

    features: Tensor
    targets: Tensor
    others: Tensor
    share: float

    @classmethod
    def of(cls, features: Tensor, targets: Tensor) -> Self:
        """Each stretch with the one before it in the batch, wherever both have a stage."""
        share = 0.5 - abs(0.5 - float(torch.distributions.Beta(_CONCENTRATION, _CONCENTRATION).sample()))
        both = (targets != UNSCORED) & (targets.roll(1, 0) != UNSCORED)
        blended = torch.lerp(features, features.roll(1, 0), share * both[..., None])
        return cls(blended, targets, torch.where(both, targets.roll(1, 0), targets), share)

    def loss(self, logits: Tensor, weights: Tensor | None) -> Tensor:
        own, other = (lagged_cross_entropy(logits, stages, weights) for stages in (self.targets, self.others))
        return torch.lerp(own, other, self.share)
