"""The results of cross-validation as one HTML page with its plots inside."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamsleep.offline.report.templates import data_url
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.attention_map import AttentionMap

_STAGE_NAMES = [stage.value for stage in SCORED_STAGES]
_WIDTH_INCHES = 5.2
_MOST_NAMED_SUBJECTS = 30


def render_report(results: Mapping[str, Any], maps: Sequence[AttentionMap]) -> str:
    """The page for the content of results.json."""
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):  # names are text, even with a $
        figures = [
            _confusion(results["provisional"]["confusion"], "Provisional labels"),
            _confusion(results["final"]["confusion"], "Final labels"),
            *([_lags(results["lags"])] if len(results["lags"]) > 1 else []),
            _subjects(results["subjects"]),
            *(_history(results["folds"], phase) for phase in results["folds"][0]["history"]),
            *map(attention_figure, maps),
        ]
        plots = [(figure.axes[0].get_title(), data_url(figure, 130)) for figure in figures]
    template = files("streamsleep.train.evaluation").joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(results=results, plots=plots, stages=_STAGE_NAMES)


def attention_figure(attention: AttentionMap) -> Figure:
    """A heat map. The colour scale stops at the 98th percentile, or a few cells would take all of it."""
    rows, columns = attention.values.shape
    figure, axes = _axes(attention.title, attention.column_axis, attention.row_axis, 4.6 if rows == columns else 3.4)
    image = axes.imshow(attention.values, aspect="auto", vmin=0, vmax=np.percentile(attention.values, 98))
    axes.set_yticks(range(rows), attention.rows, fontsize=7)
    axes.set_xticks(range(columns), attention.columns, fontsize=7, rotation=90)
    figure.colorbar(image, extend="max")
    return figure


def _axes(title: str, x_label: str, y_label: str, height_inches: float = 3.8) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(_WIDTH_INCHES, height_inches), layout="constrained")
    return figure, figure.add_subplot(title=title, xlabel=x_label, ylabel=y_label)


def _confusion(counts: Sequence[Sequence[int]], title: str) -> Figure:
    figure, axes = _axes(title, "model", "experts")
    shares = np.array(counts) / np.maximum(np.sum(counts, axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > 0.5 else "black"
        axes.text(column, row, f"{share:.0%}\n{counts[row][column]:,}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(shares)), _STAGE_NAMES)
    axes.set_yticks(range(len(shares)), _STAGE_NAMES)
    return figure


def _lags(lags: Sequence[Mapping[str, Any]]) -> Figure:
    figure, axes = _axes("What waiting gains", "lag (epochs)", "score")
    for key, name in (("accuracy", "accuracy"), ("macro_f1", "macro-F1"), ("kappa", "kappa")):
        axes.plot([lag[key] for lag in lags], marker=".", label=name)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend()
    return figure


def _subjects(subjects: Mapping[str, Any]) -> Figure:
    figure, axes = _axes("Each test subject", "subject", "kappa")
    names = sorted(subjects, key=lambda name: subjects[name]["kappa"][-1])
    for lag, label, marker in ((0, "provisional", "x"), (-1, "final", "o")):
        axes.plot([subjects[name]["kappa"][lag] for name in names], marker, label=label)
    if len(names) <= _MOST_NAMED_SUBJECTS:
        axes.set_xticks(range(len(names)), [name[:16] for name in names], rotation=90)
    axes.legend()
    return figure


def _history(folds: Sequence[Mapping[str, Any]], phase: str) -> Figure:
    validated = all(entry["score"] is not None for fold in folds for entry in fold["history"][phase])
    key, label = ("score", "validation score") if validated else ("loss", "training loss")
    figure, axes = _axes(f"Learning curve: {phase}", "pass", label)
    for fold in folds:
        values = [entry[key] for entry in fold["history"][phase]]
        axes.plot(range(1, len(values) + 1), values, marker=".", label=f"fold {fold['fold']}")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(ncols=1 + len(folds) // 7)
    return figure
