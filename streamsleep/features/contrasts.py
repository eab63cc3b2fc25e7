"""The normaliser of the `bands` front end: each epoch against the same sleeper's night so far.

In logarithms, an amplifier's gain and frequency response are offsets, so they drop out of the
difference between an epoch and a running mean. Several means are kept, each leaning to another kind
of epoch, because a plain mean depends on which stages the night has had so far.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.features.bands import COLUMNS
from streamsleep.kernels import kernel

IS_POWER = np.array([name.endswith(("_variance", "_power")) for name in COLUMNS])
_WIDTH = len(COLUMNS)
EDGE = COLUMNS.index("edge_95_hz")
MIDDLE = COLUMNS.index("d3_variance")
LEVEL_FROM, LEVEL_TO = COLUMNS.index("d5_variance"), COLUMNS.index("d1_variance")
DEAD_UV2 = 1e-3  # A railed or shorted input; real EEG has ten thousand times as much.
FLOOR = 1e-5  # Of the middle band, so that an empty top band has a logarithm.
LARGEST_STEP = 4.0  # With the next, bounds what one artefact does to a mean.
LARGEST_LEAN = 3.0
LONGEST_COUNT = 1000


def read_means(means: Sequence[Mapping[str, Any]]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """From a manifest's entries: how much of each mean outlasts an epoch, and its leaning [mean, 20]."""
    memories = np.array([dict(mean).get("memory_epochs", 0) for mean in means], float)
    if not len(means) or not (memories >= 1).all():
        raise ValueError("it needs means with a memory of at least one epoch")
    leanings = np.zeros((len(means), _WIDTH))
    for row, mean in zip(leanings, means, strict=True):
        for column, weight in dict(mean.get("leaning", {})).items():
            row[COLUMNS.index(column)] = weight
    return 1 - 1 / memories, leanings


class ContrastNormaliser:
    """[n, 20] descriptors to [n, width]: spectral shape, one contrast for each mean, and the time so far.

    Each of `means` has `memory_epochs` and may have `leaning`, a weight for some log descriptors: an epoch
    counts in that mean by the exponential of their weighted sum. The first mean should have no leaning.
    """

    def __init__(self, means: Sequence[Mapping[str, Any]]) -> None:
        self._retention, self._leanings = read_means(means)
        self.width = _WIDTH * (len(means) + 1) + 2

    def initial_state(self) -> NDArray[np.float64]:
        return np.zeros(1 + len(self._retention) * (1 + _WIDTH))

    def apply(self, features: NDArray[Any], state: NDArray[np.float64]) -> NDArray[np.float32]:
        if features.shape[1:] != (_WIDTH,) and len(features):
            raise ValueError(f"expected {_WIDTH} descriptors for each epoch, not {features.shape[1:]}")
        normalised = np.zeros((len(features), self.width), np.float32)
        rows = np.array(features, np.float32, order="C").reshape(-1, _WIDTH)
        _contrast(rows, self._leanings, self._retention, state, np.empty(_WIDTH), normalised)
        return normalised


@kernel()
def _take_logarithms(row: np.ndarray, logs: np.ndarray) -> None:
    floor = FLOOR * max(row[MIDDLE], DEAD_UV2)
    for column in range(_WIDTH):
        logs[column] = math.log(max(row[column], 0.0) + floor) if IS_POWER[column] else row[column]
    logs[EDGE] = math.log1p(max(row[EDGE], 0.0))


@kernel()
def _contrast(
    features: np.ndarray,
    leanings: np.ndarray,
    retention: np.ndarray,
    state: np.ndarray,
    logs: np.ndarray,
    normalised: np.ndarray,
) -> None:
    count = len(retention)
    masses, means = state[1 : 1 + count], state[1 + count :].reshape(count, _WIDTH)
    for epoch in range(len(features)):
        row, out = features[epoch], normalised[epoch]
        if not (row[MIDDLE] > DEAD_UV2 and math.isfinite(row.sum())):
            continue
        _take_logarithms(row, logs)
        level = logs[LEVEL_FROM:LEVEL_TO].mean()
        for column in range(_WIDTH):
            out[column] = logs[column] - level * IS_POWER[column]
        if state[0] == 0:
            for mean in range(count):  # Numba takes seconds to compile the assignment of a whole row.
                for column in range(_WIDTH):
                    means[mean, column] = logs[column]
        state[0] += 1
        for mean in range(count):
            lean, usual_lean = 0.0, 0.0
            for column in range(_WIDTH):
                lean += leanings[mean, column] * logs[column]
                usual_lean += leanings[mean, column] * means[0, column]
            weight = math.exp(min(lean, usual_lean + LARGEST_LEAN))
            masses[mean] = masses[mean] * retention[mean] + weight
            share = weight / masses[mean]
            for column in range(_WIDTH):
                step = min(max(logs[column] - means[mean, column], -LARGEST_STEP), LARGEST_STEP)
                means[mean, column] += share * step
                out[(mean + 1) * _WIDTH + column] = logs[column] - means[mean, column]
        out[-2] = min(state[0], LONGEST_COUNT) / LONGEST_COUNT
        out[-1] = 1 / math.sqrt(min(state[0], LONGEST_COUNT))
