"""The sparse auto-encoder with selective attention (arXiv:1805.05036), fine-tuned and smoothed.

Departures from the paper:
- A bundle's HMM steps by epoch, not by second, because labels are given for epochs.
- Each epoch is embedded alone, so its first seconds see the mean in place of the seconds before them.
- The features come from 100 Hz samples, not 64 Hz, as all models share one signal path. The paper does not give its
  transforms of them; ours are arcsine, logarithm and arsinh.
- The learning rate is 0.05, not 0.01 or lower, because short runs need it.
"""

from functools import partial
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from streamsleep.features.handcrafted import COLUMNS
from streamsleep.sleep.agreement import confusion_matrix
from streamsleep.stages import EPOCH_S, SCORED_STAGES
from streamsleep.train.attention_map import AttentionMap
from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.fitting.batches import Batch
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer
from streamsleep.train.layers.hmm import HmmEncoder
from streamsleep.train.models.architecture import Architecture
from streamsleep.train.network import STAGES, Embedder, Encoder, Network

_FEATURES = len(COLUMNS)
# Section 3. The paper gives grids for λ and β, and no value for γ or the model order.
_HIDDEN, _SPARSITY = 500, 0.05
_WEIGHT_DECAY, _SPARSITY_WEIGHT, _ATTENTION_PENALTY = 1e-4, 0.3, 0.05
_ORDER = 5
_LEAST_ATTENTION = 0.01


class SecondClassifier(Embedder):
    """Stage probabilities for each second, from its features and those of `order` seconds before."""

    width = EPOCH_S * STAGES

    def __init__(self, order: int) -> None:
        super().__init__()
        self.order = order
        self.encode = nn.Linear((order + 1) * _FEATURES, _HIDDEN)
        self.classify = nn.Linear(_HIDDEN, STAGES)
        self.attention = nn.Parameter(torch.ones(STAGES, _FEATURES))  # α; only pre-training uses it
        self.mean: Tensor
        self.deviation: Tensor
        self.register_buffer("mean", torch.zeros(_FEATURES))
        self.register_buffer("deviation", torch.ones(_FEATURES))

    def visible(self, features: Tensor) -> Tensor:
        """`[B, 30, 28] -> [B, 30, (order + 1) * 28]`, the present first; the mean before the epoch."""
        padded = functional.pad(((features - self.mean) / self.deviation).clamp(-6, 6), (0, 0, self.order, 0))
        return torch.cat([padded[:, start : start + EPOCH_S] for start in range(self.order, -1, -1)], dim=-1)

    def logits(self, features: Tensor) -> Tensor:
        """`[B, 30, 28] -> [B, 30, 5]`."""
        return self.classify(torch.sigmoid(self.encode(self.visible(features))))

    def forward(self, features: Tensor) -> Tensor:
        return self.logits(features).softmax(-1).flatten(1)


class Reconstruction(nn.Module):
    """The decoder and the cost of equation 7, which exist only for pre-training."""

    def __init__(self, classifier: SecondClassifier, *, adaptive: bool) -> None:
        super().__init__()
        self.classifier, self.adaptive = classifier, adaptive
        self.decode = nn.Linear(_HIDDEN + classifier.order * _FEATURES, _FEATURES)

    def forward(self, batch: Batch) -> Tensor:
        features, stages = _scored(batch)
        visible = self.classifier.visible(features)
        present, past = visible[..., :_FEATURES], visible[..., _FEATURES:]
        hidden = torch.sigmoid(self.classifier.encode(visible))
        errors = (self.decode(torch.cat([hidden, past], dim=-1)) - present).float() ** 2 / 2
        self.classifier.attention.data.clamp_(_LEAST_ATTENTION, 1)
        attention = self.classifier.attention if self.adaptive else self.classifier.attention.detach()
        chance = attention[stages][:, None].expand_as(errors)
        # Λ is drawn, as in equations 8 and 9; α gets the gradient of its expectation.
        selected = torch.bernoulli(chance.detach()) + chance - chance.detach() if self.training else chance
        activity = hidden.float().mean(dim=(0, 1)).clamp(1e-6, 1 - 1e-6)
        divergence = _SPARSITY * torch.log(_SPARSITY / activity)
        divergence += (1 - _SPARSITY) * torch.log((1 - _SPARSITY) / (1 - activity))
        weights = self.classifier.encode.weight.square().sum() + self.decode.weight.square().sum()
        cost = (errors * selected).sum(-1).mean() + _WEIGHT_DECAY / 2 * weights + _SPARSITY_WEIGHT * divergence.sum()
        return cost - _ATTENTION_PENALTY * attention[stages].log().sum(-1).mean() if self.adaptive else cost


def t_test_attention(seconds: Tensor, stages: Tensor) -> Tensor:
    """Equation 10, each stage against the rest, scaled so that its best feature gets 1. `[n, 28], [n]`."""
    attention = torch.ones(STAGES, _FEATURES)
    for stage in range(STAGES):
        own, rest = seconds[stages == stage], seconds[stages != stage]
        if len(own) > 1 and len(rest) > 1:
            spread = (own.var(0) / len(own) + rest.var(0) / len(rest) + 1e-12).sqrt()
            statistic = (own.mean(0) - rest.mean(0)).abs() / spread
            attention[stage] = statistic / statistic.max()
    return attention


def _scored(batch: Batch) -> tuple[Tensor, Tensor]:
    scored = batch.targets != UNSCORED
    return batch.features[scored], batch.targets[scored]


def _decaying(done: float, passes: int) -> float:
    return 1 / (1 + 0.01 * done * passes)


class SelectiveAutoEncoder(Architecture):
    """`--arch selective-ae`, with `--attention standard|fixed|adaptive` and `--order`."""

    front_ends = ("handcrafted", "handcrafted-thinned")
    switches = ("attention", "order", "bidirectional")

    def embedder(self) -> Embedder:
        return SecondClassifier(_ORDER if self.design.order is None else self.design.order)

    def encoder(self, width: int) -> Encoder:
        return HmmEncoder(bidirectional=self.design.bidirectional)

    def recipe(self) -> Recipe:
        """For a shared encoder, which the paper does not have."""
        return Recipe(torch.optim.AdamW, learning_rate=1e-3, passes=20, batch_size=8, stretch_epochs=64, patience=5)

    def fit(self, network: Network, trainer: Trainer) -> None:
        classifier = cast(SecondClassifier, network.embedder)
        recipe = Recipe(
            partial(torch.optim.SGD, momentum=0.9),
            learning_rate=0.05,
            passes=100,
            batch_size=30,
            stretch_epochs=1,
            schedule=_decaying,
            patience=10,
            clip_norm=5.0,  # at this rate the linear decoder can diverge in its first steps
        )
        batches = partial(self.batches, trainer.training)
        if not trainer.fine_tuning:
            self._set_statistics(classifier, trainer)
            reconstruction = Reconstruction(classifier, adaptive=self.design.attention == "adaptive")

            def cost(module: Reconstruction) -> float:
                return -float(np.mean([module(batch).item() for batch in self.validation_batches(trainer, 1)]))

            trainer.run(Phase("pre-training", reconstruction, recipe, batches, Reconstruction.__call__, cost, "-cost"))
        weights = self.class_weights(trainer.training)

        def loss(_network: Network, batch: Batch) -> Tensor:
            features, stages = _scored(batch)
            logits = classifier.logits(features).float().flatten(0, 1)
            on_device = None if weights is None else weights.to(logits.device)
            return functional.cross_entropy(logits, stages.repeat_interleave(EPOCH_S), on_device)

        def accuracy(_network: Network) -> float:
            confusion = np.zeros((STAGES, STAGES), int)
            for features, stages in map(_scored, self.validation_batches(trainer, 1)):
                verdicts = classifier.logits(features).argmax(-1).flatten().cpu().numpy()
                confusion += confusion_matrix(stages.repeat_interleave(EPOCH_S).cpu().numpy(), verdicts)
            return float(confusion.trace() / confusion.sum())

        trainer.run(Phase("softmax", network, recipe, batches, loss, accuracy, "accuracy"))
        if not isinstance(network.encoder, HmmEncoder):
            super().fit(network, trainer)
        elif not trainer.fine_tuning:  # a few nights have too few transitions to count anew
            network.cpu()
            training, validation = (
                [(self.embeddings(network, night), torch.from_numpy(night.targets)) for night in nights]
                for nights in (trainer.training, trainer.validation)
            )
            network.encoder.fit(training, validation)

    def other_predictions(self, network: Network, night: PreparedNight) -> dict[str, NDArray[np.int64]]:
        if not isinstance(network.encoder, HmmEncoder):
            return {}
        probabilities = self.embeddings(network, night).reshape(-1, EPOCH_S, STAGES).numpy()
        verdicts = probabilities.argmax(-1)
        smoothed = network.encoder.viterbi(np.where(night.valid[:, None], verdicts, UNSCORED).ravel())
        return {
            "seconds, no HMM": verdicts,
            "seconds, Viterbi": smoothed.reshape(verdicts.shape),
            "epochs, no HMM": probabilities.mean(axis=1).argmax(-1),
        }

    def attention_maps(self, network: Network, night: PreparedNight) -> list[AttentionMap]:
        attention = cast(SecondClassifier, network.embedder).attention.detach().clamp(0, 1).numpy()
        stages = [stage.value for stage in SCORED_STAGES]
        return [AttentionMap("Chance that a feature is reconstructed", attention, "stage", "feature", stages, COLUMNS)]

    def _set_statistics(self, classifier: SecondClassifier, trainer: Trainer) -> None:
        nights = [(self.inputs(night), night.targets) for night in trainer.training]
        seconds = torch.from_numpy(np.concatenate([inputs[targets != UNSCORED] for inputs, targets in nights]))
        seconds = seconds.flatten(0, 1)
        classifier.mean.copy_(seconds.mean(0))
        classifier.deviation.copy_(seconds.std(0).clamp(min=1e-3))
        if self.design.attention in (None, "fixed"):
            stages = np.concatenate([targets[targets != UNSCORED] for _, targets in nights]).repeat(EPOCH_S)
            classifier.attention.data.copy_(t_test_attention(seconds, torch.from_numpy(stages)))
