"""What the report shows of spindles, slow waves and cues."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from streamsleep.dsp.epocher import LOWEST_RATE_HZ
from streamsleep.errors import printable
from streamsleep.formats.exports.events import outcome_of
from streamsleep.offline.report.panels import draw_steps, set_title
from streamsleep.offline.report.spectra import Spectra
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.sleep.events.event import EVENT_STAGES, SLOW_WAVE, SPINDLE, Event, searched_epochs
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.chunk import Chunk

_EPOCH_MIN = EPOCH_S / 60
_BIN_EPOCHS = 10
_LEAST_BIN_EPOCHS = 4
_ACTIVITY_HZ = (0.5, 4.0)
_BEFORE_S, _AFTER_S = 2.0, 3.0
_BAND_HZ = {SPINDLE: (10.5, 16.5), SLOW_WAVE: (0.0, 2.5)}
_SPINDLE_COLOUR, _SLOW_WAVE_COLOUR = "#2f8fcb", "#16406b"
_CUE_COLOURS = ("#d55e00", "#009e73", "#cc79a7")


class Average:
    """Of stretches of EEG around a moment."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = self._squares = np.zeros(1)

    def add(self, stretches_uv: np.ndarray) -> None:
        """Of `stretches_uv[n, samples]`, those that are whole."""
        whole = stretches_uv[np.isfinite(stretches_uv).all(axis=1)]
        centred = whole - whole.mean(axis=1, keepdims=True)
        self.count += len(whole)
        self._sum, self._squares = self._sum + centred.sum(axis=0), self._squares + (centred**2).sum(axis=0)

    @property
    def mean_uv(self) -> np.ndarray:
        return self._sum / self.count

    @property
    def standard_error_uv(self) -> np.ndarray:
        return np.sqrt(np.maximum(0, self._squares / self.count - self.mean_uv**2) / max(1, self.count - 1))


@dataclass(frozen=True)
class Waves:
    """The first two arrays are NaN outside N2 and N3. `cues` are keyed by rule, and by whether they were sham."""

    spindles_per_min: np.ndarray  # For each five minutes.
    activity_uv2: np.ndarray  # For each epoch.
    times_s: np.ndarray
    averages: dict[str, Average]
    cues: dict[tuple[str, bool], Average]
    facts: list[tuple[str, str]]


def measure_waves(night: ScoredNight, spectra: Spectra) -> Waves | None:
    """None for a night with neither N2, N3 nor cues, or with too low a rate."""
    stages = np.array(night.stages)
    is_nrem = np.isin(stages, list(EVENT_STAGES))
    # Only rules that give cues say whether one was sham.
    cues = [cue for cue in night.triggers if cue.get("sham") is not None and outcome_of(cue) != "not played"]
    if night.rate_hz < LOWEST_RATE_HZ or not (is_nrem.any() or cues):
        return None
    events = {kind: [event for event in night.events if event.kind == kind] for kind in (SPINDLE, SLOW_WAVE)}
    counts = {kind: _per_epoch(events[kind], len(stages)) for kind in events}
    starts = np.arange(0, len(stages), _BIN_EPOCHS)
    # An epoch that became N2 only by a revision or a correction was not searched, and would dilute a density.
    counted = is_nrem & np.isin(np.arange(len(stages)), searched_epochs(night.provisional))
    nrem_epochs, spindles = (np.add.reduceat(1.0 * values, starts) for values in (counted, counts[SPINDLE] * counted))
    density = spindles / np.where(nrem_epochs >= _LEAST_BIN_EPOCHS, nrem_epochs * _EPOCH_MIN, np.nan)
    frequencies_hz = spectra.frequencies_hz
    band = (frequencies_hz >= _ACTIVITY_HZ[0]) & (frequencies_hz <= _ACTIVITY_HZ[1])
    activity = np.where(is_nrem, spectra.power[:, band].sum(axis=1) * frequencies_hz[1], np.nan)

    facts = []
    for kind, name, stage in ((SPINDLE, "Spindles", Stage.N2), (SLOW_WAVE, "Slow waves", Stage.N3)):
        facts.append((name, str(len(events[kind]))))
        if (within := counted & (stages == stage)).any():
            facts.append((f"{name} per minute of {stage}", f"{counts[kind][within].mean() / _EPOCH_MIN:.1f}"))
        if events[kind]:
            frequency_hz, size_uv = np.mean([(event.frequency_hz, event.amplitude_uv) for event in events[kind]], 0)
            facts.append((f"{name}, on average", f"{frequency_hz:.1f} Hz, {size_uv:.0f} µV"))
    if (threshold := night.slow_wave_threshold) is not None:
        facts.append(("Threshold for slow waves", threshold if isinstance(threshold, str) else f"{threshold:g} µV"))
    offsets = np.arange(-round(_BEFORE_S * night.rate_hz), round(_AFTER_S * night.rate_hz))
    return Waves(density, activity, offsets / night.rate_hz, *_average(night, cues, offsets), facts)


def _per_epoch(events: list[Event], epochs: int) -> np.ndarray:
    return np.bincount(np.array([event.onset_s // EPOCH_S for event in events], int), minlength=epochs)[:epochs]


def _average(
    night: ScoredNight, cues: list[dict], offsets: np.ndarray
) -> tuple[dict[str, Average], dict[tuple[str, bool], Average]]:
    of_events, of_cues = {kind: Average() for kind in _BAND_HZ}, defaultdict[tuple[str, bool], Average](Average)
    events, cued = defaultdict[tuple[int, str], list[Event]](list), defaultdict[int, list[dict]](list)
    for event in night.events:
        events[int(event.onset_s // EPOCH_S), event.kind].append(event)
    for cue in cues:
        cued[int(cue["onset_s"] // EPOCH_S)].append(cue)
    for epoch, first, samples in _with_neighbours(night):
        for kind, average in of_events.items():
            if own := events[epoch, kind]:
                at = np.array([[round(event.onset_s * night.rate_hz) - first] for event in own])
                at += _peaks_after(samples[at + offsets], own, offsets, night.rate_hz)[:, None]
                average.add(samples[at + offsets])
        for cue in cued[epoch]:
            at = round(cue["onset_s"] * night.rate_hz) - first
            of_cues[cue["rule"], cue["sham"]].add(samples[None, at + offsets])
    return of_events, {key: average for key, average in sorted(of_cues.items()) if average.count}


def _with_neighbours(night: ScoredNight) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each epoch that has samples, and its samples with those of an epoch on either side, from a position on."""
    epochs = groupby(night.scored_chunks(), lambda chunk: night.epoch_at(chunk.index))
    before: list[Chunk] = []
    current, number, size = before, -1, round(EPOCH_S * night.rate_hz)
    for following_number, chunks in chain(epochs, [(-1, iter([]))]):
        following = list(chunks)
        if current:
            first = round((number - 1) * EPOCH_S * night.rate_hz) - 1
            samples = np.full(3 * size + 4, np.nan)  # At a fractional rate, epochs differ by a sample.
            for chunk in before + current + following:
                if first <= chunk.index and chunk.end <= first + len(samples):
                    samples[chunk.index - first : chunk.end - first] = chunk.samples[0]
            yield number, first, samples
        before, current, number = current, following, following_number


def _peaks_after(stretches: np.ndarray, events: list[Event], offsets: np.ndarray, rate_hz: float) -> np.ndarray:
    """How many samples after its onset each event of one kind has its trough. An inverted slow wave has a crest."""
    frequencies_hz, (low_hz, high_hz) = np.fft.rfftfreq(len(offsets), 1 / rate_hz), _BAND_HZ[events[0].kind]
    spectra = np.fft.rfft(np.where(np.isfinite(stretches), stretches, 0))
    waves = np.fft.irfft(spectra * ((frequencies_hz > low_hz) & (frequencies_hz < high_hz)), len(offsets))
    lengths = np.array([[max(1, round(event.duration_s * rate_hz))] for event in events])
    inside = (offsets >= 0) & (offsets < lengths)
    if events[0].kind == SLOW_WAVE:
        fall = (waves * inside * np.where(offsets < lengths // 2, 1, -1)).sum(axis=1)
        waves[fall > 0] *= -1
    return offsets[np.where(inside, waves, np.inf).argmin(axis=1)]


def draw_spindle_density(axes: Axes, waves: Waves) -> None:
    draw_steps(axes, waves.spindles_per_min, _BIN_EPOCHS * _EPOCH_MIN, color=_SPINDLE_COLOUR)
    axes.set_ylim(0, max(1, axes.get_ylim()[1]))
    set_title(axes, "Spindles per minute of N2 and N3")


def draw_slow_wave_activity(axes: Axes, waves: Waves) -> None:
    activity = waves.activity_uv2
    draw_steps(axes, activity, _EPOCH_MIN, color=_SLOW_WAVE_COLOUR)
    # One movement must not flatten the night.
    axes.set_ylim(0, 1.15 * np.nanpercentile(activity, 98) + 1e-9 if np.isfinite(activity).any() else 1)
    axes.ticklabel_format(axis="y", scilimits=(-2, 5))
    set_title(axes, "Slow-wave activity (µV², 0.5–4 Hz)")


def draw_average_spindle(axes: Axes, waves: Waves) -> None:
    _draw_event(axes, waves, SPINDLE, "spindle", _SPINDLE_COLOUR, 1.0)


def draw_average_slow_wave(axes: Axes, waves: Waves) -> None:
    _draw_event(axes, waves, SLOW_WAVE, "slow wave", _SLOW_WAVE_COLOUR, _BEFORE_S)


def draw_cue_response(axes: Axes, waves: Waves) -> None:
    colours = dict(zip(dict.fromkeys(rule for rule, _ in waves.cues), _CUE_COLOURS, strict=False))
    for (rule, sham), average in waves.cues.items():
        if rule in colours:
            name = f"{'sham' if sham else 'real'} ({average.count})"
            label = name if len(colours) == 1 else f"{name}, {printable(rule)[:20]}"
            colour = "#59636f" if sham and len(colours) == 1 else colours[rule]
            _draw_average(axes, waves.times_s, average, color=colour, label=label, linestyle="--" if sham else "-")
    axes.axvline(0, color="black", linewidth=0.6)
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.18 * (high - low) * len(axes.get_legend_handles_labels()[1]))  # Room for the legend.
    for text in axes.legend(frameon=False, fontsize=8, loc="upper right").get_texts():
        text.set_parse_math(False)
    axes.set_xlim(-_BEFORE_S, _AFTER_S)
    axes.set_xlabel("seconds from the cue", fontsize=9)
    set_title(axes, "Average EEG around cues (µV)")


def _draw_event(axes: Axes, waves: Waves, kind: str, name: str, colour: str, reach_s: float) -> None:
    if (average := waves.averages[kind]).count:
        _draw_average(axes, waves.times_s, average, color=colour)
    else:
        axes.text(0.5, 0.5, "none found", ha="center", transform=axes.transAxes, fontsize=9)
        axes.set_yticks([])
    axes.set_xlim(-reach_s, reach_s)
    axes.set_xlabel("seconds from the trough", fontsize=9)
    set_title(axes, f"Average {name} (µV)")


def _draw_average(axes: Axes, times_s: np.ndarray, average: Average, **style: Any) -> None:
    mean, error = average.mean_uv, average.standard_error_uv
    axes.fill_between(times_s, mean - error, mean + error, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(times_s, mean, linewidth=1.2, **style)
