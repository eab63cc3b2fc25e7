"""Bias and limits of agreement of one sleep statistic, after Bland and Altman 1999."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamsleep.sleep.agreement import ratio
from streamsleep.train.evaluation.validation.bootstrap import ENOUGH_SUBJECTS, Bootstrap, Estimate, standard_deviation

Values = NDArray[np.float64]

LIMIT_SDS = 1.96
LIMIT_MEAN_RESIDUALS = 2.46  # 1.96 × √(π/2), since the mean absolute residual is an SD × √(2/π).
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Line:
    """A regression on the expert's value."""

    intercept: Estimate
    slope: Estimate

    def at(self, expert: Values) -> Values:
        return self.intercept.value + self.slope.value * expert


@dataclass(frozen=True)
class BlandAltman:
    """The model's value less the expert's, over the nights that have both.

    `bias_line` is there if the bias changes with the expert's value, and `scatter_line` if the absolute residual does.
    """

    nights: int
    model_mean: float
    model_sd: float
    expert_mean: float
    expert_sd: float
    bias: Estimate
    lower_limit: Estimate
    upper_limit: Estimate
    nights_within_limits: int
    bias_line: Line | None
    scatter_line: Line | None
    residual_sd: float

    def lines(self, expert: Values) -> tuple[Values, Values]:
        """The bias at these values of the expert's, and how far the limits lie from it."""
        bias = self.bias_line.at(expert) if self.bias_line else np.full(len(expert), self.bias.value)
        if self.scatter_line:
            return bias, LIMIT_MEAN_RESIDUALS * np.maximum(self.scatter_line.at(expert), 0)
        return bias, np.full(len(expert), LIMIT_SDS * (self.residual_sd if self.bias_line else self.bias.sd))


def bland_altman(model: Values, expert: Values, bootstrap: Bootstrap) -> BlandAltman:
    """Both have a value for each night, which is NaN where the statistic is not defined."""
    differences = model - expert
    known = np.isfinite(differences)
    count, total, squares = (bootstrap.sums(np.where(known, differences**power, 0)) for power in range(3))
    bias = ratio(total, count)
    sd = np.sqrt(ratio(np.maximum(squares - total * bias, 0), count - 1))
    mean = bootstrap.estimate(bias, known)
    bias_line = _regress(differences, expert, bootstrap)
    residuals = differences - bias_line.at(expert)
    scatter_line = _regress(np.abs(residuals), expert, bootstrap)
    enough = bootstrap.count_subjects(known) >= ENOUGH_SUBJECTS
    return BlandAltman(
        int(known.sum()),
        *_mean_and_sd(model[known]),
        *_mean_and_sd(expert[known]),
        bias=Estimate(mean.value, mean.low, mean.high, float(sd[0])),
        lower_limit=bootstrap.estimate(bias - LIMIT_SDS * sd, known),
        upper_limit=bootstrap.estimate(bias + LIMIT_SDS * sd, known),
        nights_within_limits=int((np.abs(differences - bias[0]) <= LIMIT_SDS * sd[0] + _ROUNDING).sum()),
        bias_line=bias_line if enough and _slopes(bias_line) else None,
        scatter_line=scatter_line if enough and _slopes(scatter_line) else None,
        residual_sd=standard_deviation(residuals),
    )


def _mean_and_sd(values: Values) -> tuple[float, float]:
    return float(ratio(values.sum(), len(values))), standard_deviation(values)


def _slopes(line: Line) -> bool:
    return line.slope.excludes_zero and abs(line.slope.value) > _ROUNDING


def _regress(y: Values, x: Values, bootstrap: Bootstrap) -> Line:
    known = np.isfinite(y)
    count, sum_x, sum_y, sum_xx, sum_xy = (bootstrap.sums(np.where(known, v, 0)) for v in (1, x, y, x * x, x * y))
    spread = count * sum_xx - sum_x**2
    slope = ratio(count * sum_xy - sum_x * sum_y, np.where(spread > _ROUNDING * count * sum_xx, spread, 0))
    return Line(bootstrap.estimate(ratio(sum_y - slope * sum_x, count), known), bootstrap.estimate(slope, known))
