"""A recording on disk as a source of Chunks."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.recordings import Signal, open_recording
from streamsleep.formats.recordings.behaviour import Behaviour, behaviours
from streamsleep.stream.channels import eeg_channels, listed, sensor_kind
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import MOST_CHANNELS, Layout, choose_layout, gains_of
from streamsleep.stream.montage import Montage, choose_montage, rows_of
from streamsleep.stream.units import MICROVOLTS_PER, parse_unit

log = logging.getLogger(__name__)

_SLOWEST_EEG_HZ = 16
_MOST_JUDGED = 24
_MOST_ROUNDS = 4
_NOT_VOLTAGES = {"ohm", "kohm", "ohms", "%", "g", "degc", "°c", "bpm", "s", "ms", "boolean"}


class RecordingSource:
    """Picks channels from a file, and gives them all at the rate and in the unit of the one that is scored.

    `unit` overrides what the file says. `rate_hz` is for a file that does not give its own. `keep_unscored` keeps the
    channels that no derivation uses too, as `layout` lists them.
    """

    def __init__(
        self,
        path: Path | str,
        *,
        channels: Sequence[str] = (),
        fallbacks: Sequence[str] = (),
        unit: str | None = None,
        rate_hz: float | None = None,
        keep_unscored: bool = False,
    ) -> None:
        self.path = Path(path)
        if rate_hz is not None and not 0 < rate_hz < math.inf:
            raise StreamsleepError(f"{rate_hz:g} Hz is no sampling rate. Give --rate in samples a second.")
        self._recording = open_recording(self.path, rate_hz=rate_hz)
        self.montage, self.layout = self._choose(channels, fallbacks, keep_unscored)
        self._signals = [self._recording.signals[row] for row in self.montage.rows]
        self._lead = self.montage.derivations[0][0].index
        self._refuse_unreadable_signals()
        self.channel_names = list(self.montage.channels)
        self.rate_hz = self._signals[self._lead].rate_hz
        self.prefiltering = self._signals[self._lead].prefiltering
        self.unit, self._gains = self._common_unit(unit)
        # A file may give only the time of day, which is enough to place a hypnogram.
        self.clock_start = self._recording.start
        self.start = self.clock_start if isinstance(self.clock_start, datetime) else None
        self.duration_s, self.cropped_s = self._recording.duration_s, self._recording.cropped_s
        if rate_hz is not None and not math.isclose(rate_hz, self.rate_hz, rel_tol=0.01):
            log.warning("%s states its own rate, %g Hz; --rate is not used", self.path, self.rate_hz)
        if keep_unscored and self.layout.left_out:
            kept = f"only channels at {self.rate_hz:g} Hz are kept, and at most {MOST_CHANNELS}"
            log.warning("%s: %s, so these are left out: %s", self.path, kept, listed(self.layout.left_out))
        if not channels and len(self._recording.signals) > 1:
            log.info("scoring channel %s; choose another with --channel", self.montage.describe())

    def chunks(self) -> Iterator[Chunk]:
        """The preferred derivation, with a row for each of `channel_names`."""
        picks = self.montage.derivations[0]
        for index, rows in self._read(rows_of(picks)):
            derived = [rows[p.index] if p.reference is None else rows[p.index] - rows[p.reference] for p in picks]
            yield Chunk(_stacked(derived), self.rate_hz, index, self.unit)

    def electrode_chunks(self) -> Iterator[Chunk]:
        """A row for each of the montage's electrodes, with nothing subtracted."""
        for index, rows in self._read(range(len(self._signals))):
            yield Chunk(_stacked(list(rows.values())), self.rate_hz, index, self.unit)

    def layout_chunks(self, eeg_gain: float = 1.0) -> Iterator[Chunk]:
        """A row for each channel of the `layout`. Those in the unit of the EEG are multiplied by `eeg_gain`."""
        others, electrodes = self.layout.others, self.montage.electrodes
        names = [*electrodes, *(other.name for other in others)]
        gains = [eeg_gain] * len(electrodes) + gains_of(others, eeg_gain).ravel().tolist()
        order = [names.index(name) for name in self.layout.names]
        for index, rows in self._read(range(len(names))):
            with np.errstate(over="ignore"):
                samples = _stacked([rows[row] * gains[row] for row in order])
            yield Chunk(samples, self.rate_hz, index, self.unit)

    def _read(self, rows: Sequence[int]) -> Iterator[tuple[int, dict[int, NDArray[np.float64]]]]:
        """Each block's place in the night, and the samples of these `rows`: the electrodes, and then the others."""
        end, places = 0, [*self.montage.rows, *(other.row for other in self.layout.others)]
        with self._explaining():
            for block in self._recording.blocks([places[row] for row in rows]):
                index = max(end, round(block.onset_s * self.rate_hz))
                count = len(block.signals[rows.index(self._lead)])
                end = index + count
                gains = (self._gains[row] if row < len(self._gains) else 1 for row in rows)
                scaled = (
                    samples * gain if gain != 1 else samples for samples, gain in zip(block.signals, gains, strict=True)
                )
                yield index, {row: _to_length(samples, count) for row, samples in zip(rows, scaled, strict=True)}

    def _choose(self, channels: Sequence[str], fallbacks: Sequence[str], keep_unscored: bool) -> tuple[Montage, Layout]:
        signals = self._recording.signals
        streams = {signal.stream: signal.label for signal in reversed(signals)}
        if len(streams) > 1 and not channels:
            choices = "; ".join(f"{label} in {stream}" for stream, label in reversed(streams.items()))
            raise StreamsleepError(f"{self.path} has several EEG streams. Name a channel with --channel: {choices}.")
        kinds = [_kind(signal) for signal in signals]
        if len(streams) == 1 and (not channels or keep_unscored):
            kinds = self._without_bookkeeping(kinds, must_choose=not channels)
        labels = [signal.label for signal in signals]
        groups = [(signal.stream, signal.rate_hz, bool(signal.fault)) for signal in signals]
        try:
            montage = choose_montage(
                labels, channels, fallbacks, kinds=kinds, groups=groups, keep_unscored=keep_unscored
            )
        except StreamsleepError as error:
            raise StreamsleepError(f"{self.path}: {error}") from error
        ours = groups[montage.rows[montage.derivations[0][0].index]]
        unusable = [row for row, group in enumerate(groups) if group != ours or not keep_unscored]
        kinds = [sensor_kind("", signal.kind) or kind for signal, kind in zip(signals, kinds, strict=True)]
        return montage, choose_layout(labels, montage, kinds, [signal.unit for signal in signals], unusable=unusable)

    def _without_bookkeeping(self, kinds: list[str | None], *, must_choose: bool) -> list[str | None]:
        """Rules out the channels that could be EEG by their names, but hold a counter, a clock or a constant."""
        signals = self._recording.signals
        labels = [signal.label for signal in signals]
        if len(labels) == 1 and not labels[0].isdecimal() and eeg_channels(labels, kinds):
            return kinds
        found: dict[int, Behaviour] = {}
        # Once the likeliest are ruled out, channels with other names become the likeliest.
        for _ in range(_MOST_ROUNDS):
            ruled_out = [
                "aux" if found.get(at, Behaviour.SIGNAL) is not Behaviour.SIGNAL else k for at, k in enumerate(kinds)
            ]
            candidates = eeg_channels(labels, ruled_out)[:_MOST_JUDGED] if found or len(labels) > 1 else [0]
            if not (unjudged := [at for at in candidates if at not in found and not signals[at].fault]):
                break
            with self._explaining():
                found |= behaviours(self._recording, unjudged)
        if candidates or not found:
            return ruled_out
        # An electrode that is flat all night is scored as such, where there is no better one.
        if any(found[at] is Behaviour.STILL and (len(signals) == 1 or not labels[at].isdecimal()) for at in found):
            return ["aux" if found.get(at) is Behaviour.COUNTER else kind for at, kind in enumerate(kinds)]
        if must_choose:
            raise StreamsleepError(
                f"{self.path} holds counters, clocks or constants, and no EEG. Check the file, or give --channel."
            )
        return ruled_out

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise StreamsleepError(f"cannot read {self.path}: {cause}. Check the file and its disk.") from error

    def _refuse_unreadable_signals(self) -> None:
        for signal in (self._signals[self._lead], *self._signals):
            if signal.fault:
                raise StreamsleepError(
                    f'{self.path}: channel "{signal.label}" {signal.fault}. '
                    "Name another with --channel, or export the file again."
                )
        if len({signal.stream for signal in self._signals}) > 1:
            raise StreamsleepError(f"{self.path}: those channels are in different streams. Name channels of one.")

    def _common_unit(self, given: str | None) -> tuple[str | None, list[float]]:
        """The unit of the Chunks, and the factor that brings each signal to it."""
        stated = [parse_unit(signal.unit) for signal in self._signals]
        first = stated[self._lead]
        gains = [MICROVOLTS_PER[unit] / MICROVOLTS_PER[first] if unit and first else 1.0 for unit in stated]
        if given is None:
            return first, gains
        unit = parse_unit(given)
        if unit is None:
            raise StreamsleepError(f'"{given}" is no unit of voltage. Give --unit V, mV, uV or nV.')
        if first not in (None, unit):
            log.warning("%s says %s; reading it as %s, as --unit asks", self.path, first, unit)
        return unit, gains


def _stacked(rows: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    return np.ascontiguousarray(rows[0][np.newaxis]) if len(rows) == 1 else np.stack(rows)


def _kind(signal: Signal) -> str | None:
    """An electrode's impedance is named after the electrode, so its unit and rate must rule it out."""
    if signal.unit.casefold() in _NOT_VOLTAGES or signal.rate_hz < _SLOWEST_EEG_HZ:
        return "aux"
    return signal.kind or None


def _to_length(samples: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """Interpolate a slower signal; average a faster one, which keeps most of it from aliasing."""
    if len(samples) == count:
        return samples
    step = len(samples) / count
    if step < 1:
        return np.interp(np.arange(count) * step, np.arange(len(samples)), samples)
    edges = np.clip((np.arange(count + 1) - 0.5) * step + 0.5, 0, len(samples))
    area = np.interp(edges, np.arange(len(samples) + 1), np.append(0.0, np.cumsum(samples)))
    return np.diff(area) / np.diff(edges)
