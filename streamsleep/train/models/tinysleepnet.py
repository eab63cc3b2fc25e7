"""A TinySleepNet-style network (Supratak and Guo 2020), the host on which HASS was published.

Its LSTM starts afresh for each window, because an encoder sees only the cached embeddings. HASS, in
`layers/hass.py`, takes any channels, EOG and EMG too, where its paper has 6 or 20 of EEG.
"""

import torch
from torch import Tensor, nn

from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.layers.convolution import DROPOUT, as_image, convolution, max_pool, output_length
from streamsleep.train.layers.recurrent import LstmEncoder
from streamsleep.train.models.waveform import WaveformArchitecture
from streamsleep.train.network import Embedder, Encoder

_FILTERS, _DROPOUT, _SEQUENCE = 128, 0.5, 20
# Kernel (half a second) and stride of the first convolution, by samples in an epoch.
_FIRST_LAYER = {3000: (50, 6), 600: (10, 3)}


class TinyEmbedder(Embedder):
    """One wide convolution and three narrow ones."""

    def __init__(self, channels: int, samples: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            convolution(channels, _FILTERS, *_FIRST_LAYER[samples]),
            max_pool(8),
            nn.Dropout(DROPOUT[samples]),
            *(convolution(_FILTERS, _FILTERS, 8) for _ in range(3)),
            max_pool(4),
            nn.Flatten(),
            nn.Dropout(_DROPOUT),
        )
        self.width = _FILTERS * output_length(self.layers, samples)

    def forward(self, features: Tensor) -> Tensor:
        embedding: Tensor = self.layers(as_image(features))
        return embedding


class TinySleepNet(WaveformArchitecture):
    """`--arch tinysleepnet`."""

    def convolutions(self, channels: int, samples: int) -> Embedder:
        return TinyEmbedder(channels, samples)

    def encoder(self, width: int) -> Encoder:
        return LstmEncoder(width, _FILTERS, 1, _SEQUENCE, _DROPOUT, shortcut=False)

    def recipe(self) -> Recipe:
        return Recipe(
            torch.optim.Adam,
            learning_rate=1e-4,
            passes=200,
            batch_size=15,
            stretch_epochs=_SEQUENCE,
            patience=50,
            clip_norm=5.0,
            bfloat16=True,
        )
