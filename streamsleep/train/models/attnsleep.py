"""AttnSleep (Eldele et al. 2021): multi-resolution CNN, recalibration and a context encoder.

Departures from the paper and the authors' code, beside those of every waveform architecture:
- Three epochs go through MRCNN and AFR one by one and are joined before TCE, so that each is embedded once.
- In TCE, attention takes the normalised tokens and is added to the tokens. The authors' code leaves that one
  normalisation unused, and adds attention to the queries. It also has dropout inside the feed-forward network.
- A running average of the weights is validated and kept.
- On 600 samples the strides are longer in seconds. The paper's take twice as long to train, and score no better.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from streamsleep.errors import StreamsleepError
from streamsleep.train.design import Design
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.layers.convolution import DROPOUT, as_image, convolution, max_pool, output_length
from streamsleep.train.layers.transformer import PreNormTransformerLayer, SelfAttention, TransformerLayer
from streamsleep.train.models.waveform import WaveformArchitecture
from streamsleep.train.network import STAGES, Embedder, Encoder, OneEpochEncoder


class _Branch(NamedTuple):
    """Kernel, stride and padding of each step."""

    first: tuple[int, int, int]
    first_pool: tuple[int, int, int]
    kernel: int
    last_pool: tuple[int, int, int]


# By samples in an epoch. 3,000 has the authors' sizes; 600 keeps first kernels of 0.5 s and 4 s.
_BRANCHES = {
    3000: (_Branch((50, 6, 24), (8, 2, 4), 8, (4, 4, 2)), _Branch((400, 50, 200), (4, 2, 2), 7, (2, 2, 1))),
    600: (_Branch((10, 3, 4), (8, 4, 4), 8, (4, 4, 2)), _Branch((80, 15, 40), (4, 2, 2), 7, (2, 2, 1))),
}
_FILTERS, _TOKENS, _REDUCTION = 128, 30, 16
_HEADS, _FEED_FORWARD, _LAYERS, _CAUSAL_KERNEL, _DROPOUT = 5, 120, 2, 7, 0.1
_WEIGHT_DEVIATION = 0.02  # The authors draw every convolution from N(0, 0.02).
_FIRST_PRE_NORM_EDITION = 3
_BATCH_EPOCHS, _FAST_PASSES = 128, 10
_THREE_EPOCH_STRETCH = 4
_AVERAGE_DECAY = 0.995  # Without it, validation kappa swings by 0.2 from pass to pass.


def _branch(channels: int, sizes: _Branch, dropout: float) -> nn.Module:
    return nn.Sequential(
        convolution(channels, 64, *sizes.first, activation=nn.GELU),
        max_pool(*sizes.first_pool),
        nn.Dropout(dropout),
        convolution(64, _FILTERS, sizes.kernel, activation=nn.GELU),
        convolution(_FILTERS, _FILTERS, sizes.kernel, activation=nn.GELU),
        max_pool(*sizes.last_pool),
    )


class _Recalibration(nn.Module):
    """AFR: a residual squeeze-and-excitation block, equations 1 to 3."""

    def __init__(self) -> None:
        super().__init__()
        self.transform = nn.Sequential(
            convolution(_FILTERS, _TOKENS, 1), convolution(_TOKENS, _TOKENS, 1, activation=nn.Identity)
        )
        squeezed = _TOKENS // _REDUCTION
        self.excite = nn.Sequential(
            nn.Linear(_TOKENS, squeezed, bias=False), nn.ReLU(), nn.Linear(squeezed, _TOKENS, bias=False), nn.Sigmoid()
        )

    def forward(self, maps: Tensor) -> Tensor:
        transformed: Tensor = self.transform(maps)
        gates: Tensor = self.excite(transformed.mean(dim=(2, 3)))
        return transformed * gates[:, :, None, None]


class _CausalProjection(nn.Module):
    """Queries, keys and values by convolutions that look only backwards in time."""

    def __init__(self) -> None:
        super().__init__()
        self.convolve = nn.Conv1d(_TOKENS, 3 * _TOKENS, _CAUSAL_KERNEL)
        nn.init.normal_(self.convolve.weight, std=_WEIGHT_DEVIATION)

    def forward(self, tokens: Tensor) -> Tensor:
        projected = self.convolve(functional.pad(tokens, (_CAUSAL_KERNEL - 1, 0)))
        return torch.cat(projected.split(_TOKENS, dim=1), dim=-1)


def _context_encoder(length: int, design: Design) -> nn.Module:
    """TCE, over tokens `[B, 30, length]`."""
    if "tce" in design.without:
        return nn.Identity()
    attentions = [SelfAttention(length, _HEADS, _CausalProjection(), _DROPOUT) for _ in range(_LAYERS)]
    if design.edition < _FIRST_PRE_NORM_EDITION:
        return nn.Sequential(*(TransformerLayer(attention, _FEED_FORWARD, _DROPOUT) for attention in attentions))
    layers = (PreNormTransformerLayer(attention, _FEED_FORWARD, _DROPOUT) for attention in attentions)
    return nn.Sequential(*layers, nn.LayerNorm(length))


class AttnSleepEmbedder(Embedder):
    """MRCNN and AFR; also TCE, unless the encoder is to run it over three epochs."""

    def __init__(self, channels: int, samples: int, design: Design) -> None:
        super().__init__()
        self.branches = nn.ModuleList(_branch(channels, sizes, DROPOUT[samples]) for sizes in _BRANCHES[samples])
        self.dropout = nn.Dropout(DROPOUT[samples])
        # AFR's shortcut. It stays when AFR is left out, so that TCE is always the same size.
        self.narrow = convolution(_FILTERS, _TOKENS, 1, activation=nn.Identity)
        self.recalibration = None if "afr" in design.without else _Recalibration()
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.normal_(layer.weight, std=_WEIGHT_DEVIATION)
        length = sum(output_length(branch, samples) for branch in self.branches)
        self.context = nn.Identity() if design.input_epochs == 3 else _context_encoder(length, design)
        self.width = _TOKENS * length

    def forward(self, features: Tensor) -> Tensor:
        image = as_image(features)
        maps = self.dropout(torch.cat([branch(image) for branch in self.branches], dim=-1))
        tokens = self.narrow(maps)
        if self.recalibration:
            tokens = tokens + self.recalibration(maps)
        encoded: Tensor = self.context(torch.relu(tokens).flatten(2))
        return encoded.flatten(1)


class _ThreeEpochEncoder(Encoder):
    """TCE over an epoch between its neighbours: first with a blank for the next one, then with it."""

    window, lags = 3, 1

    def __init__(self, width: int, design: Design) -> None:
        super().__init__()
        self.length = width // _TOKENS
        self.context = _context_encoder(3 * self.length, design)
        self.head = nn.Linear(3 * width, STAGES)

    def dense(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        padded = functional.pad(embeddings * valid[..., None], (0, 0, 2, 0))
        return self._rows(padded[:, :-2], padded[:, 1:-1], padded[:, 2:])

    def forward(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        return self._rows(*(embeddings * valid[..., None]).split(1, dim=1))[:, 0]

    def _rows(self, older: Tensor, previous: Tensor, newest: Tensor) -> Tensor:
        triples = torch.stack([previous, newest, torch.zeros_like(newest), older, previous, newest], dim=2)
        tokens = triples.reshape(-1, 3, _TOKENS, self.length).transpose(1, 2).flatten(2)
        logits: Tensor = self.head(self.context(tokens).flatten(1))
        return logits.reshape(-1, newest.shape[1], 2, STAGES)


def _tenth_after_ten_passes(done: float, passes: int) -> float:
    """A run of under 14 passes keeps its last quarter for the lower rate."""
    return 1.0 if done < min(_FAST_PASSES / passes, 0.75) else 0.1


class AttnSleep(WaveformArchitecture):
    """`--arch attnsleep`, with `--input-epochs 1|3` and `--without afr|tce`."""

    switches = ("hass", "input_epochs", "without")
    default_loss = "class-aware"

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        if design.input_epochs not in (None, 1, 3):
            raise StreamsleepError(
                f"AttnSleep has no form for {design.input_epochs} epochs. Use --input-epochs 1 or 3."
            )
        if design.input_epochs and design.encoder:
            raise StreamsleepError(f"the {design.encoder} encoder has its own window. Leave out --input-epochs.")
        self.three_epochs = design.input_epochs == 3

    def convolutions(self, channels: int, samples: int) -> Embedder:
        return AttnSleepEmbedder(channels, samples, self.design)

    def encoder(self, width: int) -> Encoder:
        if self.three_epochs:
            return _ThreeEpochEncoder(width, self.design)
        return OneEpochEncoder(width)

    def recipe(self) -> Recipe:
        stretch = _BATCH_EPOCHS // 2 if self.shared_encoder else _THREE_EPOCH_STRETCH if self.three_epochs else 1
        return Recipe(
            partial(torch.optim.Adam, weight_decay=1e-3, amsgrad=True),
            learning_rate=1e-3,
            passes=100,
            batch_size=_BATCH_EPOCHS // stretch,
            stretch_epochs=stretch,
            schedule=_tenth_after_ten_passes,
            patience=20,
            average_decay=_AVERAGE_DECAY,
            bfloat16=True,
        )
