"""The plots of a validation report. No name of a night or a model is drawn, so none can spoil a picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from streamsleep.offline.report.figure import COLOURS
from streamsleep.offline.report.panels import set_title, style_axes
from streamsleep.stages import Stage
from streamsleep.train.evaluation.validation.bland_altman import BlandAltman
from streamsleep.train.evaluation.validation.results import ConfidenceBin

_POINTS, _BIAS, _GUIDE = COLOURS[Stage.N2], COLOURS[Stage.N3], COLOURS[Stage.UNS]
_LIMITS = "#d55e00"
_SIZE_IN = (3.2, 2.6)
_FEWEST_EPOCHS = 10  # The share of fewer would draw a spike that means nothing.


def draw_bland_altman(title: str, model: NDArray[np.float64], expert: NDArray[np.float64], fit: BlandAltman) -> Figure:
    figure, axes = _axes(title, "expert", "model − expert")
    known = np.isfinite(model - expert)
    if not known.any():
        axes.text(0.5, 0.5, "No night has it\nin both scorings.", ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return figure
    axes.axhline(0, color=_GUIDE, linewidth=0.6)
    axes.scatter(expert[known], (model - expert)[known], s=16, color=_POINTS, alpha=0.7, linewidths=0, zorder=3)
    low, high = expert[known].min(), expert[known].max()
    margin = max((high - low) * 0.05, 1)
    across = np.linspace(low - margin, high + margin)
    bias, width = fit.lines(across)
    axes.plot(across, bias, color=_BIAS)
    for limit in (bias - width, bias + width):
        axes.plot(across, limit, color=_LIMITS, linestyle="--", linewidth=1)
    bands = [] if fit.bias_line else [(fit.bias, _BIAS)]
    if not (fit.bias_line or fit.scatter_line):
        bands += [(fit.lower_limit, _LIMITS), (fit.upper_limit, _LIMITS)]
    for estimate, colour in bands:
        axes.fill_between(across, estimate.low, estimate.high, color=colour, alpha=0.12, linewidth=0)
    axes.set_xlim(across[0], across[-1])
    return figure


def draw_calibration(bins: Sequence[ConfidenceBin]) -> Figure:
    figure, axes = _axes("Calibration", "confidence", "share that is right")
    bins = [each for each in bins if each.epochs >= _FEWEST_EPOCHS]
    confidences = [each.confidence for each in bins]
    axes.plot((0, 1), (0, 1), color=_GUIDE, linewidth=0.8)
    axes.vlines(confidences, [each.accuracy.low for each in bins], [each.accuracy.high for each in bins], color=_POINTS)
    axes.plot(confidences, [each.accuracy.value for each in bins], color=_BIAS, marker="o", markersize=4)
    axes.set(xlim=(0.18, 1.02), ylim=(-0.02, 1.02))
    return figure


def draw_paired_kappas(subject_kappas: Sequence[Sequence[float]]) -> Figure:
    figure, axes = _axes("Kappa of each subject", "first model", "second − first")
    first, second = np.reshape(subject_kappas, (-1, 2)).T
    axes.axhline(0, color=_GUIDE, linewidth=0.8)
    axes.scatter(first, second - first, s=16, color=_POINTS, alpha=0.7, linewidths=0, zorder=3)
    return figure


def _axes(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=_SIZE_IN)
    # Fixed margins line the plots up, and take half the time of a layout engine.
    figure.subplots_adjust(left=0.21, right=0.96, bottom=0.18, top=0.89)
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    set_title(axes, title)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(useOffset=False)
    style_axes(axes)
    return figure, axes
