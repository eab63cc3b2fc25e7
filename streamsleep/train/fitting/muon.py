"""Muon (Jordan et al. 2024) for hidden matrices, with AdamW for the rest, as one optimiser.

torch.optim.Muon takes matrices only, and iterates in bfloat16, which many processors lack.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)  # the authors' quintic
_ITERATIONS = 5
_MOMENTUM = 0.9
_ADAM_STEP_RMS = 0.2  # Steps of this size let both parts share one learning rate.
_NARROWEST_HIDDEN = 17


class Muon(torch.optim.AdamW):
    """Steps each hidden matrix along its momentum with all singular values made about equal."""

    def __init__(self, parameters: Iterable[nn.Parameter], weight_decay: float) -> None:
        everything = list(parameters)
        groups = [{"params": [p for p in everything if _is_hidden(p) == hidden]} for hidden in (False, True)]
        super().__init__(groups, weight_decay=weight_decay)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        group = self.param_groups[1]
        for matrix in group["params"]:
            if (gradient := matrix.grad) is None:
                continue
            state = self.state[matrix]
            if not state:  # AdamW expects a step count in every state that it loads
                state.update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))
            state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
            direction = _orthogonalised(gradient.lerp(state["momentum"], _MOMENTUM))
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.add_(direction, alpha=-group["lr"] * _ADAM_STEP_RMS * max(matrix.shape) ** 0.5)
            matrix.grad = None  # so that AdamW passes it over
        super().step()  # type: ignore[no-untyped-call]


def _is_hidden(parameter: Tensor) -> bool:
    return parameter.ndim == 2 and min(parameter.shape) >= _NARROWEST_HIDDEN


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
