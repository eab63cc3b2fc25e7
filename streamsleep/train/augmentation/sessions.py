"""Training batches for `bands` that look like live use: new amplifiers, cold starts and lost epochs."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from streamsleep.features.normalisers import Normaliser
from streamsleep.train.augmentation.amplifiers import FittedNight, random_amplifier
from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.fitting.batches import Batch, normalise
from streamsleep.train.fitting.recipe import Recipe

_COLD_SHARE = 0.4
_UNCHANGED_SHARE = 0.25
_LOSSY_SHARE = 0.25
_CORPUS_BALANCE = 0.35  # 0 draws corpora by their size, 1 draws them equally
_FEWEST_STAGES_IN_A_NIGHT = 3

Stretch = tuple[NDArray[np.float32], NDArray[np.bool_], NDArray[np.int64]]


class SessionSampler:
    """Draws sessions from nights. A session has one amplifier and starts with an empty normaliser."""

    def __init__(self, nights: Sequence[PreparedNight], normaliser: Normaliser) -> None:
        self._nights, self._normaliser = nights, normaliser
        self._fitted = [FittedNight.fit(night.features) for night in nights]
        self._lengths = np.array([len(night.stages) for night in nights])
        sizes: Counter[str] = Counter()
        for night in nights:
            sizes[night.corpus] += len(night.stages)
        self._weights = np.array([sizes[night.corpus] ** -_CORPUS_BALANCE for night in nights])
        # A recording of selected stages has no true course of the night, so it gives only cold starts.
        whole = np.array([len(set(night.targets) - {UNSCORED}) >= _FEWEST_STAGES_IN_A_NIGHT for night in nights])
        self._whole_weights = self._weights * whole if whole.any() else self._weights

    def batches(self, recipe: Recipe, rng: np.random.Generator) -> Iterator[Batch]:
        """One pass: as many epochs as the nights have."""
        length = recipe.stretch_epochs
        count = max(self._lengths.sum() // length, recipe.batch_size)
        drawn: list[Stretch] = []
        while len(drawn) < count * (1 - _COLD_SHARE):
            drawn += self._night(length, rng)
        drawn += [self._cold_start(length, rng) for _ in range(round(count * _COLD_SHARE))]
        for chosen in np.array_split(rng.permutation(len(drawn)), max(len(drawn) // recipe.batch_size, 1)):
            batch = Batch(*(torch.from_numpy(np.array([drawn[row][part] for row in chosen])) for part in range(3)))
            if (batch.targets != UNSCORED).any():
                yield batch

    def _night(self, length: int, rng: np.random.Generator) -> list[Stretch]:
        """Stretches from all over a session that runs to the end of a night."""
        index = _draw(self._whole_weights, rng)
        epochs = self._lengths[index]
        start = int(rng.random() * epochs * (0.05 if rng.random() < 0.75 else 0.5))
        features, valid, targets = self._session(index, slice(start, epochs), length, rng)
        offsets = rng.integers(-length // 2, len(valid) - length // 2, len(valid) // length)
        cuts = [slice(offset, offset + length) for offset in offsets.clip(0, len(valid) - length)]
        return [(features[cut], valid[cut], targets[cut]) for cut in cuts]

    def _cold_start(self, length: int, rng: np.random.Generator) -> Stretch:
        index = _draw(self._weights * self._lengths, rng)
        start = int(rng.integers(max(self._lengths[index] - length, 0) + 1))
        return self._session(index, slice(start, start + length), length, rng)

    def _session(self, index: int, epochs: slice, shortest: int, rng: np.random.Generator) -> Stretch:
        night, fitted = self._nights[index], self._fitted[index][epochs]
        valid, targets = night.valid[epochs].copy(), night.targets[epochs]
        if rng.random() < _LOSSY_SHARE:
            valid &= rng.random(len(valid)) > rng.uniform(0, 0.15)
            dropout = rng.integers(len(valid))
            valid[dropout : dropout + rng.integers(30)] = False
        features = fitted.features if rng.random() < _UNCHANGED_SHARE else random_amplifier(fitted, targets, rng)
        features, targets = normalise(features, valid, self._normaliser), np.where(valid, targets, UNSCORED)
        if (missing := shortest - len(valid)) > 0:
            after = (0, missing)
            return np.pad(features, (after, (0, 0))), np.pad(valid, after), np.pad(targets, after, constant_values=-1)
        return features, valid, targets


def _draw(weights: NDArray[np.float64], rng: np.random.Generator) -> int:
    running = weights.cumsum()
    return int(running.searchsorted(rng.random() * running[-1], side="right"))
