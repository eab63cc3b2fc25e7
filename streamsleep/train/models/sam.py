"""SAM (Brandmayr et al. 2021): a residual convolutional embedder and a self-attention encoder.

Departures from the paper, beside those of every waveform architecture:
- A live label cannot wait, so attention sees only earlier epochs unless it is `bidirectional`.
- The paper's LSTM baseline is all of DeepSleepNet. Ours runs forwards on SAM's embedder, so only the encoder differs.
- On 600 samples there are seven poolings, not nine. On `bands`, two linear layers replace the convolutions.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from streamsleep.errors import StreamsleepError
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.attention_map import AttentionMap
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.design import Design
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.layers.convolution import as_image, convolution, max_pool
from streamsleep.train.layers.recurrent import LIVE_LAGS, LstmEncoder, RevisingHead
from streamsleep.train.layers.transformer import SelfAttention, TransformerLayer
from streamsleep.train.models.waveform import WaveformArchitecture
from streamsleep.train.network import STAGES, Embedder, Encoder, Network

# Table 3 and sections 4.3 and 4.4.
_FEATURE_MAPS = (8, 18, 21, 25, 29, 34, 40, 47, 54, 64)
_KERNEL = 5
_WIDTH, _HEADS, _EXPANSION, _LAYERS, _SCOPE, _DROPOUT = 64, 4, 200, 5, 30, 0.1
_RAMP_SHARE = 4 / 20
_SHORTEST_LENGTH = 4  # pooling stops here: 9 poolings of 3,000 samples, 7 of 600
_LSTM_HIDDEN = 128  # about as many weights as the attention encoder


class _Residual(nn.Sequential):
    def forward(self, maps: Tensor) -> Tensor:
        update: Tensor = super().forward(maps)  # type: ignore[no-untyped-call]
        return maps + update


class SamEmbedder(Embedder):
    """20 convolutions; a residual pair follows every second pooling."""

    width = _WIDTH

    def __init__(self, channels: int, samples: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(convolution(channels, _FEATURE_MAPS[0], _KERNEL))
        for block, maps in enumerate(_FEATURE_MAPS[1:]):
            self.layers.append(convolution(_FEATURE_MAPS[block], maps, _KERNEL))
            if samples // 2 >= _SHORTEST_LENGTH:
                self.layers.append(max_pool(2))
                samples //= 2
            if block % 2 == 0:
                self.layers.append(_Residual(*(convolution(maps, maps, _KERNEL) for _ in range(2))))
        self.layers.append(max_pool(samples))

    def forward(self, features: Tensor) -> Tensor:
        maps: Tensor = self.layers(as_image(features))
        return maps.flatten(1)


class _DescriptorEmbedder(Embedder):
    """Stands in for the convolutions where a night has only `bands` descriptors."""

    width = _WIDTH

    def __init__(self, descriptors: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.BatchNorm1d(descriptors), nn.Linear(descriptors, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH)
        )

    def forward(self, features: Tensor) -> Tensor:
        embedding: Tensor = self.layers(torch.log(features.clamp(min=1e-9)))
        return embedding


class SamEncoder(Encoder):
    """Each epoch attends to itself and the past, or, as in the paper, to the whole scope."""

    window = _SCOPE

    def __init__(self, *, bidirectional: bool) -> None:
        super().__init__()
        self.bidirectional = bidirectional
        self.lags = _SCOPE // 2 if bidirectional else LIVE_LAGS
        self.layers = nn.ModuleList(
            TransformerLayer(SelfAttention(_WIDTH, _HEADS), _EXPANSION, _DROPOUT) for _ in range(_LAYERS)
        )
        self.head = nn.Linear(_WIDTH, STAGES) if bidirectional else RevisingHead(_WIDTH, self.lags)
        self.positions: Tensor
        self.in_reach: Tensor
        self.itself: Tensor
        self.register_buffer("itself", torch.eye(_SCOPE, dtype=torch.bool), persistent=False)
        self.register_buffer("positions", _sinusoids(), persistent=False)
        everywhere = torch.ones(_SCOPE, _SCOPE, dtype=torch.bool)
        self.register_buffer("in_reach", everywhere if bidirectional else everywhere.tril(), persistent=False)

    def dense(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        states = embeddings + self.positions
        # An invalid slot sees itself: were it to see nothing, softmax would show it the future.
        visible = self.in_reach & valid[:, None] | self.itself
        for layer in self.layers:
            states = layer(states, visible)
        logits: Tensor = self.head(states)
        return logits[:, :, None] if self.bidirectional else logits

    def forward(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        logits = self.dense(embeddings, valid)
        return logits[:, -self.lags - 1 :, 0].flip(1) if self.bidirectional else logits[:, -1]


def _sinusoids() -> Tensor:
    angles = torch.arange(_SCOPE)[:, None] * 10_000 ** (-torch.arange(0, _WIDTH, 2) / _WIDTH)
    return torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(1)


def _ramp_up_and_down(done: float, _passes: int) -> float:
    return min(done / _RAMP_SHARE, 1.0, (1 - done) / _RAMP_SHARE)


class Sam(WaveformArchitecture):
    """`--arch sam`, with `--bidirectional` and the baseline `--encoder lstm`."""

    front_ends = ("raw", "bands", "thinned")
    switches = ("hass", "bidirectional")
    own_encoders = ("lstm",)

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        if design.hass and design.front_end == "bands":
            raise StreamsleepError("--hass needs waveforms, and these are bands features. Leave it out.")

    def convolutions(self, channels: int, samples: int) -> Embedder:
        return SamEmbedder(channels, samples)

    def embedder(self) -> Embedder:
        if self.design.front_end == "bands":
            return _DescriptorEmbedder(*self.design.feature_shape)
        return super().embedder()

    def encoder(self, width: int) -> Encoder:
        if self.design.encoder == "lstm":
            return LstmEncoder(width, _LSTM_HIDDEN, 2, _SCOPE, _DROPOUT, shortcut=True)
        return SamEncoder(bidirectional=self.design.bidirectional)

    def normaliser(self) -> Mapping[str, Any]:
        return {"name": "identity"} if self.design.front_end == "bands" else super().normaliser()

    def recipe(self) -> Recipe:
        return Recipe(
            partial(torch.optim.AdamW, weight_decay=1e-4),
            learning_rate=1e-3,
            passes=20,
            batch_size=32,
            stretch_epochs=_SCOPE,
            schedule=_ramp_up_and_down,
            patience=10,
            bfloat16=self.design.front_end != "bands",
        )

    @torch.no_grad()
    def attention_maps(self, network: Network, night: PreparedNight) -> list[AttentionMap]:
        encoder = network.encoder
        if not isinstance(encoder, SamEncoder) or len(night.stages) < _SCOPE:
            return []
        windows = self.embeddings(network, night).unfold(0, _SCOPE, _SCOPE // 3).transpose(1, 2)
        valid = torch.from_numpy(night.valid).unfold(0, _SCOPE, _SCOPE // 3)
        seen: list[Tensor] = []
        softmaxes = [module for module in encoder.modules() if isinstance(module, nn.Softmax)]
        hooks = [module.register_forward_hook(lambda _, __, weights: seen.append(weights)) for module in softmaxes]
        encoder.dense(windows, valid)
        for hook in hooks:
            hook.remove()
        weights = torch.stack(seen).mean(dim=2).numpy()  # [layer, window, query, key]
        stages = torch.from_numpy(night.targets).unfold(0, _SCOPE, _SCOPE // 3)
        varied = int(torch.tensor([row.bincount().max() for row in stages + 1]).argmin())
        names = [SCORED_STAGES[code].value if code >= 0 else "?" for code in stages[varied].tolist()]
        ages = [str(age) for age in range(1 - _SCOPE, 1)]
        layers = [str(layer + 1) for layer in range(_LAYERS)]
        night_name = night.path.stem
        return [
            AttentionMap(
                f"Newest epoch, mean over {night_name}", weights[:, :, -1].mean(1), "layer", "epoch", layers, ages
            ),
            AttentionMap(
                f"One window of {night_name}, mean over layers",
                weights[:, varied].mean(0),
                "attending epoch (experts' stage)",
                "attended epoch",
                names,
                names,
            ),
        ]
