"""Which samples belong to which epoch, at a rate that need not be whole."""

import math

from streamsleep.stages import EPOCH_S

_MARGIN = 1e-6  # Of a sample, against rounding.


def first_sample(epoch: int, rate_hz: float) -> int:
    return math.ceil(epoch * EPOCH_S * rate_hz - _MARGIN)


def epoch_at(position: int, rate_hz: float) -> int:
    return math.floor((position + 2 * _MARGIN) / rate_hz / EPOCH_S)
