"""The night as one picture: a stack of panels on a common time axis."""

import math
from collections.abc import Callable
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamsleep.dsp.quality import MISSING, NO_CONTACT, NOISY, OK
from streamsleep.errors import printable
from streamsleep.formats.exports.events import outcome_of
from streamsleep.offline.report import waves as wave_panels
from streamsleep.offline.report.panels import draw_steps, set_title, style_axes
from streamsleep.offline.report.spectra import Spectra
from streamsleep.offline.report.waves import Waves
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.sleep.night_times import clock_time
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
QUALITY_COLOURS = {OK: "#9cc9b4", MISSING: "#d9d9d9", NO_CONTACT: "#d55e00", NOISY: "#f0e442"}
OTHER_QUALITY_COLOUR = "#666666"
WIDE_IN, NARROW_IN = 10.0, 3.7

_ROWS = list(COLOURS)
_EPOCH_MIN = EPOCH_S / 60
_LOWEST_HZ = 0.5
_TICK_STEPS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 720, 1440, 4320)
_MOST_LETTERS = 30
_LEFT_IN, _TITLE_IN, _TICKS_IN = 0.6, 0.34, 0.23

Panel = tuple[float, Callable[[Axes], None]]  # Its height in inches, and what draws it.


class NightFigure:
    """Drawn once, and then fitted to each width.

    The margins are fixed, since a layout engine takes as long as the drawing.
    """

    def __init__(
        self,
        figure: Figure,
        night: ScoredNight,
        spectra: Spectra | None,
        expert: list[Stage] | None = None,
        waves: Waves | None = None,
    ) -> None:
        channels = list(dict.fromkeys(label.channel for label in night.labels if label.quality == OK))
        panels: list[Panel] = [(1.5, lambda axes: _our_hypnogram(axes, night))]
        if expert is not None:
            panels.append((1.5, lambda axes: _hypnogram(axes, expert, "Expert's hypnogram")))
        hypnograms = len(panels)
        panels.append((1.0, lambda axes: _probabilities(axes, night)))
        if spectra is not None:
            panels.append((1.7, lambda axes: _spectrogram(axes, spectra)))
        if waves is not None:
            panels.append((0.8, lambda axes: wave_panels.draw_slow_wave_activity(axes, waves)))
            panels.append((0.8, lambda axes: wave_panels.draw_spindle_density(axes, waves)))
        panels.append((0.4, lambda axes: _quality(axes, night, spectra)))
        if len(channels) > 1:
            panels.append((0.33 * len(channels), lambda axes: _channels(axes, night, channels)))

        self._figure, self._night, self._heights_in = figure, night, np.array([height for height, _ in panels])
        self._stack: list[Axes] = []
        for _, draw in panels:
            self._stack.append(axes := figure.add_axes((0, 0, 1, 1), sharex=next(iter(self._stack), None)))
            draw(axes)
            style_axes(axes)
            # The axis at the foot is a screen away from the hypnogram, which so has its own.
            axes.xaxis.set_visible(len(self._stack) <= hypnograms or len(self._stack) == len(panels))

    def fit(self, width_in: float) -> Figure:
        """On a phone there is no room for keys, and the tables serve as such."""
        narrow = width_in < WIDE_IN
        heights_in = self._heights_in * (0.75 if narrow else 1)
        below_in = np.array([_TICKS_IN * axes.xaxis.get_visible() for axes in self._stack])
        bottoms_in = np.cumsum(_TITLE_IN + heights_in + below_in) - below_in
        height_in, inner_in = bottoms_in[-1] + 2 * _TICKS_IN, width_in - _LEFT_IN - (0.2 if narrow else 0.8)
        self._figure.set_size_inches(width_in, height_in)
        for axes, bottom_in, own_in in zip(self._stack, bottoms_in, heights_in, strict=True):
            axes.set_position((_LEFT_IN / width_in, 1 - bottom_in / height_in, inner_in / width_in, own_in / height_in))
            for key in filter(None, (*axes.child_axes, axes.get_legend())):
                key.set_visible(not narrow)
        end_min = len(self._night.labels) * _EPOCH_MIN
        _time_axis(self._stack[-1], self._night.start, end_min, most_ticks=5 if narrow else 10)
        return self._figure


class AveragesFigure:
    """Side by side, or on a phone one below the other."""

    def __init__(self, waves: Waves) -> None:
        draws = [wave_panels.draw_average_spindle, wave_panels.draw_average_slow_wave]
        self._figure = Figure()
        for draw in draws + [wave_panels.draw_cue_response] * bool(waves.cues):
            draw(axes := self._figure.add_axes((0, 0, 1, 1)), waves)
            axes.locator_params(nbins=4)
            style_axes(axes)

    def fit(self, width_in: float) -> Figure:
        count = len(self._figure.axes)
        rows, columns, cell_in = (count, 1, 1.8) if width_in < WIDE_IN else (1, count, 2.2)
        self._figure.set_size_inches(width_in, cell_in * rows)
        left, bottom = _LEFT_IN / width_in, 2 * _TICKS_IN / (cell_in * rows)
        size = 1 / columns - left - 0.2 / width_in, (1 - _TITLE_IN / cell_in) / rows - bottom
        for at, axes in enumerate(self._figure.axes):
            axes.set_position((at % columns / columns + left, 1 - (at // columns + 1) / rows + bottom, *size))
        return self._figure


def draw_night(figure: Figure, night: ScoredNight, spectra: Spectra | None) -> Figure:
    return NightFigure(figure, night, spectra).fit(WIDE_IN)


def _runs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's value, and the edges of the runs in minutes."""
    starts = np.flatnonzero(np.diff(rows, prepend=rows[0] - 1))
    return rows[starts], np.append(starts, len(rows)) * _EPOCH_MIN


def _hypnogram(axes: Axes, stages: list[Stage], title: str) -> None:
    rows, edges_min = _runs(np.array([_ROWS.index(stage) for stage in stages]))
    joined = np.where(rows == _ROWS.index(Stage.UNS), np.nan, rows)  # A line to each would hide the stages.
    axes.plot(np.repeat(edges_min, 2)[1:-1], np.repeat(joined, 2), color="#b5b5b5", linewidth=0.6)
    axes.hlines(rows, edges_min[:-1], edges_min[1:], colors=[COLOURS[_ROWS[row]] for row in rows], linewidth=7)
    axes.set_yticks(range(len(_ROWS)), _ROWS)
    axes.set_ylim(len(_ROWS) - 0.5, -0.9)
    set_title(axes, title)


def _our_hypnogram(axes: Axes, night: ScoredNight) -> None:
    _hypnogram(axes, night.stages, "Hypnogram")
    keys = []
    for is_delivered, key, fill in ((True, "▼ trigger", "full"), (False, "▽ silent", "none")):
        onsets_min = [x["onset_s"] / 60 for x in night.triggers if (outcome_of(x) == "delivered") == is_delivered]
        if onsets_min:
            axes.plot(onsets_min, [-0.65] * len(onsets_min), "kv", markersize=3.5, fillstyle=fill, markeredgewidth=0.5)
            keys.append(key)
    if corrections := night.corrections:
        middles_min = [(epoch + 0.5) * _EPOCH_MIN for epoch in corrections]
        axes.plot(middles_min, [_ROWS.index(stage) for stage in corrections.values()], "k.", markersize=3)
        keys.append("• corrected")
    for first, end in ((0, night.in_bed.start), (night.in_bed.stop, len(night.labels))):
        if first < end:
            axes.axvspan(first * _EPOCH_MIN, end * _EPOCH_MIN, color="#fff3c4", linewidth=0, zorder=0)
            axes.text((first + end) / 2 * _EPOCH_MIN, 4, "lights on", rotation=90, ha="center", va="center", size=7)
    axes.set_title("  ".join(keys), loc="right", fontsize=8, y=1)


def _probabilities(axes: Axes, night: ScoredNight) -> None:
    stages = sorted(SCORED_STAGES, key=_ROWS.index, reverse=True)
    shares = np.array([[label.probabilities[stage] for label in night.labels] for stage in stages])
    edges_min, colours = np.arange(len(night.labels) + 1) * _EPOCH_MIN, [COLOURS[stage] for stage in stages]
    axes.stackplot(edges_min, np.pad(shares, [(0, 0), (0, 1)]), step="post", colors=colours, linewidth=0)
    axes.set(ylim=(0, 1), yticks=(0, 0.5, 1))
    set_title(axes, "The model's probabilities")


def _spectrogram(axes: Axes, spectra: Spectra) -> None:
    shown = spectra.frequencies_hz >= _LOWEST_HZ
    decibels = 10 * np.log10(spectra.power[:, shown].T + 1e-12)
    low, high = np.nanpercentile(decibels, [2, 98]) if np.isfinite(decibels).any() else (0, 1)
    extent = (0, len(spectra.power) * _EPOCH_MIN, _LOWEST_HZ, spectra.frequencies_hz[-1])
    # More power is more ink, which stays true when night mode turns ink into light.
    image = axes.imshow(decibels, "YlGnBu", origin="lower", aspect="auto", extent=extent, vmin=low, vmax=high)
    image.set(interpolation="nearest", interpolation_stage="data")
    axes.set(facecolor=QUALITY_COLOURS[MISSING], yticks=range(5, int(spectra.frequencies_hz[-1]) + 1, 5))
    scale = axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0, 0.012, 1)))
    scale.set_label("dB re 1 µV²/Hz", fontsize=8)
    scale.ax.tick_params(labelsize=8)
    scale.ax.locator_params(nbins=4)
    set_title(axes, "Spectrogram (Hz)")


def _quality(axes: Axes, night: ScoredNight, spectra: Spectra | None) -> None:
    qualities = np.array([label.quality for label in night.labels])
    for quality in dict.fromkeys(qualities):
        shares = spectra.usable if spectra is not None and quality == OK else 1.0 * (qualities == quality)
        colour = QUALITY_COLOURS.get(quality, OTHER_QUALITY_COLOUR)
        draw_steps(axes, shares, _EPOCH_MIN, color=colour, label=quality.replace("_", " "))
    axes.set_ylim(0, 1)
    axes.set_yticks([])
    set_title(axes, "Signal quality")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=7, frameon=False, fontsize=8)


def _channels(axes: Axes, night: ScoredNight, channels: list[str]) -> None:
    rows, edges_min = _runs(np.array([channels.index(x.channel) if x.quality == OK else -1 for x in night.labels]))
    used = rows >= 0
    axes.hlines(rows[used], edges_min[:-1][used], edges_min[1:][used], colors="#59636f", linewidth=4)
    for row, name in enumerate(channels):  # Inside, since beside the axis they would narrow every panel.
        axes.text(0, row - 0.25, f" {printable(name)[:_MOST_LETTERS]}", size=7, parse_math=False)
    axes.set_yticks([])
    axes.set_ylim(len(channels) - 0.6, -0.9)
    set_title(axes, "Channel scored")


def _time_axis(axes: Axes, start: datetime | None, end_min: float, most_ticks: int) -> None:
    step_min = next((step for step in _TICK_STEPS_MIN if end_min / step <= most_ticks), _TICK_STEPS_MIN[-1])
    past_midnight_min = 0.0 if start is None else start.hour * 60 + start.minute + start.second / 60
    first_min = math.ceil(past_midnight_min / step_min) * step_min - past_midnight_min
    ticks_min = np.arange(first_min, end_min + 1e-9, step_min).tolist()
    if start is None:
        texts = [f"{int(tick // 60)}:{int(tick % 60):02}" for tick in ticks_min]
        axes.set_xlabel("hours from the start", fontsize=9)
    else:
        moments = [clock_time(start, 60 * tick + 1) for tick in ticks_min]
        texts = [moment.strftime("%H:%M" if step_min < 720 else "%d %b\n%H:%M") for moment in moments]
    axes.set_xticks(ticks_min, texts)
    axes.set_xlim(0, end_min)
