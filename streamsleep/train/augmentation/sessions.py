"""Training batches for `bands` that look like live use: new amplifiers, cold and awake starts, bad signal."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from streamsleep.features.contrasts import IS_POWER
from streamsleep.features.normalisers import Normaliser
from streamsleep.features.robust_contrasts import mark_unit
from streamsleep.train.augmentation.amplifiers import FittedNight, random_amplifier
from streamsleep.train.augmentation.artefacts import random_artefact
from streamsleep.train.augmentation.sensors import random_sensor
from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.fitting.batches import Batch, normalise
from streamsleep.train.fitting.recipe import Recipe

_UNCHANGED_SHARE = 0.25
_LOSSY_SHARE = 0.25
_HEADBAND_SHARE = 0.1
_AWAKE_START_SHARE, _LONGEST_AWAKE_START = 0.12, 30
_NAP_SHARE, _WAKE_BEFORE_ONSET, _LONGEST_WAKE_BEFORE_NAP = 0.6, 10, 20
_LONGEST_ARTEFACT = 300
_GUESSED_UNIT_SHARE = 0.1
_USUAL_LOG_POWER_ERROR, _LARGEST_LOG_POWER_ERROR = 0.15, 3.2  # The largest is a gain of 5 or a fifth.
_ARTEFACT_EPOCHS_KEPT = 8  # The rest has done its work on the normaliser.
_WAKE = 0
_CORPUS_BALANCE = 0.35  # 0 draws corpora by their size, 1 draws them equally
_FEWEST_STRETCHES = 12  # in a pass, as from one whole night
_FEWEST_STAGES_IN_A_NIGHT = 3

Stretch = tuple[NDArray[np.float32], NDArray[np.bool_], NDArray[np.int64]]


class _Mishaps(NamedTuple):
    artefact_share: float
    wrong_gain_share: float


# A night's own contrasts can outweigh a wrong gain. A cold start has none yet, and must lean on the amplitude.
_WARM, _COLD = _Mishaps(0.2, 0.3), _Mishaps(0.05, 0.06)


class SessionSampler:
    """Draws sessions from nights. A session has one amplifier and starts with an empty normaliser.

    A short recording of nothing but wake is no night. Some sessions begin with one and go on with sleep as a headband
    would record it, so that a headband's signal does not come to mean wake.
    """

    _cold_share = 0.45

    def __init__(self, nights: Sequence[PreparedNight], normaliser: Normaliser) -> None:
        longer = [night for night in nights if not _is_awake_start(night)]
        self._awake = [FittedNight.fit(night.features[night.valid]) for night in nights if _is_awake_start(night)]
        self._nights = nights = longer or nights
        self._normaliser = normaliser
        self._fitted = [FittedNight.fit(night.features) for night in nights]
        self._lengths = np.array([len(night.stages) for night in nights])
        sizes: Counter[str] = Counter()
        for night in nights:
            sizes[night.corpus] += len(night.stages)
        self._weights = np.array([sizes[night.corpus] ** -_CORPUS_BALANCE for night in nights])
        # A recording of selected stages has no true course of the night, so it gives only cold starts.
        whole = np.array([len(set(night.targets) - {UNSCORED}) >= _FEWEST_STAGES_IN_A_NIGHT for night in nights])
        self._whole_weights = self._weights * whole if whole.any() else self._weights

    def batches(self, recipe: Recipe, rng: np.random.Generator, share: float = 1.0) -> Iterator[Batch]:
        """One pass: as many epochs as the nights have, or a share of them."""
        length = recipe.stretch_epochs
        count = max(int(share * self._lengths.sum()) // length, recipe.batch_size, _FEWEST_STRETCHES)
        drawn: list[Stretch] = []
        while len(drawn) < count * (1 - self._cold_share):
            drawn += self._night(length, rng)
        drawn += [self._cold_start(length, rng) for _ in range(round(count * self._cold_share))]
        for chosen in np.array_split(rng.permutation(len(drawn)), max(len(drawn) // recipe.batch_size, 1)):
            batch = Batch(*(torch.from_numpy(np.array([drawn[row][part] for row in chosen])) for part in range(3)))
            if (batch.targets != UNSCORED).any():
                yield batch

    def _night(self, length: int, rng: np.random.Generator) -> list[Stretch]:
        """Stretches from all over a session that runs to the end of a night. They cover about half of it."""
        index = _draw(self._whole_weights, rng)
        epochs = self._lengths[index]
        start = int(rng.random() * epochs * (0.05 if rng.random() < 0.75 else 0.5))
        session = self._session(index, slice(start, epochs), rng, awake_start=self._starts_awake(rng))
        features, valid, targets = self._normalised(session, index, length, rng, _WARM)
        offsets = rng.integers(-length // 2, len(valid) - length // 2, max(len(valid) // (2 * length), 1))
        cuts = [slice(offset, offset + length) for offset in offsets.clip(0, len(valid) - length)]
        return [(features[cut], valid[cut], targets[cut]) for cut in cuts]

    def _cold_start(self, length: int, rng: np.random.Generator) -> Stretch:
        index, start = self._cold_place(length, rng)
        session = self._session(index, slice(start, start + length), rng, awake_start=self._starts_awake(rng))
        features, valid, targets = self._normalised(session, index, length, rng, _COLD)
        return features[:length], valid[:length], targets[:length]

    def _cold_place(self, length: int, rng: np.random.Generator) -> tuple[int, int]:
        """A night, and the epoch in it at which a session starts."""
        index = _draw(self._weights * self._lengths, rng)
        return index, int(rng.integers(max(self._lengths[index] - length, 0) + 1))

    def _starts_awake(self, rng: np.random.Generator) -> bool:
        return bool(self._awake) and rng.random() < _AWAKE_START_SHARE

    def _session(self, index: int, epochs: slice, rng: np.random.Generator, *, awake_start: bool) -> Stretch:
        """Descriptors as one amplifier would give them."""
        night, fitted = self._nights[index], self._fitted[index][epochs]
        valid, targets = night.valid[epochs].copy(), night.targets[epochs]
        if rng.random() < _LOSSY_SHARE:
            valid &= rng.random(len(valid)) > rng.uniform(0, 0.15)
            dropout = rng.integers(len(valid))
            valid[dropout : dropout + rng.integers(30)] = False
        session = self._recorded(fitted, targets, rng, headband=awake_start), valid, np.where(valid, targets, UNSCORED)
        return _joined(self._awake_start(rng), session) if awake_start else session

    def _recorded(
        self, night: FittedNight, targets: NDArray[np.int64], rng: np.random.Generator, *, headband: bool
    ) -> NDArray[np.float32]:
        headband = headband or rng.random() < _HEADBAND_SHARE
        unchanged = not headband and rng.random() < _UNCHANGED_SHARE
        return (night if unchanged else random_amplifier(night, targets, rng, headband=headband)).features

    def _awake_start(self, rng: np.random.Generator) -> Stretch:
        """Up to a quarter of an hour, drawn from the epochs of one short recording of wake."""
        fitted = self._awake[rng.integers(len(self._awake))]
        count = int(rng.integers(1, _LONGEST_AWAKE_START))
        targets = np.full(count, _WAKE)
        drawn = fitted[rng.integers(len(fitted.features), size=count)]
        features = (drawn if rng.random() < 0.5 else random_amplifier(drawn, targets, rng)).features
        return features, np.ones(count, bool), targets

    def _normalised(
        self, session: Stretch, index: int, shortest: int, rng: np.random.Generator, mishaps: _Mishaps
    ) -> Stretch:
        """With a gain of its own, perhaps after a stretch of artefact, and padded to `shortest`."""
        features, valid, targets = session
        features = features.copy()
        if rng.random() < mishaps.wrong_gain_share:
            features[:, IS_POWER] *= np.exp(rng.uniform(-1, 1) * _LARGEST_LOG_POWER_ERROR)
        else:
            features[:, IS_POWER] *= np.exp(rng.normal() * _USUAL_LOG_POWER_ERROR)
        spoilt = 0
        if valid.any() and rng.random() < mishaps.artefact_share:
            spoilt = int(_LONGEST_ARTEFACT ** rng.uniform(0.3, 1))
            artefact = random_artefact(spoilt, features[valid], rng), np.ones(spoilt, bool), np.full(spoilt, UNSCORED)
            features, valid, targets = _joined(artefact, (features, valid, targets))
        unit_known = rng.random() > _GUESSED_UNIT_SHARE and self._nights[index].unit_known
        features = normalise(mark_unit(self._normaliser, features, unit_known), valid, self._normaliser)
        kept = slice(max(spoilt - _ARTEFACT_EPOCHS_KEPT, 0), None)
        features, valid, targets = features[kept], valid[kept], targets[kept]
        if (missing := shortest - len(valid)) > 0:
            after = (0, missing)
            return np.pad(features, (after, (0, 0))), np.pad(valid, after), np.pad(targets, after, constant_values=-1)
        return features, valid, targets


class SensorSampler(SessionSampler):
    """Sessions on cheap sensors, many of them naps. Wake and sleep come through the same sensor."""

    _cold_share = 0.65

    def _starts_awake(self, rng: np.random.Generator) -> bool:
        return False

    def _cold_place(self, length: int, rng: np.random.Generator) -> tuple[int, int]:
        if rng.random() < _NAP_SHARE:
            index = _draw(self._whole_weights, rng)
            if len(onsets := sleep_onsets(self._nights[index].targets)):
                return index, max(int(rng.choice(onsets) - rng.integers(1, _LONGEST_WAKE_BEFORE_NAP)), 0)
        return super()._cold_place(length, rng)

    def _recorded(
        self, night: FittedNight, targets: NDArray[np.int64], rng: np.random.Generator, *, headband: bool
    ) -> NDArray[np.float32]:
        return random_sensor(night if rng.random() < _UNCHANGED_SHARE else random_amplifier(night, targets, rng), rng)


def sleep_onsets(targets: NDArray[np.int64]) -> NDArray[np.intp]:
    """The epochs of sleep that follow five minutes of wake."""
    awake_so_far = np.convolve(targets == _WAKE, np.ones(_WAKE_BEFORE_ONSET))[: len(targets) - 1]
    return np.flatnonzero((awake_so_far == _WAKE_BEFORE_ONSET) & (targets[1:] > _WAKE)) + 1


def _is_awake_start(night: PreparedNight) -> bool:
    return len(night.stages) < _LONGEST_AWAKE_START and set(night.targets) - {UNSCORED} == {_WAKE}


def _joined(first: Stretch, second: Stretch) -> Stretch:
    return np.vstack([first[0], second[0]]), np.append(first[1], second[1]), np.append(first[2], second[2])


def _draw(weights: NDArray[np.float64], rng: np.random.Generator) -> int:
    running = weights.cumsum()
    return int(running.searchsorted(rng.random() * running[-1], side="right"))
