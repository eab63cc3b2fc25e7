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
from streamsleep.train.augmentation.sessions import SensorSampler, SessionSampler
from streamsleep.train.data.prepared import UNSCORED
from streamsleep.train.fitting.batches import Batch, stretches
from streamsleep.train.fitting.distillation import TEACHERS_SHARE, Teachers, soft_cross_entropy
from streamsleep.train.fitting.muon import Muon
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer
from streamsleep.train.fitting.tuning import TuningLoss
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
_SENSOR_PASSES, _SENSOR_SHARE, _SENSOR_LEARNING_RATE = 12, 0.45, 4e-3
_SENSOR_LEARNT_SHARE = 0.7  # All of it would cost cold starts on laboratory signal 0.02 in kappa.
_TUNING_PASSES, _TUNING_BATCH = 5, 4
# Corpora differ far more in N3 than in any other stage. Its weight brings it near its share of an adult's night.
_N3, _N3_SHARE, _N3_WEIGHTS = 3, 0.13, (0.6, 1.5)
_TEMPERATURE = 0.92  # Blends make a network less sure than it has reason to be.
# By lag. A network of the first edition learnt from no blends, and is too sure on sleepers that it has not met.
_FIRST_TEMPERATURES = (1.2, 1.25, *[1.3] * 9)
_CLIP_DEVIATIONS = 5.0
_OFFSET_DEVIATIONS = 0.15  # Shifts each input for a whole stretch, so that no sleeper can be known by heart.


class _SensorBatch(Batch):
    """Sessions on cheap sensors, of which no teacher knows anything."""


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

    def shifted(self, features: Tensor) -> Tensor:
        """Stretches [B, T, inputs], each with random offsets of its own."""
        return features + torch.randn_like(features[:, :1]) * self.spread * _OFFSET_DEVIATIONS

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
        embedder = network.embedder
        assert isinstance(embedder, BandsEmbedder)
        if trainer.fine_tuning:
            self._tune(network, embedder, trainer)
            return
        sampler = SessionSampler(trainer.training, self._contrasts())
        examples = list(sampler.batches(self.recipe(), np.random.default_rng(trainer.settings.seed)))
        embedder.standardise_for(torch.cat([batch.features[batch.valid] for batch in examples]))
        weights = self.class_weights(trainer.training)
        if not self.design.loss:
            weights = _stage_weights(torch.cat([batch.targets.flatten() for batch in examples]))
        teachers = Teachers(self._teacher(embedder) for _ in range(self.design.teachers))

        def varied(batch: Batch) -> Blend:
            return Blend.of(embedder.shifted(batch.features), batch.targets)

        def teachers_loss(modules: Teachers, batch: Batch) -> Tensor:
            blends = ((teacher, varied(batch)) for teacher in modules)
            return torch.stack(
                [each.loss(teacher(each.features, batch.valid), weights) for teacher, each in blends]
            ).mean()

        def loss(module: Network, batch: Batch) -> Tensor:
            blend = varied(batch)
            logits = module(blend.features, batch.valid)
            experts = blend.loss(logits, weights)
            if not teachers or isinstance(batch, _SensorBatch):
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

        # Cheap sensors come last. On all other signal, the network as it stands is its own teacher.
        teachers = Teachers([self._teacher(embedder).to(trainer.device)])
        teachers[0].load_state_dict(network.state_dict())
        sensors = SensorSampler(trainer.training, self._contrasts())

        def with_sensors(recipe: Recipe, rng: np.random.Generator) -> list[Batch]:
            cheap = (_SensorBatch(**vars(batch)) for batch in sensors.batches(recipe, rng, _SENSOR_SHARE))
            batches = [*sampler.batches(recipe, rng, 1 - _SENSOR_SHARE), *cheap]
            return [batches[index] for index in rng.permutation(len(batches))]

        recipe = replace(recipe, passes=round(_SENSOR_PASSES * more), learning_rate=_SENSOR_LEARNING_RATE)
        recipe = replace(recipe, learnt_share=_SENSOR_LEARNT_SHARE)
        trainer.run(Phase("sensors", network, recipe, with_sensors, loss, score))

    def _tune(self, network: Network, embedder: BandsEmbedder, trainer: Trainer) -> None:
        """Without random amplifiers or blends, because it is meant to learn the ways of one sleeper or device."""
        nights = [night.checked() for night in trainer.training]
        inputs = [self.inputs(night) for night in nights]
        anchored = TuningLoss(network, trainer.training, self.class_weights(nights))
        recipe = replace(self.recipe(), optimiser=torch.optim.Adam, learning_rate=2e-3, passes=_TUNING_PASSES)
        settings = replace(trainer.settings, batch_size=trainer.settings.batch_size or _TUNING_BATCH)
        phase = Phase(
            "tuning",
            network,
            recipe,
            lambda recipe, rng: stretches(nights, inputs, recipe.stretch_epochs, recipe.batch_size, rng),
            lambda module, batch: anchored(module, replace(batch, features=embedder.shifted(batch.features))),
            partial(self.validation_kappa, trainer=trainer),
        )
        replace(trainer, settings=settings).run(phase)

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
