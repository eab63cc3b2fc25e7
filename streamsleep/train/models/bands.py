"""The shipped architecture: a small network on band descriptors and their within-night contrasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from streamsleep.features.contrasts import ContrastNormaliser
from streamsleep.features.robust_contrasts import RobustContrastNormaliser
from streamsleep.train.augmentation.blending import Blend
from streamsleep.train.augmentation.sessions import SessionSampler
from streamsleep.train.data.prepared import UNSCORED
from streamsleep.train.fitting.batches import Batch
from streamsleep.train.fitting.distillation import TEACHERS_SHARE, Teachers, soft_cross_entropy
from streamsleep.train.fitting.muon import Muon
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer
from streamsleep.train.layers.encoders import CausalConvEncoder, LiveEncoder, WindowedAttentionEncoder
from streamsleep.train.models.architecture import Architecture
from streamsleep.train.network import STAGES, Embedder, Encoder, Network

_NIGHT_EPOCHS = 1000
_LEANINGS = (
    {"d5_variance": 1.5, "d2_variance": -0.75, "d1_variance": -0.75},  # deep sleep
    {"d4_variance": -1.2, "d3_variance": 0.5, "d1_variance": 0.7},  # wake
    {"d5_variance": -0.7, "d3_variance": -0.7, "d2_variance": -0.7, "d1_variance": -0.3},  # low voltage, as in REM
    {"d4_variance": 1.0, "d2_variance": 0.5, "d1_variance": -1.5},  # spindles with slack muscles
)
_MEANS: list[dict[str, Any]] = [
    {"memory_epochs": _NIGHT_EPOCHS},
    # A mean of one kind of epoch lies further from the other kinds than a plain mean does.
    *({"memory_epochs": _NIGHT_EPOCHS, "leaning": leaning, "tolerance": 1.25} for leaning in _LEANINGS),
    {"memory_epochs": 20},
]
_PASSES, _LARGE_CORPUS_EPOCHS = 40, 110_000
# Corpora differ far more in N3 than in any other stage. Its weight brings it near its share of an adult's night.
_N3, _N3_SHARE, _N3_WEIGHTS = 3, 0.13, (0.6, 1.5)
_TEMPERATURE = 0.92  # Blends make a network less sure than it has reason to be.
# By lag. A network of the first edition learnt from no blends, and is too sure on sleepers that it has not met.
_FIRST_TEMPERATURES = (1.2, 1.25, *[1.3] * 9)
_CLIP_DEVIATIONS = 5.0
_OFFSET_DEVIATIONS = 0.15  # Shifts each input for a whole stretch, so that no sleeper can be known by heart.


class BandsEmbedder(Embedder):
    """Standardises the normaliser's output and passes it through a small perceptron."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, hidden: Sequence[int], width: int = 48) -> None:
        super().__init__()
        self.width = width
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))
        self.layers = nn.Sequential()
        for sizes in pairwise([inputs, *hidden]):
            self.layers.extend([nn.Linear(*sizes), nn.SiLU()])
        self.layers.append(nn.Linear(hidden[-1], width))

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
        return {"name": "contrasts" if self.design.edition == 1 else "robust-contrasts", "means": _MEANS}

    def embedder(self) -> BandsEmbedder:
        return BandsEmbedder(self._contrasts().width, (128,) if self.design.edition == 1 else (256, 256))

    def encoder(self, width: int) -> Encoder:
        encoder = self._untempered_encoder(width)
        if self.design.edition == 1:
            encoder.head.temperatures = torch.tensor(_FIRST_TEMPERATURES)
        else:
            encoder.head.temperatures.fill_(_TEMPERATURE)
        return encoder

    def build(self) -> Network:
        embedder = self.embedder()
        return Network(embedder, self.encoder(embedder.width))

    def recipe(self) -> Recipe:
        return Recipe(
            optimiser=partial(Muon, weight_decay=0.2),
            learning_rate=1e-2,
            passes=_PASSES,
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

        def varied(batch: Batch) -> Blend:
            shifted = batch.features + torch.randn_like(batch.features[:, :1]) * embedder.spread * _OFFSET_DEVIATIONS
            # Fine-tuning is meant to learn one sleeper's ways.
            return (
                Blend(shifted, batch.targets, batch.targets, 0)
                if trainer.fine_tuning
                else Blend.of(shifted, batch.targets)
            )

        def teachers_loss(modules: Teachers, batch: Batch) -> Tensor:
            blends = ((teacher, varied(batch)) for teacher in modules)
            return torch.stack(
                [each.loss(teacher(each.features, batch.valid), weights) for teacher, each in blends]
            ).mean()

        def loss(module: Network, batch: Batch) -> Tensor:
            blend = varied(batch)
            logits = module(blend.features, batch.valid)
            experts = blend.loss(logits, weights)
            if not teachers:
                return experts
            taught = soft_cross_entropy(logits, teachers(blend.features, batch.valid), batch.targets)
            return torch.lerp(experts, taught, TEACHERS_SHARE)

        # Every pass brings new amplifiers, so a small corpus gains from up to twice as many.
        more = np.clip(np.sqrt(_LARGE_CORPUS_EPOCHS / trainer.training_epochs), 1, 2)
        recipe = replace(self.recipe(), passes=round(_PASSES * more))
        if teachers:
            trainer.run(Phase("teachers", teachers, recipe, sampler.batches, teachers_loss))
        score = partial(self.validation_kappa, trainer=trainer)
        trainer.run(Phase("training", network, recipe, sampler.batches, loss, score))

    def _contrasts(self) -> ContrastNormaliser | RobustContrastNormaliser:
        return ContrastNormaliser(_MEANS) if self.design.edition == 1 else RobustContrastNormaliser(_MEANS)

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
