"""The shipped normaliser: the contrasts of `contrasts.py`, with means that recover from bad signal, and the amplitude.

An epoch that lies further from a mean than any sleep stage could hardly counts in it. When such epochs keep coming,
it is the mean that is wrong, and it starts again. Artefacts add power, so a mean that is too loud is given up within
minutes, and one that is too quiet only after a quarter of an hour.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsleep.features.bands import COLUMNS
from streamsleep.features.contrasts import IS_POWER, read_means
from streamsleep.kernels import kernel

_WIDTH = len(COLUMNS)
EDGE = COLUMNS.index("edge_95_hz")
MIDDLE = COLUMNS.index("d3_variance")
LEVEL_FROM, LEVEL_TO = COLUMNS.index("d5_variance"), COLUMNS.index("d1_variance")
DEAD_UV2 = 1e-3
FLOOR = 1e-5
LARGEST_STEP = 4.0
LARGEST_LEAN = 3.0
LONGEST_COUNT = 1000
USUAL_LEVEL = 5.3  # The mean log variance in µV² from 1.5 to 25 Hz, in laboratory nights.
# How far a stage may lie from the night's mean, in log power: below 3 Hz, from 3 to 12 Hz, and above.
SPANS = np.array([2.8, 1.9, 2.8])
TOO_LOUD_EPOCHS, TOO_QUIET_EPOCHS = 4.0, 30.0
REASSURANCE = 0.25  # The most doubt that one plausible epoch takes away.
# A state has a row for each mean, and a last one for the whole stream.
_MASS, _DOUBT, _ROW = _WIDTH, _WIDTH + 1, _WIDTH + 2


class RobustContrastNormaliser:
    """[n, 20] descriptors to [n, width]: spectral shape, a contrast for each mean, amplitude, and the time so far.

    `means` are those of `ContrastNormaliser`, and each may have a `tolerance`, a factor on how far an epoch may lie
    from it. The descriptors are taken to be in µV², unless they come through `mark_unit`.
    """

    def __init__(self, means: Sequence[Mapping[str, Any]]) -> None:
        self._retention, self._leanings = read_means(means)
        self._tolerances = np.array([mean.get("tolerance", 1) for mean in means], float)
        self.width = _WIDTH * (len(means) + 1) + 4

    def initial_state(self) -> NDArray[np.float64]:
        return np.zeros((len(self._retention) + 1) * _ROW)

    def apply(self, features: NDArray[Any], state: NDArray[np.float64]) -> NDArray[np.float32]:
        normalised = np.zeros((len(features), self.width), np.float32)
        if not len(features):
            return normalised
        if features.shape[1:] not in ((_WIDTH,), (_WIDTH + 1,)):
            raise ValueError(f"expected {_WIDTH} descriptors for each epoch, not {features.shape[1:]}")
        rows, means, logs = np.array(features, np.float32, order="C"), state.reshape(-1, _ROW), np.empty(_WIDTH)
        _contrast(rows, self._leanings, self._retention, self._tolerances, means, logs, normalised)
        return normalised


def mark_unit(normaliser: object, features: NDArray[Any], unit_known: ArrayLike) -> NDArray[Any]:
    """If the normaliser takes amplitude as evidence, add a last column that is 1 where the unit was guessed."""
    if not isinstance(normaliser, RobustContrastNormaliser) or features.shape[1:] != (_WIDTH,):
        return features
    marked = np.empty((len(features), _WIDTH + 1), np.float32)
    marked[:, :_WIDTH], marked[:, _WIDTH] = features, np.logical_not(unit_known)
    return marked


# Scalar loops throughout: Numba takes several times as long to compile operations on whole arrays.
@kernel()
def _contrast(
    features: np.ndarray,
    leanings: np.ndarray,
    retention: np.ndarray,
    tolerances: np.ndarray,
    state: np.ndarray,
    logs: np.ndarray,
    normalised: np.ndarray,
) -> None:
    stream, width = len(retention), normalised.shape[1]
    for epoch in range(len(features)):
        total = level = 0.0
        for column in range(_WIDTH):
            value = float(features[epoch, column])
            total += value
            if IS_POWER[column]:
                value = math.log(max(value, 0.0) + FLOOR * max(float(features[epoch, MIDDLE]), DEAD_UV2))
            elif column == EDGE:
                value = math.log(1 + max(value, 0.0))
            logs[column] = value
            if LEVEL_FROM <= column < LEVEL_TO:
                level += value / (LEVEL_TO - LEVEL_FROM)
        if not (features[epoch, MIDDLE] > DEAD_UV2 and math.isfinite(total)):
            continue
        restart, trust = state[stream, _MASS] == 0, 1.0
        for mean in range(stream):
            below = above = -REASSURANCE
            for region in range(len(SPANS)):
                gap = logs[2 * region] + logs[2 * region + 1] - state[mean, 2 * region] - state[mean, 2 * region + 1]
                span = SPANS[region] * tolerances[mean]
                below, above = max(below, -gap / 2 - span), max(above, gap / 2 - span)
            state[mean, _DOUBT] = max(state[mean, _DOUBT] + min(below, 1.0), 0.0)
            if mean == 0:
                state[stream, _DOUBT] = max(state[stream, _DOUBT] + min(above, 1.0), 0.0)
                restart |= state[0, _DOUBT] > TOO_LOUD_EPOCHS or state[stream, _DOUBT] > TOO_QUIET_EPOCHS
                if restart:
                    state[stream, _MASS] = state[stream, _DOUBT] = 0.0
                else:
                    trust = math.exp(-2 * max(max(below, above), 0.0))
            if restart or state[mean, _DOUBT] > TOO_LOUD_EPOCHS:
                state[mean, _MASS] = state[mean, _DOUBT] = 0.0
                for column in range(_WIDTH):
                    state[mean, column] = logs[column]
            lean = usual_lean = 0.0
            for column in range(_WIDTH):
                lean += leanings[mean, column] * logs[column]
                usual_lean += leanings[mean, column] * state[0, column]
            weight = trust * math.exp(min(lean, usual_lean + LARGEST_LEAN)) + 1e-300
            state[mean, _MASS] = state[mean, _MASS] * retention[mean] + weight
            share = weight / state[mean, _MASS]
            for column in range(_WIDTH):
                step = min(max(logs[column] - state[mean, column], -LARGEST_STEP), LARGEST_STEP)
                state[mean, column] += share * step
                normalised[epoch, (mean + 1) * _WIDTH + column] = logs[column] - state[mean, column]
        for column in range(_WIDTH):
            normalised[epoch, column] = logs[column] - level if IS_POWER[column] else logs[column]
        if features.shape[1] == _WIDTH or features[epoch, _WIDTH] == 0:
            normalised[epoch, width - 4], normalised[epoch, width - 3] = level - USUAL_LEVEL, 1.0
        state[stream, _MASS] = seen = min(state[stream, _MASS] + 1, float(LONGEST_COUNT))
        normalised[epoch, width - 2], normalised[epoch, width - 1] = seen / LONGEST_COUNT, 1 / math.sqrt(seen)
