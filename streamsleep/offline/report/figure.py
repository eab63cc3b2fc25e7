"""The night as one picture: hypnogram, probabilities, spectrogram and signal quality on a common time axis."""

import io
import math
from datetime import datetime, timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamsleep.offline.report.subject import FREQUENCIES_HZ, Subject
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Stage

# From Okabe and Ito's palette, which the colour-blind can tell apart. In the order of the hypnogram's rows.
COLOURS = {
    Stage.W: "#e69f00",
    Stage.REM: "#cc79a7",
    Stage.N1: "#9ad2f2",
    Stage.N2: "#2f8fcb",
    Stage.N3: "#16406b",
    Stage.UNS: "#999999",
}
_ROWS = list(COLOURS)
_EPOCH_MIN = EPOCH_S / 60
_LOWEST_HZ, _HIGHEST_HZ = 0.5, 25.0
_TICK_STEPS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 240, 720, 1440, 4320)


def draw_night(subject: Subject, expert: list[Stage] | None) -> bytes:
    """A PNG."""
    heights = {"hypnogram": 1.7, "expert": 1.7, "probabilities": 1.4, "spectrogram": 2.1, "quality": 0.7}
    if expert is None:
        del heights["expert"]
    figure = Figure(figsize=(10, sum(heights.values()) + 1.4), layout="constrained")
    axes = dict(
        zip(heights, figure.subplots(len(heights), sharex=True, height_ratios=[*heights.values()]), strict=True)
    )
    edges_min = np.arange(len(subject.epochs) + 1) * _EPOCH_MIN
    _hypnogram(axes["hypnogram"], [label.stage for label in subject.epochs], "Hypnogram")
    if subject.triggers:
        onsets_min = [onset_s / 60 for onset_s, _ in subject.triggers]
        axes["hypnogram"].plot(onsets_min, [-0.65] * len(onsets_min), "v", color="black", markersize=4)
        axes["hypnogram"].set_title("▼ trigger", loc="right", fontsize=9)
    if expert is not None:
        _hypnogram(axes["expert"], expert, "Expert's hypnogram")
    _probabilities(axes["probabilities"], subject, edges_min)
    _spectrogram(figure, axes["spectrogram"], subject, edges_min[-1])
    _quality(axes["quality"], subject, edges_min)
    _time_axis(axes["quality"], subject.start, edges_min[-1])
    for panel in axes.values():
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=170)
    return picture.getvalue()


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, fontweight="bold")


def _hypnogram(axes: Axes, stages: list[Stage], title: str) -> None:
    rows = np.array([_ROWS.index(stage) for stage in stages])
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    edges_min = np.append(starts, len(rows)) * _EPOCH_MIN
    axes.stairs(rows[starts], edges_min, baseline=None, color="#b5b5b5", linewidth=0.6)
    colours = [COLOURS[_ROWS[row]] for row in rows[starts]]
    axes.hlines(rows[starts], edges_min[:-1], edges_min[1:], colors=colours, linewidth=7)
    axes.set_yticks(range(len(_ROWS)), _ROWS)
    axes.set_ylim(len(_ROWS) - 0.5, -0.9)
    _title(axes, title)


def _probabilities(axes: Axes, subject: Subject, edges_min: np.ndarray) -> None:
    stages = sorted(SCORED_STAGES, key=_ROWS.index, reverse=True)
    shares = np.array([[label.probabilities[stage] for label in subject.epochs] for stage in stages])
    colours = [COLOURS[stage] for stage in stages]
    axes.stackplot(edges_min, np.pad(shares, [(0, 0), (0, 1)]), step="post", colors=colours, labels=stages, linewidth=0)
    axes.set_ylim(0, 1)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handlelength=1, reverse=True)
    _title(axes, "Probabilities")


def _spectrogram(figure: Figure, axes: Axes, subject: Subject, end_min: float) -> None:
    highest_hz = min(_HIGHEST_HZ, subject.rate_hz / 2)
    shown = (FREQUENCIES_HZ >= _LOWEST_HZ) & (highest_hz >= FREQUENCIES_HZ)
    decibels = 10 * np.log10(subject.spectra[:, shown].T + 1e-12)
    low, high = np.nanpercentile(decibels, [2, 98]) if np.isfinite(decibels).any() else (0, 1)
    extent = (0, end_min, _LOWEST_HZ, highest_hz)
    image = axes.imshow(decibels, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=low, vmax=high)
    scale = figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.012, 1)))
    scale.set_label("dB re 1 µV²/Hz", fontsize=8)
    scale.ax.tick_params(labelsize=8)
    axes.set_ylabel("Hz", fontsize=9)
    _title(axes, "Spectrogram")


def _quality(axes: Axes, subject: Subject, edges_min: np.ndarray) -> None:
    unscored = np.array([label.stage is Stage.UNS for label in subject.epochs])
    axes.stairs(np.where(unscored, 0, 100 - 100 * subject.unusable_s / EPOCH_S), edges_min, fill=True, color="#9cc9b4")
    axes.set_ylim(0, 100)
    axes.set_yticks([0, 100], ["0", "100%"])
    _title(axes, "Signal quality: the usable share of each epoch")


def _time_axis(axes: Axes, start: datetime | None, end_min: float) -> None:
    step_min = next((step for step in _TICK_STEPS_MIN if end_min / step <= 10), _TICK_STEPS_MIN[-1])
    past_midnight_min = 0.0 if start is None else start.hour * 60 + start.minute + start.second / 60
    first_min = math.ceil(past_midnight_min / step_min) * step_min - past_midnight_min
    ticks_min = np.arange(first_min, end_min + 1e-9, step_min).tolist()
    if start is None:
        texts = [f"{int(tick // 60)}:{int(tick % 60):02}" for tick in ticks_min]
        axes.set_xlabel("hours from the start", fontsize=9)
    else:
        moments = [start + timedelta(minutes=tick, seconds=1) for tick in ticks_min]
        # A stored night knows its zone, so its clock follows a change to or from summer time.
        moments = [moment.astimezone() if moment.tzinfo else moment for moment in moments]
        texts = [moment.strftime("%H:%M" if step_min < 720 else "%d %b %H:%M") for moment in moments]
    axes.set_xticks(ticks_min, texts)
    axes.set_xlim(0, end_min)
