"""Keeps the last seconds of EEG and the night's spectrogram, for a page to ask for. It sends nothing by itself."""

import math

import numpy as np

from streamsleep.messages.events import DeviceGone, Event, Labels, NightInfo, Samples, SessionStarted, Sink, Tick
from streamsleep.phone import waveform
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk

MOST_DEVICES = 8  # Of a crowd, those that were last looked at.
TRACE_S = 10


class EegBuffer:
    """One night's EEG. `spectra` has a column for each epoch that has ended."""

    def __init__(self, night: NightInfo) -> None:
        self.night, self.channel, self.unit_known = night, "", False
        self.spectra: dict[int, bytes] = {}
        self.missed_epochs = 0  # Before a restart, or while it was one of a crowd. The store may have them.
        self._epoch = self._end = 0
        self._current, self._previous = self._blank(0), self._blank(-1)
        self._unmeasured: list[tuple[int, np.ndarray]] = []

    @property
    def end_s(self) -> float:
        return self._end / self.night.rate_hz

    def push(self, chunk: Chunk) -> None:
        if not self._end:
            self.missed_epochs = int(chunk.index / self.night.rate_hz / EPOCH_S)
        position = max(chunk.index, self._first_of(self._epoch))
        while position < chunk.end:
            if position >= self._first_of(self._epoch + 1):
                self._turn_to(max(self._epoch + 1, int(position / self.night.rate_hz / EPOCH_S)))
            first = self._first_of(self._epoch)
            end = min(chunk.end, first + len(self._current))
            self._current[position - first : end - first] = chunk.samples[0, position - chunk.index : end - chunk.index]
            position, self._end = end, max(self._end, end)

    def measure(self) -> None:
        for epoch, samples in self._unmeasured:
            self.spectra[epoch] = waveform.spectrum(samples, self.night.rate_hz)
        self._unmeasured.clear()

    def finish(self) -> None:
        """Measure the epoch that is still open too."""
        self._turn_to(self._epoch + 1)
        self.measure()

    def trace(self) -> np.ndarray:
        """The last TRACE_S, filtered."""
        recent = np.concatenate([self._previous, self._current[: self._end - self._first_of(self._epoch)]])
        settled = recent[-round(2 * TRACE_S * self.night.rate_hz) :]
        return waveform.trace(settled, self.night.rate_hz)[-TRACE_S * waveform.TRACE_RATE_HZ :]

    def _turn_to(self, epoch: int) -> None:
        if self._end:
            self._unmeasured.append((self._epoch, self._current))
        self._previous = self._current if epoch == self._epoch + 1 else self._blank(epoch - 1)
        self._epoch, self._current = epoch, self._blank(epoch)

    def _first_of(self, epoch: int) -> int:
        return math.ceil(epoch * EPOCH_S * self.night.rate_hz - 1e-6)

    def _blank(self, epoch: int) -> np.ndarray:
        return np.full(self._first_of(epoch + 1) - self._first_of(epoch), np.nan, np.float32)


class EegSink(Sink):
    """Keeps a buffer for each of the devices that were last looked at."""

    def __init__(self) -> None:
        self._nights: dict[str, NightInfo] = {}
        self._buffers: dict[str, EegBuffer] = {}  # The last looked at comes last.

    def wants_samples(self, device: str) -> bool:
        return device in self._buffers or len(self._buffers) < MOST_DEVICES

    def handle(self, event: Event) -> None:
        match event:
            case Samples(night) if self.wants_samples(night.device):
                buffer = self._buffers.get(night.device)
                if buffer is None or buffer.night.key != night.key:
                    buffer = self._buffers[night.device] = EegBuffer(night)
                buffer.channel, buffer.unit_known = event.channel, event.unit_known
                buffer.push(event.chunk)
            case SessionStarted(night):
                self._nights[night.device] = night
            case Labels() | Tick():  # Not as the epoch closes, when its label is still on the way.
                for buffer in self._buffers.values():
                    buffer.measure()
            case DeviceGone(device):
                self._nights.pop(device, None)
                self._buffers.pop(device, None)

    def look_at(self, device: str) -> EegBuffer | None:
        if device in self._buffers:
            self._buffers[device] = self._buffers.pop(device)
        elif device in self._nights:
            if len(self._buffers) >= MOST_DEVICES:
                del self._buffers[next(iter(self._buffers))]
            self._buffers[device] = EegBuffer(self._nights[device])
        return self._buffers.get(device)
