"""The transformer layer of Vaswani et al. 2017, which SAM, AttnSleep and HASS all use."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_MASKED = -1e4  # finite, so that a row with nothing to attend to stays a number


class SelfAttention(nn.Module):
    """Multi-head scaled dot-product attention over the last axis but one."""

    def __init__(self, width: int, heads: int, project: nn.Module | None = None, dropout: float = 0.0) -> None:
        """`project` gives queries, keys and values side by side, by default linearly. `dropout` acts on the weights."""
        super().__init__()
        self.heads, self.head_width = heads, width // heads
        self.project = project or nn.Linear(width, 3 * width)
        self.softmax = nn.Softmax(dim=-1)  # a module, so that a hook can read the attention map
        self.dropout = nn.Dropout(dropout)
        self.merge = nn.Linear(width, width)

    def forward(self, tokens: Tensor, visible: Tensor | None = None) -> Tensor:
        """`[B, N, width]`; `visible[B, N or 1, N]` says which tokens each may attend to."""
        split = (-1, tokens.shape[1], 3, self.heads, self.head_width)
        query, key, value = self.project(tokens).reshape(split).permute(2, 0, 3, 1, 4).unbind(0)
        scores = query / math.sqrt(self.head_width) @ key.transpose(-1, -2)
        if visible is not None:
            scores = torch.where(visible[:, None], scores, _MASKED)
        merged: Tensor = self.merge((self.dropout(self.softmax(scores)) @ value).transpose(1, 2).flatten(2))
        return merged


class TransformerLayer(nn.Module):
    """Attention, then a feed-forward network, each added to its input and normalised."""

    def __init__(
        self,
        attention: SelfAttention,
        hidden: int,
        dropout: float,
        norm: Callable[[int], nn.Module] = nn.LayerNorm,
    ) -> None:
        super().__init__()
        width = attention.merge.out_features
        self.attention = attention
        self.feed_forward = nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, width))
        self.attention_norm, self.feed_forward_norm = norm(width), norm(width)
        self.dropout = nn.Dropout(dropout)

    def forward(self, tokens: Tensor, visible: Tensor | None = None) -> Tensor:
        """`[B, N, width]` to the same."""
        tokens = self.attention_norm(tokens + self.dropout(self.attention(tokens, visible)))
        tokens = self.feed_forward_norm(tokens + self.dropout(self.feed_forward(tokens)))
        return tokens


class PreNormTransformerLayer(TransformerLayer):
    """A transformer layer that normalises the input of each part. A stack of them needs a last normalisation."""

    def forward(self, tokens: Tensor, visible: Tensor | None = None) -> Tensor:
        tokens = tokens + self.dropout(self.attention(self.attention_norm(tokens), visible))
        tokens = tokens + self.dropout(self.feed_forward(self.feed_forward_norm(tokens)))
        return tokens
