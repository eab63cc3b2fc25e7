"""HASS (Zhou et al. 2023): attention across channels, then across time, before any embedder."""

from functools import partial

from torch import Tensor, nn
from torch.nn import functional

from streamsleep.stages import EPOCH_S
from streamsleep.train.layers.transformer import SelfAttention, TransformerLayer
from streamsleep.train.network import Embedder

# The paper gives no sizes. A token is one second of one channel.
_SLICES = EPOCH_S
_HEADS = 2
_EXPANSION = 2


class _EpochNorm(nn.Module):
    """Layer normalisation over a whole epoch: within one token it would flatten every slow wave."""

    def __init__(self, epoch_values: int, _width: int) -> None:
        super().__init__()
        self.epoch_values = epoch_values

    def forward(self, tokens: Tensor) -> Tensor:
        epochs = tokens.reshape(-1, self.epoch_values)
        return functional.layer_norm(epochs, (self.epoch_values,)).reshape(tokens.shape)


class HybridAttention(Embedder):
    """Re-weights an epoch `[B, C, T]`, keeping its shape, and hands it to `embedder`."""

    def __init__(self, channels: int, samples: int, embedder: Embedder) -> None:
        super().__init__()
        self.channels, self.slice_samples = channels, samples // _SLICES
        self.across_channels, self.across_time = (
            TransformerLayer(
                SelfAttention(self.slice_samples, _HEADS),
                _EXPANSION * self.slice_samples,
                dropout=0.0,
                norm=partial(_EpochNorm, channels * samples),
            )
            for _ in range(2)
        )
        self.embedder, self.width = embedder, embedder.width

    def forward(self, features: Tensor) -> Tensor:
        channels, width = self.channels, self.slice_samples
        tokens = features.reshape(-1, channels, _SLICES, width).transpose(1, 2)
        tokens = self.across_channels(tokens.reshape(-1, channels, width))
        tokens = tokens.reshape(-1, _SLICES, channels, width).transpose(1, 2)
        tokens = self.across_time(tokens.reshape(-1, _SLICES, width))
        embedding: Tensor = self.embedder(tokens.reshape(-1, channels, _SLICES * width))
        return embedding
