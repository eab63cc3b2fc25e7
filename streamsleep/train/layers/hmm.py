"""The hidden Markov model that smooths the auto-encoder's verdicts on single seconds."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from streamsleep.stages import EPOCH_S
from streamsleep.train.layers.recurrent import LIVE_LAGS
from streamsleep.train.network import STAGES, Encoder

_LIVE_WINDOW = 30
_OFFLINE_LAGS = 60  # half an hour on each side: further evidence no longer changes a label
_SHARPNESSES, _PRIOR_DISCOUNTS = (1.0, 2.0, 3.0, 5.0), (0.0, 0.5, 1.0)
_TINY = 1e-20

Verdicts = Sequence[tuple[Tensor, Tensor]]
"""For each night, embeddings [n, 30 * 5] (zeros where not valid) and targets [n]."""


class HmmEncoder(Encoder):
    """Row 0 is the forward filter; row k smooths with the k epochs that came since.

    A hidden state is an epoch's stage. Its seconds are far from independent, so its likelihood is not their
    product but (mean verdict / prior ** discount) ** sharpness.
    """

    def __init__(self, *, bidirectional: bool) -> None:
        super().__init__()
        self.lags = _OFFLINE_LAGS if bidirectional else LIVE_LAGS
        self.window = 2 * _OFFLINE_LAGS + 1 if bidirectional else _LIVE_WINDOW
        self.transition_counts: Tensor
        self.emission: Tensor
        self.weighing: Tensor
        self.register_buffer("transition_counts", torch.ones(STAGES, STAGES))
        self.register_buffer("emission", 0.1 + 0.5 * torch.eye(STAGES))  # [stage, verdict], for Viterbi
        self.register_buffer("weighing", torch.tensor([3.0, 0.5]))  # sharpness, prior discount

    def forward(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        likelihoods = self._likelihoods(embeddings, valid).unbind(1)
        filtered = self._filter(likelihoods)
        transition = _shares(self.transition_counts)
        later = torch.ones_like(filtered[-1])
        rows = []
        for lag in range(self.lags + 1):
            rows.append(filtered[-1 - lag] * later)
            later = _shares((likelihoods[-1 - lag] * later) @ transition.T)
        return torch.log(torch.stack(rows, dim=1) + _TINY)

    def fit(self, training: Verdicts, validation: Verdicts) -> None:
        """Count transitions and emissions, then weigh the evidence to suit the validation nights."""
        transitions, emissions = torch.ones(STAGES, STAGES), torch.ones(STAGES, STAGES)
        for embeddings, targets in training:
            stages = functional.one_hot(targets + 1, STAGES + 1)[:, 1:].float()  # unscored: all zero
            transitions += stages[:-1].T @ stages[1:]
            emissions += stages.T @ _verdict_counts(embeddings)
        self.transition_counts, self.emission = transitions, _shares(emissions)

        def hits(choice: tuple[float, float]) -> int:
            self.weighing = torch.tensor(choice)
            total = 0
            for embeddings, targets in validation or training:
                filtered = torch.stack(self._filter(self._likelihoods(embeddings, embeddings.any(-1)).unbind(0)))
                total += int((filtered.argmax(-1) == targets).sum())
            return total

        self.weighing = torch.tensor(max(product(_SHARPNESSES, _PRIOR_DISCOUNTS), key=hits))

    def viterbi(self, verdicts: NDArray[np.int64]) -> NDArray[np.int64]:
        """The paper's smoothing: the likeliest stage of each second of a night. A verdict of -1 is none."""
        counts = self.transition_counts.numpy()
        counts = counts + np.diag((EPOCH_S - 1) * counts.sum(axis=1))
        log_transition = np.log(counts / counts.sum(axis=1, keepdims=True))
        log_emission = np.vstack([self.emission.log().numpy().T, np.zeros(STAGES)])
        best = np.zeros(STAGES)
        origins = np.empty((len(verdicts), STAGES), np.int8)
        for second, verdict in enumerate(verdicts):
            candidates = best[:, None] + log_transition
            origins[second] = candidates.argmax(axis=0)
            best = candidates.max(axis=0) + log_emission[verdict]
        path = np.full(len(verdicts), best.argmax())
        for second in range(len(verdicts) - 1, 0, -1):
            path[second - 1] = origins[second, path[second]]
        return path

    def _likelihoods(self, embeddings: Tensor, valid: Tensor) -> Tensor:
        prior = _shares(self.transition_counts.sum(dim=1))
        evidence = torch.log(_verdict_counts(embeddings) / EPOCH_S + 1e-4) - self.weighing[1] * prior.log()
        return (self.weighing[0] * evidence * valid[..., None]).softmax(-1)

    def _filter(self, likelihoods: Sequence[Tensor]) -> list[Tensor]:
        transition = _shares(self.transition_counts)
        expected = _shares(self.transition_counts.sum(dim=1))
        filtered = []
        for likelihood in likelihoods:
            filtered.append(_shares(expected * likelihood))
            expected = filtered[-1] @ transition
        return filtered


def _verdict_counts(embeddings: Tensor) -> Tensor:
    return embeddings.reshape(*embeddings.shape[:-1], EPOCH_S, STAGES).sum(dim=-2)


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum(dim=-1, keepdim=True)
