"""What the architectures on waveforms share: front ends, normaliser and the HASS plug-in.

All depart from their papers in the same ways. The input is live and of any gain, so it passes a causal high-pass and is
divided by its running amplitude. Training varies it, so that a few nights stand for many. The pass that is kept is
chosen on validation subjects, where SAM keeps the last and AttnSleep the best on the test fold.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray

from streamsleep.train.augmentation.waveform_variation import vary
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.fitting.batches import Batch, stretches
from streamsleep.train.fitting.losses import lagged_cross_entropy
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer
from streamsleep.train.layers.hass import HybridAttention
from streamsleep.train.models.architecture import Architecture
from streamsleep.train.network import Embedder, Network, OneEpochEncoder

_FEWEST_STRETCHES = 15
_SHUFFLED_BATCH = 64
_VERSIONS_OF_A_NIGHT = 4
_AVERAGE_DECAY = 0.995  # steps on a few stretches are noisy; their average is not


class WaveformArchitecture(Architecture):
    """Takes `[channels, 3000]` at the published sizes, or `[channels, 600]` at scaled ones."""

    front_ends: ClassVar[tuple[str, ...]] = ("raw", "thinned")
    switches: ClassVar[tuple[str, ...]] = ("hass",)

    def convolutions(self, channels: int, samples: int) -> Embedder:
        """The architecture's own embedder."""
        raise NotImplementedError

    def embedder(self) -> Embedder:
        channels, samples = self.design.feature_shape
        embedder = self.convolutions(channels, samples)
        return HybridAttention(channels, samples, embedder) if self.design.hass else embedder

    def normaliser(self) -> Mapping[str, Any]:
        return {"name": "waveform"}

    def batches(self, nights: Sequence[PreparedNight], recipe: Recipe, rng: np.random.Generator) -> Iterable[Batch]:
        for batch in super().batches(nights, recipe, rng):
            varied = [self._varied(stretch, rng) for stretch in batch.features.numpy()]
            yield replace(batch, features=torch.from_numpy(np.stack(varied)))

    def _varied(self, inputs: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
        return inputs if self.design.front_end == "bands" else vary(inputs, rng)

    def fit(self, network: Network, trainer: Trainer) -> None:
        recipe = self.recipe()
        batch_size = recipe.adapted(trainer.settings, trainer.training_epochs).batch_size
        network.frozen_statistics = trainer.fine_tuning
        if trainer.fine_tuning or recipe.stretch_epochs == 1 or batch_size >= _FEWEST_STRETCHES:
            super().fit(network, trainer)
            return
        # A stretch is mostly one stage of one person. Batch normalisation over a few of them erases
        # what tells stages apart, so the embedder learns from shuffled epochs, and the encoder after it.
        torch.manual_seed(trainer.settings.seed)  # the same embedder whichever encoder follows
        alone = Network(network.embedder, OneEpochEncoder(network.embedder.width))
        shuffled = replace(recipe, stretch_epochs=1, batch_size=_SHUFFLED_BATCH)
        own_batches = replace(trainer, settings=replace(trainer.settings, batch_size=None))
        own_batches.run(self.supervised("embedder", alone, shuffled, trainer))
        trainer.run(self._encoder_phase(network, trainer))

    def _encoder_phase(self, network: Network, trainer: Trainer) -> Phase[Network]:
        weights, recipe = self.class_weights(trainer.training), self.recipe()
        validation = [self.embeddings(network, night).numpy() for night in trainer.validation]
        # The embedder knows these nights too well. Varied, they show the encoder the mistakes that it will meet.
        draws = np.random.default_rng(trainer.settings.seed)
        versions = [
            [
                self.embeddings(network, night, self._varied(self.inputs(night, draws), draws)).numpy()
                for _ in range(_VERSIONS_OF_A_NIGHT)
            ]
            for night in trainer.training
        ]

        def batches(recipe: Recipe, rng: np.random.Generator) -> Iterable[Batch]:
            chosen = [night[rng.integers(len(night))] for night in versions]
            return stretches(trainer.training, chosen, recipe.stretch_epochs, recipe.batch_size, rng)

        return Phase(
            "encoder",
            network,
            replace(recipe, clip_norm=recipe.clip_norm or 1.0, average_decay=_AVERAGE_DECAY, bfloat16=False),
            batches,
            lambda module, batch: lagged_cross_entropy(
                module.encoder.dense(batch.features, batch.valid), batch.targets, weights
            ),
            lambda module: self.validation_kappa(module.encoder.dense, trainer, validation),
        )
