"""Intervals from drawing subjects with replacement, each with all their nights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.sleep.agreement import ratio

DRAWS = 10_000
FEWEST_SUBJECTS = 3
"""With two, an interval would only run from the one's value to the other's."""
ENOUGH_SUBJECTS = 10
"""With fewer, the intervals are much too narrow, and no trend is looked for."""


@dataclass(frozen=True)
class Estimate:
    """A figure with its 95% interval, and for a mean the standard deviation. What cannot be told is NaN."""

    value: float
    low: float
    high: float
    sd: float = np.nan

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


class Bootstrap:
    """The draws for some nights, as weights of their subjects. Row 0 of every result is the sample itself."""

    def __init__(self, subject_of_each_night: Sequence[str]) -> None:
        names, self._subject = np.unique(subject_of_each_night, return_inverse=True)
        self.subjects = count = len(names)
        draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), DRAWS)
        self._weights = np.vstack([np.ones(count), draws])

    def by_subject(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """`values[night, ...]` summed to `[subject, ...]`."""
        sums = np.zeros((self.subjects, *values.shape[1:]))
        np.add.at(sums, self._subject, values)
        return sums

    def sums(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """`values[night, ...]` summed to `[draw, ...]`."""
        return np.tensordot(self._weights, self.by_subject(values), 1)

    def count_subjects(self, nights: NDArray[np.bool_]) -> int:
        return len(set(self._subject[nights]))

    def estimate(self, by_draw: NDArray[Any], nights: NDArray[np.bool_]) -> Estimate:
        """The percentile interval of a figure that rests on these nights."""
        return _estimate(by_draw, self.count_subjects(nights))

    def subject_mean(self, values: NDArray[np.float64]) -> Estimate:
        """The mean of `values[subject]`, over the subjects for whom it is defined."""
        known = np.isfinite(values)
        means = ratio(self._weights @ np.where(known, values, 0), self._weights @ known)
        return _estimate(means, int(known.sum()), standard_deviation(values))


def standard_deviation(values: NDArray[np.float64]) -> float:
    known = values[np.isfinite(values)]
    return float(known.std(ddof=1)) if len(known) > 1 else np.nan


def _estimate(by_draw: NDArray[Any], subjects: int, sd: float = np.nan) -> Estimate:
    draws = by_draw[1:][np.isfinite(by_draw[1:])]
    low, high = np.percentile(draws, (2.5, 97.5)) if subjects >= FEWEST_SUBJECTS and len(draws) else (np.nan, np.nan)
    return Estimate(float(by_draw[0]), float(low), float(high), sd)
