"""The LSTM encoder, and the linear head through which a past-only encoder revises its labels."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from streamsleep.train.network import STAGES, Encoder

LIVE_LAGS = 10


class RevisingHead(nn.Module):
    """An epoch's logits are a projection of its own state plus one of each later state so far."""

    def __init__(self, width: int, lags: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, STAGES)
        self.later = nn.Linear(width, lags * STAGES, bias=False)
        nn.init.zeros_(self.later.weight)

    def forward(self, states: Tensor) -> Tensor:
        """`[B, T, D] -> [B, T, lags + 1, 5]`."""
        rows = [self.own(states)]
        for evidence in self.later(states).split(STAGES, dim=-1):
            rows.append(functional.pad(rows[-1][:, :-1], (0, 0, 1, 0)) + evidence)
        return torch.stack(rows, dim=2)


class LstmEncoder(Encoder):
    """Runs forwards over the window from an empty state; with `shortcut`, as DeepSleepNet does."""

    lags = LIVE_LAGS

    def __init__(self, width: int, hidden: int, layers: int, window: int, dropout: float, *, shortcut: bool) -> None:
        super().__init__()
        self.window = window
        self.lstm = nn.LSTM(width, hidden, layers, batch_first=True, dropout=dropout if layers > 1 else 0)
        self.shortcut = nn.Linear(width, hidden) if shortcut else None
        self.dropout = nn.Dropout(dropout)
        self.head = RevisingHead(hidden, self.lags)

    def dense(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        embeddings = embeddings * valid[..., None]
        states = self.lstm(embeddings)[0]
        if self.shortcut:
            states = states + self.shortcut(embeddings)
        logits: Tensor = self.head(self.dropout(states))
        return logits
