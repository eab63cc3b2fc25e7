"""The normalisers of the `bands` front end, as `features.contrasts` and `features.robust_contrasts` compute them.

A mean's mass is kept as its logarithm, since a loud epoch's weight is too small for float32.
"""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from streamsleep.features import contrasts
from streamsleep.features import robust_contrasts as robust
from streamsleep.features.bands import COLUMNS
from streamsleep.train.portable.tensors import Mask, State, Tensor, join, log_add_exp

_WIDTH = len(COLUMNS)
_LOG_OF_NOTHING = -1e4

Means = Sequence[Mapping[str, Any]]


class _RunningMeans:
    """One epoch's `logs` [batch, 20], and the means [batch, means, 20] of the night before it.

    `constants` is the module of the live normaliser.
    """

    def __init__(self, features: Tensor, good: Mask, state: State, means: Means, constants: ModuleType) -> None:
        self._state, self._constants, self._count = state, constants, len(means)
        self._retention, self._leanings = contrasts.read_means(means)
        middle = features[:, constants.MIDDLE : constants.MIDDLE + 1]
        is_edge = np.arange(_WIDTH) == constants.EDGE
        floors = constants.FLOOR * middle.at_least(constants.DEAD_UV2) * contrasts.IS_POWER + ~contrasts.IS_POWER
        logged = contrasts.IS_POWER | is_edge
        self.logs = (features.at_least(0.0) + floors).log() * logged + features * ~logged
        self.level = self.logs[:, constants.LEVEL_FROM : constants.LEVEL_TO].mean()
        self.shape = self.logs - self.level * contrasts.IS_POWER
        self.alive = good & (middle > constants.DEAD_UV2)
        self._before: dict[str, Tensor] = {}
        self.seen = self.read("epochs seen")
        self.means = self.read("means", self._count * _WIDTH).reshape(self._count, _WIDTH)
        self._log_masses = self.read("log masses", self._count)

    def read(self, name: str, size: int = 1) -> Tensor:
        self._before[name] = self._state.read(name, size)
        return self._before[name]

    def write(self, name: str, values: Tensor) -> None:
        """An epoch that is refused or dead leaves the state as it was."""
        self._state.write(name, self.alive.choose(values.reshape(-1), self._before[name]))

    def follow(self, restart: Mask, log_trust: Tensor | float) -> Tensor:
        """Move each mean towards the epoch, anew where `restart` [batch, means]. Returns the contrasts."""
        logs, largest_step = self.logs.reshape(1, _WIDTH), self._constants.LARGEST_STEP
        means = (restart.reshape(-1, 1) > 0).choose(logs, self.means)
        log_retention = np.log(self._retention, where=self._retention > 0, out=np.full(self._count, _LOG_OF_NOTHING))
        log_kept = restart.choose(_LOG_OF_NOTHING, self._log_masses + log_retention)
        steps = (logs - means).clip(-largest_step, largest_step)

        def moved(usual: Tensor) -> tuple[Tensor, Tensor]:
            leans = (self.logs @ self._leanings.T).at_most(usual @ self._leanings.T + self._constants.LARGEST_LEAN)
            log_weights = leans + log_trust
            log_masses = log_add_exp(log_kept, log_weights)
            return means + (log_weights - log_masses).exp().reshape(-1, 1) * steps, log_masses

        # The first mean moves first, and says what is usual for the others.
        first, first_mass = moved(means[:, :1].reshape(-1))
        others, other_masses = moved(first[:, :1].reshape(-1))
        is_first = np.arange(self._count) == 0
        means = first * is_first[:, None] + others * ~is_first[:, None]
        self.write("means", means)
        self.write("log masses", first_mass * is_first + other_masses * ~is_first)
        return (logs - means).reshape(-1)

    def time_so_far(self, seen_before: Tensor) -> Tensor:
        seen = (seen_before + 1).at_most(self._constants.LONGEST_COUNT)
        self.write("epochs seen", seen)
        return join([seen / self._constants.LONGEST_COUNT, 1 / seen.sqrt()])


def _identity(features: Tensor, good: Mask, state: State) -> Tensor:
    return features


def _contrasts(features: Tensor, good: Mask, state: State, means: Means) -> Tensor:
    night = _RunningMeans(features, good, state, means, contrasts)
    differences = night.follow(night.seen < np.ones(len(means)), 0.0)
    return join([night.shape, differences, night.time_so_far(night.seen)]) * night.alive


def _robust_contrasts(features: Tensor, good: Mask, state: State, means: Means) -> Tensor:
    night = _RunningMeans(features, good, state, means, robust)
    count, regions = len(means), len(robust.SPANS)
    spans = np.outer([mean.get("tolerance", 1) for mean in means], robust.SPANS)
    gaps = (night.logs.reshape(1, _WIDTH) - night.means)[:, :, : 2 * regions].reshape(count, regions, 2).mean()
    below, above = (
        (sign * gaps.reshape(count, regions) - spans).max().reshape(count).at_least(-robust.REASSURANCE)
        for sign in (-1, 1)
    )
    too_loud = (night.read("too loud", count) + below.at_most(1.0)).at_least(0.0)
    too_quiet = (night.read("too quiet") + above[:, :1].at_most(1.0)).at_least(0.0)
    anew = (night.seen < 1) | (too_loud[:, :1] > robust.TOO_LOUD_EPOCHS) | (too_quiet > robust.TOO_QUIET_EPOCHS)
    restart = anew | (too_loud > robust.TOO_LOUD_EPOCHS)
    night.write("too loud", too_loud * ~restart)
    night.write("too quiet", too_quiet * ~anew)
    differences = night.follow(restart, -2 * below.at_least(above)[:, :1].at_least(0.0) * ~anew)
    amplitude = [night.level - robust.USUAL_LEVEL, night.alive]  # The second says that the unit is known.
    return join([night.shape, differences, *amplitude, night.time_so_far(night.seen * ~anew)]) * night.alive


# Each takes the descriptors, which of them are of good signal, the state, and the manifest's settings.
NORMALISERS: dict[str, Callable[..., Tensor]] = {
    "identity": _identity,
    "contrasts": _contrasts,
    "robust-contrasts": _robust_contrasts,
}
