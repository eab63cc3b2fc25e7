"""The two live encoders: causal convolution and past-only windowed attention.

Each runs in two ways that give the same logits. `forward` takes one cache and computes only what
its K+1 rows need; it is what gets exported. `dense` takes a stretch of a night and gives every
position's rows in one pass, which makes training about L times cheaper.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from streamsleep.train.network import STAGES, Encoder

LAGS = 10
_WIDEST = 64
_MASKED = -1e4


class LagHead(nn.Module):
    """Scores an epoch from its own state plus one term for each later epoch that has arrived.

    Lags share the terms, so a revision differs from the label before it only by new evidence.
    Outside training, each lag's logits are divided by its temperature.
    """

    temperatures: Tensor

    def __init__(self, width: int, lags: int, hidden: int = 32) -> None:
        super().__init__()
        self.rows, self.hidden = lags + 1, hidden
        self.taps = nn.Linear(width, self.rows * hidden, bias=False)
        with torch.no_grad():
            self.taps.weight[hidden:] *= 0.2
        self.lag_bias = nn.Parameter(torch.zeros(self.rows, hidden))
        self.classify = nn.Linear(hidden, STAGES)
        self.register_buffer("temperatures", torch.ones(self.rows), persistent=False)

    def forward(self, states: Tensor) -> Tensor:
        """The newest states [B, K+1, D], oldest first, to logits [B, K+1, 5]."""
        taps = self.taps.weight.view(self.rows, self.hidden, -1)
        position = torch.arange(self.rows, device=states.device)
        ahead = position[:, None] + position[None, :] - (self.rows - 1)  # [lag, slot]
        blocks = taps[ahead.clamp(min=0)] * (ahead >= 0)[:, :, None, None]
        matrix = blocks.transpose(1, 2).reshape(self.rows * self.hidden, -1)
        evidence = functional.linear(states.flatten(1), matrix)
        return self._logits(evidence.view(-1, self.rows, self.hidden))

    def dense(self, states: Tensor) -> Tensor:
        """States [B, T, D] to logits [B, T, K+1, 5]."""
        terms = self.taps(states).unflatten(-1, (self.rows, self.hidden)).unbind(2)
        evidence = [terms[0]]
        for term in terms[1:]:
            evidence.append(functional.pad(evidence[-1], (0, 0, 1, -1)) + term)
        return self._logits(torch.stack(evidence, dim=2))

    def _logits(self, evidence: Tensor) -> Tensor:
        logits: Tensor = self.classify(torch.relu(evidence + self.lag_bias))
        return logits if self.training else logits / self.temperatures[:, None]


class _ConvolutionBlock(nn.Module):
    """A residual causal convolution with three taps."""

    def __init__(self, width: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.dilation, self.reach = dilation, 2 * dilation
        self.mix = nn.Linear(3 * width, width)
        self.dropout = nn.Dropout(dropout)

    def forward(self, states: Tensor, valid: Tensor) -> Tensor:
        """[B, reach + n, D] to the last n positions."""
        step = self.dilation
        now = states[:, self.reach :]
        taps = torch.cat([states[:, : -self.reach], states[:, step:-step], now], dim=-1)
        update: Tensor = self.dropout(torch.relu(self.mix(taps)))
        return now + update


class _AttentionBlock(nn.Module):
    """Attention over the last `reach` epochs and the present one, then a feed-forward layer."""

    def __init__(self, width: int, reach: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.reach, self.heads = reach, heads
        self.head_width = max(8, width // heads)
        inner = heads * self.head_width
        self.query = nn.Linear(width, inner)
        self.key = nn.Linear(width, inner, bias=False)
        self.value = nn.Linear(width, inner, bias=False)
        self.merge = nn.Linear(inner, width)
        # Heads start with different horizons, from the last minute to the whole window.
        slopes = torch.logspace(0, -2, heads)
        self.age_bias = nn.Parameter(-slopes[:, None] * torch.arange(reach + 1))
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, 2 * width),
            nn.ReLU(),
            nn.Linear(2 * width, width),
        )
        self.dropout = nn.Dropout(dropout)

    def forward(self, states: Tensor, valid: Tensor) -> Tensor:
        """[B, reach + n, D] to the last n positions."""
        now = states[:, self.reach :]
        slots = torch.arange(states.shape[1], device=states.device)
        age = slots[self.reach :, None] - slots[None, :]
        bias = self.age_bias[:, age.clamp(0, self.reach)]
        bias = bias + _MASKED * ((age < 0) | (age > self.reach))
        query = self._split(self.query(now)) * self.head_width**-0.5
        scores = query @ self._split(self.key(states)).transpose(2, 3)
        scores = scores + bias + (_MASKED * (1 - valid)).transpose(1, 2)[:, None]
        attended = scores.softmax(-1) @ self._split(self.value(states))
        now = now + self.dropout(self.merge(attended.transpose(1, 2).flatten(2)))
        update: Tensor = self.dropout(self.feed_forward(now))
        return now + update

    def _split(self, projected: Tensor) -> Tensor:
        return projected.unflatten(-1, (self.heads, self.head_width)).transpose(1, 2)


class LiveEncoder(Encoder):
    """Past-only blocks under a `LagHead`. An invalid slot's state is zero at every depth."""

    def __init__(self, width: int, blocks: Sequence[_ConvolutionBlock | _AttentionBlock], lags: int) -> None:
        super().__init__()
        self.project = nn.Linear(width, _WIDEST) if width > _WIDEST else nn.Identity()
        self.blocks = nn.ModuleList(blocks)
        self.reaches = [block.reach for block in blocks]
        self.lags, self.window = lags, sum(self.reaches) + lags + 1
        self.head = LagHead(min(width, _WIDEST), lags)

    def forward(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        """A cache [B, L, D], oldest first, and its mask [B, L] to logits [B, K+1, 5]."""
        mask = valid[:, :, None].to(embeddings.dtype)
        states = self.project(embeddings) * mask
        for block, reach in zip(self.blocks, self.reaches, strict=True):
            states = block(states, mask)
            mask = mask[:, reach:]
            states = states * mask
        logits: Tensor = self.head(states)
        return logits

    def dense(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        """A stretch [B, T, D] that starts with an empty cache to logits [B, T, K+1, 5].

        `[b, t, k]` scores epoch t-k as it is known at t; it means nothing where k > t.
        """
        mask = valid[:, :, None].to(embeddings.dtype)
        states = self.project(embeddings) * mask
        for block, reach in zip(self.blocks, self.reaches, strict=True):
            before_start = (0, 0, reach, 0)
            padded = (
                functional.pad(states, before_start),
                functional.pad(mask, before_start),
            )
            states = block(*padded) * mask
        return self.head.dense(states)


class CausalConvEncoder(LiveEncoder):
    """Dilated convolutions; by default each row sees the 30 epochs before its own."""

    def __init__(
        self, width: int, *, dilations: Sequence[int] = (8, 4, 2, 1), lags: int = LAGS, dropout: float = 0.1
    ) -> None:
        # The widest comes first: the cache then shrinks early and the later blocks are cheap.
        blocks = [_ConvolutionBlock(min(width, _WIDEST), step, dropout) for step in dilations]
        super().__init__(width, blocks, lags)


class WindowedAttentionEncoder(LiveEncoder):
    """One attention block in which each row sees the `reach` epochs before its own."""

    def __init__(self, width: int, *, reach: int = 40, heads: int = 4, lags: int = LAGS, dropout: float = 0.1) -> None:
        super().__init__(width, [_AttentionBlock(min(width, _WIDEST), reach, heads, dropout)], lags)
