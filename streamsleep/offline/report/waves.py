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

    def add(self, samples_uv: np.ndarray) -> None:
        if np.isfinite(samples_uv).all():
            centred = samples_uv - samples_uv.mean()
            self.count, self._sum, self._squares = self.count + 1, self._sum + centred, self._squares + centred**2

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
    # Only rules that follow the waveform say whether a cue was sham.
    cues = [cue for cue in night.triggers if "sham" in cue and (cue["sham"] or cue.get("played", True))]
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
    wanted = defaultdict[int, list[Event | dict]](list)
    items: list[Event | dict] = [*night.events, *cues]
    for item in items:
        wanted[int((item.onset_s if isinstance(item, Event) else item["onset_s"]) // EPOCH_S)].append(item)
    for epoch, first, samples in _with_neighbours(night):
        for item in wanted[epoch]:
            if isinstance(item, Event):
                at = round(item.onset_s * night.rate_hz) - first
                at += _peak_after(samples[at + offsets], item, offsets, night.rate_hz)
                of_events[item.kind].add(samples[at + offsets])
            else:
                at = round(item["onset_s"] * night.rate_hz) - first
                of_cues[item["rule"], item["sham"]].add(samples[at + offsets])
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


def _peak_after(samples: np.ndarray, event: Event, offsets: np.ndarray, rate_hz: float) -> int:
    """How many samples after its onset an event has its trough. An inverted slow wave has a crest there."""
    frequencies_hz, (low_hz, high_hz) = np.fft.rfftfreq(len(samples), 1 / rate_hz), _BAND_HZ[event.kind]
    spectrum = np.fft.rfft(np.nan_to_num(samples, posinf=0, neginf=0))
    wave = np.fft.irfft(spectrum * ((frequencies_hz > low_hz) & (frequencies_hz < high_hz)), len(samples))
    wave = wave[-offsets[0] :][: max(1, round(event.duration_s * rate_hz))]
    if event.kind == SLOW_WAVE and wave[: len(wave) // 2].sum() > wave[len(wave) // 2 :].sum():
        wave = -wave
    return int(np.argmin(wave))


def draw_spindle_density(axes: Axes, waves: Waves) -> None:
    width_min = _BIN_EPOCHS * _EPOCH_MIN
    edges_min = np.arange(len(waves.spindles_per_min) + 1) * width_min
    axes.stairs(np.nan_to_num(waves.spindles_per_min), edges_min, fill=True, color=_SPINDLE_COLOUR)
    axes.set_ylim(0, max(1, axes.get_ylim()[1]))
    _title(axes, "Spindles per minute of N2 and N3")


def draw_slow_wave_activity(axes: Axes, waves: Waves) -> None:
    activity = waves.activity_uv2
    axes.stairs(np.nan_to_num(activity), np.arange(len(activity) + 1) * _EPOCH_MIN, fill=True, color=_SLOW_WAVE_COLOUR)
    if np.isfinite(activity).any():  # One movement must not flatten the night.
        axes.set_ylim(0, 1.15 * np.nanpercentile(activity, 98) + 1e-9)
    _title(axes, "Slow-wave activity (µV², 0.5–4 Hz)")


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
    _title(axes, "Average EEG around cues (µV)")


def _draw_event(axes: Axes, waves: Waves, kind: str, name: str, colour: str, reach_s: float) -> None:
    if (average := waves.averages[kind]).count:
        _draw_average(axes, waves.times_s, average, color=colour)
    else:
        axes.text(0.5, 0.5, "none found", ha="center", transform=axes.transAxes, fontsize=9)
        axes.set_yticks([])
    axes.set_xlim(-reach_s, reach_s)
    axes.set_xlabel("seconds from the trough", fontsize=9)
    _title(axes, f"Average {name} (µV)")


def _draw_average(axes: Axes, times_s: np.ndarray, average: Average, **style: Any) -> None:
    mean, error = average.mean_uv, average.standard_error_uv
    axes.fill_between(times_s, mean - error, mean + error, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(times_s, mean, linewidth=1.2, **style)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10, fontweight="bold")
