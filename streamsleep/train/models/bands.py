"""The shipped architecture: a small network on band descriptors and their within-night contrasts."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from streamsleep.features.contrasts import ContrastNormaliser
from streamsleep.features.robust_contrasts import RobustContrastNormaliser
from streamsleep.train.augmentation.sessions import SessionSampler
from streamsleep.train.data.prepared import UNSCORED
from streamsleep.train.fitting.batches import Batch
from streamsleep.train.fitting.distillation import TEACHERS_SHARE, Teachers, soft_cross_entropy
from streamsleep.train.fitting.losses import lagged_cross_entropy
from streamsleep.train.fitting.muon import Muon
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer
from streamsleep.train.layers.encoders import CausalConvEncoder, LiveEncoder, WindowedAttentionEncoder
from streamsleep.train.models.architecture import Architecture
from streamsleep.train.network import STAGES, Embedder, Encoder, Network

_NIGHT_EPOCHS, _CYCLE_EPOCHS, _RECENT_EPOCHS = 1000, 100, 20
_DEEP = {"d5_variance": 1.5, "d2_variance": -0.75, "d1_variance": -0.75}
_AWAKE = {"d4_variance": -1.2, "d3_variance": 0.5, "d1_variance": 0.7}
_LOW_VOLTAGE = {"d5_variance": -0.7, "d3_variance": -0.7, "d2_variance": -0.7, "d1_variance": -0.3}
_SPINDLES = {"d4_variance": 1.0, "d2_variance": 0.5, "d1_variance": -1.5}  # with slack muscles
_STEADY_THETA = {  # as in REM
    **{"d5_variance": -0.6, "d4_variance": 1.0, "d3_variance": -0.5, "d2_variance": -1.2, "d1_variance": -0.3},
    "d3_entropy": 2.0,
}


def _leaning(memory_epochs: int, *leanings: dict[str, float]) -> list[dict[str, Any]]:
    """A mean of one kind of epoch lies further from the other kinds than a plain mean does."""
    return [{"memory_epochs": memory_epochs, "leaning": leaning, "tolerance": 1.25} for leaning in leanings]


_FIRST_MEANS = [
    {"memory_epochs": _NIGHT_EPOCHS},
    *_leaning(_NIGHT_EPOCHS, _DEEP, _AWAKE, _LOW_VOLTAGE, _SPINDLES),
    {"memory_epochs": _RECENT_EPOCHS},
]
_MEANS = [*_FIRST_MEANS, *_leaning(_CYCLE_EPOCHS, _DEEP, _AWAKE, _LOW_VOLTAGE), *_leaning(_NIGHT_EPOCHS, _STEADY_THETA)]
# Corpora differ far more in N3 than in any other stage. Its weight brings it near its share of an adult's night.
_N3, _N3_SHARE, _N3_WEIGHTS = 3, 0.13, (0.6, 1.5)
# By lag. On sleepers that it has not met the network is too sure, and more so the more it has seen.
_TEMPERATURES = (1.2, 1.25, *[1.3] * 9)
_CLIP_DEVIATIONS = 5.0
_OFFSET_DEVIATIONS = 0.15  # Shifts each input for a whole stretch, so that no sleeper can be known by heart.


class _Gated(nn.Module):
    """Half of the inputs scale the other half, so that one kind of evidence can decide how much another counts."""

    def forward(self, inputs: Tensor) -> Tensor:
        gates, values = inputs.chunk(2, dim=-1)
        return nn.functional.silu(gates) * values


class BandsEmbedder(Embedder):
    """Standardises the normaliser's output and passes it through a small perceptron."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, hidden: int = 128, width: int = 48, *, gated: bool = True) -> None:
        super().__init__()
        self.width = width
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))
        first = (nn.Linear(inputs, 2 * hidden), _Gated()) if gated else (nn.Linear(inputs, hidden), nn.SiLU())
        self.layers = nn.Sequential(*first, nn.Linear(hidden, width))

    def standardise_for(self, inputs: Tensor) -> None:
        """Take the centre and spread of each input from examples [n, inputs]."""
        self.centre.copy_(inputs.mean(0))
        self.spread.copy_(inputs.std(0, correction=0) + 1e-2)

    def forward(self, features: Tensor) -> Tensor:
        standard = ((features - self.centre) / self.spread).clamp(-_CLIP_DEVIATIONS, _CLIP_DEVIATIONS)
        embedding: Tensor = self.layers(standard)
        return embedding


class Bands(Architecture):
    """Trained on random amplifiers and cold starts, so that it holds up on hardware it has not met."""

    front_ends = ("bands",)
    switches = ("teachers",)

    def normaliser(self) -> Mapping[str, Any]:
        if self.design.edition == 1:
            return {"name": "contrasts", "means": _FIRST_MEANS}
        return {"name": "robust-contrasts", "means": _MEANS}

    def embedder(self) -> BandsEmbedder:
        return BandsEmbedder(self._contrasts().width, gated=self.design.edition > 1)

    def encoder(self, width: int) -> Encoder:
        encoder = self._untempered_encoder(width)
        encoder.head.temperatures = torch.tensor(_TEMPERATURES)
        return encoder

    def build(self) -> Network:
        embedder = self.embedder()
        return Network(embedder, self.encoder(embedder.width))

    def recipe(self) -> Recipe:
        return Recipe(
            optimiser=partial(Muon, weight_decay=0.2),
            learning_rate=1e-2,
            passes=22,
            batch_size=24,
            stretch_epochs=80,
            schedule=_warm_hold_decay,
            clip_norm=1.0,
        )

    def fit(self, network: Network, trainer: Trainer) -> None:
        sampler = SessionSampler(trainer.training, self._contrasts())
        embedder = network.embedder
        assert isinstance(embedder, BandsEmbedder)
        weights = self.class_weights(trainer.training)
        if not trainer.fine_tuning:
            examples = list(sampler.batches(self.recipe(), np.random.default_rng(trainer.settings.seed)))
            embedder.standardise_for(torch.cat([batch.features[batch.valid] for batch in examples]))
            if not self.design.loss:
                weights = _stage_weights(torch.cat([batch.targets.flatten() for batch in examples]))
        teachers = Teachers(self._teacher(embedder) for _ in range(0 if trainer.fine_tuning else self.design.teachers))

        def shifted(batch: Batch) -> Tensor:
            return batch.features + torch.randn_like(batch.features[:, :1]) * embedder.spread * _OFFSET_DEVIATIONS

        def teachers_loss(modules: Teachers, batch: Batch) -> Tensor:
            logits = (teacher(shifted(batch), batch.valid) for teacher in modules)
            return torch.stack([lagged_cross_entropy(each, batch.targets, weights) for each in logits]).mean()

        def loss(module: Network, batch: Batch) -> Tensor:
            features = shifted(batch)
            logits = module(features, batch.valid)
            experts = lagged_cross_entropy(logits, batch.targets, weights)
            if not teachers:
                return experts
            taught = soft_cross_entropy(logits, teachers(features, batch.valid), batch.targets)
            return torch.lerp(experts, taught, TEACHERS_SHARE)

        if teachers:
            trainer.run(Phase("teachers", teachers, self.recipe(), sampler.batches, teachers_loss))
        score = partial(self.validation_kappa, trainer=trainer)
        trainer.run(Phase("training", network, self.recipe(), sampler.batches, loss, score))

    def _contrasts(self) -> ContrastNormaliser | RobustContrastNormaliser:
        return ContrastNormaliser(_FIRST_MEANS) if self.design.edition == 1 else RobustContrastNormaliser(_MEANS)

    def _teacher(self, student: BandsEmbedder) -> Network:
        embedder = self.embedder()
        embedder.centre.copy_(student.centre)
        embedder.spread.copy_(student.spread)
        return Network(embedder, self._untempered_encoder(embedder.width))

    def _untempered_encoder(self, width: int) -> LiveEncoder:
        kind = WindowedAttentionEncoder if self.design.encoder == "attention" else CausalConvEncoder
        return kind(width, dropout=0.0)


def _stage_weights(targets: Tensor) -> Tensor:
    weights = torch.ones(STAGES)
    weights[_N3] = (_N3_SHARE / (targets[targets != UNSCORED] == _N3).float().mean()).clamp(*_N3_WEIGHTS)
    return weights


def _warm_hold_decay(done: float, _passes: int) -> float:
    return min(done / 0.04, 1.0, (1 - done) / 0.7)
