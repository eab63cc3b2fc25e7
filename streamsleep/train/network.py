"""The two halves of every model: an embedder for one epoch and an encoder across epochs."""

from typing import Self

from torch import Tensor, nn

from streamsleep.stages import SCORED_STAGES

STAGES = len(SCORED_STAGES)


class Embedder(nn.Module):
    """`features[B, ...] -> embedding[B, width]`."""

    width: int


class Encoder(nn.Module):
    """Logits for the newest epoch and the `lags` before it, from the last `window` embeddings."""

    window: int
    lags: int

    def dense(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        """`[B, T, D], [B, T] -> [B, T, rows, 5]` for training: row k at t is for epoch t - k."""
        raise NotImplementedError

    def forward(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        """`[B, window, D], [B, window] -> [B, lags + 1, 5]`: the graph that is exported."""
        return self.dense(embeddings, valid)[:, -1]


class OneEpochEncoder(Encoder):
    """A linear classifier with no context: the first label is final."""

    window, lags = 1, 0

    def __init__(self, width: int) -> None:
        super().__init__()
        self.head = nn.Linear(width, STAGES)

    def dense(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        logits: Tensor = self.head(embeddings * valid[..., None])
        return logits[:, :, None]


class Network(nn.Module):
    """An embedder and an encoder, trained together on stretches of a night."""

    def __init__(self, embedder: Embedder, encoder: Encoder) -> None:
        super().__init__()
        self.embedder = embedder
        self.encoder = encoder
        self.frozen_statistics = False

    def train(self, mode: bool = True) -> Self:
        """With `frozen_statistics`, batch normalisation keeps the statistics that it has."""
        super().train(mode)
        for module in self.modules():
            if self.frozen_statistics and isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
                module.eval()
        return self

    def forward(self, features: Tensor, valid: Tensor) -> Tensor:
        """`[B, T, ...], [B, T] -> [B, T, rows, 5]`; invalid slots hold zeros, as they do live."""
        embedded = self.embedder(features[valid])
        embeddings = embedded.new_zeros((*valid.shape, embedded.shape[-1]))
        embeddings[valid] = embedded
        return self.encoder.dense(embeddings, valid)
