"""What the architectures on waveforms share: front ends, normaliser and the HASS plug-in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamsleep.train.architecture import Architecture
from streamsleep.train.models.hass import HybridAttention
from streamsleep.train.network import Embedder, Network, OneEpochEncoder
from streamsleep.train.trainer import Trainer

_FEWEST_STRETCHES = 15
_WARM_UP_BATCH, _WARM_UP_PASSES = 64, 10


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

    def augment(self, features: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
        """Rotate the epochs in time, so that a network cannot learn a few nights by heart."""
        return features if features.ndim == 2 else np.roll(features, rng.integers(features.shape[-1]), axis=-1)

    def fit(self, network: Network, trainer: Trainer) -> None:
        recipe = self.recipe()
        stretches = recipe.adapted(trainer.settings, trainer.training_epochs).batch_size
        # A stretch is mostly one stage of one person. Normalising by a few of them erases just what
        # tells stages apart, so the statistics are then learnt first, from shuffled epochs.
        few_stretches = recipe.stretch_epochs > 1 and stretches < _FEWEST_STRETCHES
        if few_stretches and not trainer.fine_tuning:
            alone = Network(network.embedder, OneEpochEncoder(network.embedder.width))
            shuffled = replace(recipe, stretch_epochs=1, batch_size=_WARM_UP_BATCH, passes=_WARM_UP_PASSES)
            own_batches = replace(trainer, settings=replace(trainer.settings, batch_size=None))
            own_batches.run(self.supervised("embedder", alone, shuffled, trainer))
            recipe = replace(recipe, learning_rate=recipe.learning_rate / 2, clip_norm=recipe.clip_norm or 1.0)
        network.frozen_statistics = few_stretches or trainer.fine_tuning
        trainer.run(self.supervised("training", network, recipe, trainer))
