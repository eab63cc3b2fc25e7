"""What an `--arch` is: a network together with the way it is fed and fitted."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from streamsleep.errors import StreamsleepError
from streamsleep.features.normalisers import make_normaliser
from streamsleep.features.robust_contrasts import mark_unit
from streamsleep.sleep.agreement import confusion_matrix, kappa
from streamsleep.train.attention_map import AttentionMap
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.design import Design
from streamsleep.train.fitting.batches import Batch, normalise, stretches
from streamsleep.train.fitting.losses import (
    class_aware_weights,
    lagged_cross_entropy,
    lagged_targets,
    stage_counts,
)
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer
from streamsleep.train.layers.encoders import CausalConvEncoder, WindowedAttentionEncoder
from streamsleep.train.network import Embedder, Encoder, Network

_SWITCHES = ("hass", "bidirectional", "input_epochs", "without", "attention", "order", "teachers")
_SHARED_ENCODERS: dict[str, Any] = {
    "attention": WindowedAttentionEncoder,
    "convolution": CausalConvEncoder,
}
_VALIDATION_BATCH_EPOCHS = 256

Inputs = Sequence[NDArray[np.float32]]


class Architecture:
    """Give `embedder`, `encoder` and `recipe`; override the rest where the defaults do not fit."""

    front_ends: ClassVar[tuple[str, ...]]  # for full-rate recordings first, for thinned ones last
    switches: ClassVar[tuple[str, ...]] = ()  # the fields of Design that it heeds
    own_encoders: ClassVar[tuple[str, ...]] = ()  # what --encoder takes beside the shared two
    default_loss: ClassVar[str] = "cross-entropy"

    def __init__(self, design: Design) -> None:
        self.design = design
        for switch in _SWITCHES:
            if switch not in self.switches and getattr(design, switch) != getattr(Design, switch):
                raise StreamsleepError(f"--arch {design.arch} has no --{switch.replace('_', '-')}. Leave it out.")
        if design.front_end not in self.front_ends:
            raise StreamsleepError(
                f"--arch {design.arch} takes {' or '.join(self.front_ends)} features, not "
                f"{design.front_end}. Choose another --arch, or prepare the nights again."
            )
        encoders = (*self.own_encoders, *_SHARED_ENCODERS)
        if design.encoder is not None and design.encoder not in encoders:
            raise StreamsleepError(
                f"--arch {design.arch} has no encoder {design.encoder!r}. Choose from {', '.join(encoders)}."
            )
        if design.bidirectional and design.encoder:
            raise StreamsleepError(f"the {design.encoder} encoder sees only the past. Leave out --bidirectional.")

    @property
    def shared_encoder(self) -> bool:
        """Whether the user chose one of the two encoders that pair with any embedder."""
        return self.design.encoder in _SHARED_ENCODERS

    def embedder(self) -> Embedder:
        """A new embedder for epochs of `design.feature_shape`."""
        raise NotImplementedError

    def encoder(self, width: int) -> Encoder:
        """A new encoder of the architecture's own, for embeddings of `width`."""
        raise NotImplementedError

    def recipe(self) -> Recipe:
        """The optimiser and schedule that are its defaults."""
        raise NotImplementedError

    def normaliser(self) -> Mapping[str, Any]:
        """The normaliser's entry in the manifest."""
        return {"name": "identity"}

    def build(self) -> Network:
        """A network with fresh weights."""
        embedder = self.embedder()
        if self.shared_encoder:
            return Network(embedder, _SHARED_ENCODERS[str(self.design.encoder)](embedder.width))
        return Network(embedder, self.encoder(embedder.width))

    def inputs(self, night: PreparedNight, rng: np.random.Generator | None = None) -> NDArray[np.float32]:
        """A night as the embedder takes it; with `rng` for one pass of training."""
        features = night.features
        if night.front_end == "thinned":
            features = features[:, rng.integers(features.shape[1]) if rng else 0]
        normaliser = make_normaliser(self.normaliser())
        return normalise(mark_unit(normaliser, features, night.unit_known), night.valid, normaliser)

    def batches(self, nights: Sequence[PreparedNight], recipe: Recipe, rng: np.random.Generator) -> Iterable[Batch]:
        """One pass: about as many valid epochs as the nights have."""
        inputs = [self.inputs(night, rng) for night in nights]
        return stretches(nights, inputs, recipe.stretch_epochs, recipe.batch_size, rng)

    def class_weights(self, nights: Sequence[PreparedNight]) -> Tensor | None:
        """The weight of each stage in the loss that the design asks for."""
        if (self.design.loss or self.default_loss) == "class-aware":
            return class_aware_weights(stage_counts(nights))
        return None

    def fit(self, network: Network, trainer: Trainer) -> None:
        """Train the network. A resumed run calls this again, and `trainer.run` skips ahead."""
        trainer.run(self.supervised("training", network, self.recipe(), trainer))

    def supervised(self, name: str, network: Network, recipe: Recipe, trainer: Trainer) -> Phase[Network]:
        """A phase that learns the experts' stages at all lags, and is judged by kappa."""
        weights = self.class_weights(trainer.training)
        return Phase(
            name,
            network,
            recipe,
            lambda recipe, rng: self.batches(trainer.training, recipe, rng),
            lambda module, batch: lagged_cross_entropy(module(batch.features, batch.valid), batch.targets, weights),
            lambda module: self.validation_kappa(module, trainer),
        )

    def validation_batches(self, trainer: Trainer, length: int, inputs: Inputs | None = None) -> Iterable[Batch]:
        """The validation nights in order, without augmentation, on the training device."""
        inputs = inputs or [self.inputs(night) for night in trainer.validation]
        batch_size = -(-_VALIDATION_BATCH_EPOCHS // length)
        for batch in stretches(trainer.validation, inputs, length, batch_size):
            yield batch.to(trainer.device)

    def validation_kappa(
        self, network: Callable[[Tensor, Tensor], Tensor], trainer: Trainer, inputs: Inputs | None = None
    ) -> float:
        """Kappa over all lags together; `inputs` stands in for the validation nights' own."""
        expert, predicted = [], []
        for batch in self.validation_batches(trainer, max(self.recipe().stretch_epochs, 30), inputs):
            logits = network(batch.features, batch.valid)
            expert.append(lagged_targets(batch.targets, logits.shape[2]).flatten())
            predicted.append(logits.argmax(-1).flatten())
        return kappa(confusion_matrix(torch.cat(expert).cpu().numpy(), torch.cat(predicted).cpu().numpy()))

    def other_predictions(self, network: Network, night: PreparedNight) -> dict[str, NDArray[np.int64]]:
        """Named stages `[n]` or `[n, parts of an epoch]` that `cv` reports beside the lags."""
        return {}

    def attention_maps(self, network: Network, night: PreparedNight) -> list[AttentionMap]:
        """Pictures for the report of `cv`, from a night that the network never saw."""
        return []

    @torch.no_grad()
    def embeddings(self, network: Network, night: PreparedNight, inputs: NDArray[np.float32] | None = None) -> Tensor:
        """`[n, D]` for a whole night, zeros where it is not valid; `inputs` stands in for its own."""
        epochs = torch.from_numpy(self.inputs(night) if inputs is None else inputs)
        device = next(network.parameters()).device
        embedded = torch.cat(
            [network.embedder(part.to(device)).cpu() for part in epochs.split(_VALIDATION_BATCH_EPOCHS)]
        )
        return embedded * torch.from_numpy(night.valid)[:, None]
