"""Cutting nights into batches of consecutive epochs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from streamsleep.features.normalisers import Normaliser
from streamsleep.train.data.prepared import UNSCORED, PreparedNight


@dataclass(frozen=True)
class Batch:
    """Normalised `features[B, T, ...]`, `valid[B, T]` and `targets[B, T]`, -1 for none."""

    features: Tensor
    valid: Tensor
    targets: Tensor

    def to(self, device: torch.device) -> Self:
        """The same batch on another device."""
        return type(self)(**{name: value.to(device) for name, value in vars(self).items()})


def normalise(features: NDArray[np.float32], valid: NDArray[np.bool_], normaliser: Normaliser) -> NDArray[np.float32]:
    """A night's features as a live stream would normalise them; zeros where not valid."""
    rows = normaliser.apply(features[valid], normaliser.initial_state())
    normalised = np.zeros((len(features), *rows.shape[1:]), np.float32)
    normalised[valid] = rows
    return normalised


def stretches(
    nights: Sequence[PreparedNight],
    features: Sequence[NDArray[np.float32]],
    length: int,
    batch_size: int,
    rng: np.random.Generator | None = None,
) -> Iterator[Batch]:
    """Every scored epoch once, in stretches of `length` padded with invalid slots at the ends.

    With `rng` the stretches start at a random offset and come in random order.
    """
    starts = [
        (index, start)
        for index, night in enumerate(nights)
        for start in range(-int(rng.integers(length)) if rng else 0, len(night.stages), length)
        if (night.targets[max(start, 0) : start + length] != UNSCORED).any()
    ]
    if not starts:
        return
    order = rng.permutation(len(starts)) if rng else np.arange(len(starts))
    # Batches of nearly equal size: a last tiny one would upset batch normalisation.
    for chosen in np.array_split(order, -(-len(starts) // batch_size)):
        shape = (len(chosen), length)
        batch_features = np.zeros(shape + features[0].shape[1:], np.float32)
        valid = np.zeros(shape, bool)
        targets = np.full(shape, UNSCORED)
        for row, (index, start) in enumerate(starts[position] for position in chosen):
            night = nights[index]
            source = slice(max(start, 0), min(start + length, len(night.stages)))
            slots = slice(source.start - start, source.stop - start)
            batch_features[row, slots] = features[index][source]
            valid[row, slots] = night.valid[source]
            targets[row, slots] = night.targets[source]
        yield Batch(*map(torch.from_numpy, (batch_features, valid, targets)))
