"""A recording on disk as a source of Chunks."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.recordings import Signal, open_recording
from streamsleep.stream.channels import ChannelPick, pick_channels
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.units import MICROVOLTS_PER, parse_unit

log = logging.getLogger(__name__)

_SLOWEST_EEG_HZ = 16
_NOT_VOLTAGES = {"ohm", "kohm", "ohms", "%", "g", "degc", "°c", "bpm", "s", "ms", "boolean"}


class RecordingSource:
    """Picks channels from a file, and gives them all at the rate and in the unit of the first.

    `unit` overrides what the file says. `rate_hz` is for text that does not give its own.
    """

    def __init__(
        self, path: Path | str, *, channels: Sequence[str] = (), unit: str | None = None, rate_hz: float | None = None
    ) -> None:
        self.path = Path(path)
        if rate_hz is not None and not 0 < rate_hz < math.inf:
            raise StreamsleepError(f"{rate_hz:g} Hz is no sampling rate. Give --rate in samples a second.")
        self._recording = open_recording(self.path, rate_hz=rate_hz)
        self._signals = self._recording.signals
        self._picks = self._pick(channels)
        used = (index for pick in self._picks for index in (pick.index, pick.reference) if index is not None)
        self._indices = list(dict.fromkeys(used))
        self._refuse_unreadable_signals()
        self.channel_names = [pick.name for pick in self._picks]
        self.rate_hz = self._signals[self._indices[0]].rate_hz
        self.unit, self._gains = self._common_unit(unit)
        self.start = self._recording.start
        self.duration_s = self._recording.duration_s
        if rate_hz is not None and not math.isclose(rate_hz, self.rate_hz, rel_tol=0.01):
            log.warning("%s states its own rate, %g Hz; --rate is not used", self.path, self.rate_hz)

    def chunks(self) -> Iterator[Chunk]:
        end = 0
        try:
            for block in self._recording.blocks(self._indices):
                count = len(block.signals[0])
                rows = {
                    index: _to_length(samples if gain == 1 else samples * gain, count)
                    for index, gain, samples in zip(self._indices, self._gains, block.signals, strict=True)
                }
                picked = [
                    rows[pick.index] if pick.reference is None else rows[pick.index] - rows[pick.reference]
                    for pick in self._picks
                ]
                samples = picked[0][np.newaxis] if len(picked) == 1 else np.stack(picked)
                chunk = Chunk(samples, self.rate_hz, max(end, round(block.onset_s * self.rate_hz)), self.unit)
                end = chunk.end
                yield chunk
        except OSError as error:
            raise StreamsleepError(
                f"cannot read {self.path}: {error.strerror}. Check the file and its disk."
            ) from error

    def _pick(self, channels: Sequence[str]) -> list[ChannelPick]:
        labels = [signal.label for signal in self._signals]
        streams = {signal.stream: signal.label for signal in reversed(self._signals)}
        if len(streams) > 1 and not channels:
            choices = "; ".join(f"{label} in {stream}" for stream, label in reversed(streams.items()))
            raise StreamsleepError(f"{self.path} has several EEG streams. Name a channel with --channel: {choices}.")
        try:
            return pick_channels(labels, channels, kinds=[_kind(signal) for signal in self._signals])
        except StreamsleepError as error:
            raise StreamsleepError(f"{self.path}: {error}") from error

    def _refuse_unreadable_signals(self) -> None:
        for signal in (self._signals[index] for index in self._indices):
            if signal.fault:
                raise StreamsleepError(
                    f'{self.path}: channel "{signal.label}" {signal.fault}. '
                    "Name another with --channel, or export the file again."
                )
        if len({self._signals[index].stream for index in self._indices}) > 1:
            raise StreamsleepError(f"{self.path}: those channels are in different streams. Name channels of one.")

    def _common_unit(self, given: str | None) -> tuple[str | None, list[float]]:
        """The unit of the Chunks, and the factor that brings each signal to it."""
        stated = [parse_unit(self._signals[index].unit) for index in self._indices]
        first = stated[0]
        gains = [MICROVOLTS_PER[unit] / MICROVOLTS_PER[first] if unit and first else 1.0 for unit in stated]
        if given is None:
            return first, gains
        unit = parse_unit(given)
        if unit is None:
            raise StreamsleepError(f'"{given}" is no unit of voltage. Give --unit V, mV, uV or nV.')
        if first not in (None, unit):
            log.warning("%s says %s; reading it as %s, as --unit asks", self.path, first, unit)
        return unit, gains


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
