"""Keeps the last seconds of EEG and the night's spectrogram, for a page to ask for. It sends nothing by itself."""

import math

import numpy as np

from streamsleep.messages.news import NightInfo, Signal, Sink, Status
from streamsleep.phone import waveform
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk

MOST_DEVICES = 8  # Of a crowd, those that were last looked at.
TRACE_S = 10


class Screen:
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


class Scope(Sink):
    def __init__(self) -> None:
        self._nights: dict[str, NightInfo] = {}
        self._screens: dict[str, Screen] = {}  # The last looked at comes last.

    def status(self, status: Status) -> None:
        if status.night is not None:
            self._nights[status.device] = status.night

    def wants_samples(self, device: str) -> bool:
        return device in self._screens or len(self._screens) < MOST_DEVICES

    def samples(self, signal: Signal) -> None:
        night = signal.night
        screen = self._screens.get(night.device)
        if screen is None or screen.night is not night:
            screen = self._screens[night.device] = Screen(night)
        screen.channel, screen.unit_known = signal.channel, signal.unit_known
        screen.push(signal.chunk)

    def tick(self) -> None:
        # Not as the epoch closes, when a label is on its way.
        for screen in self._screens.values():
            screen.measure()

    def forget(self, device: str) -> None:
        self._nights.pop(device, None)
        self._screens.pop(device, None)

    def look_at(self, device: str) -> Screen | None:
        if device in self._screens:
            self._screens[device] = self._screens.pop(device)
        elif device in self._nights:
            if len(self._screens) >= MOST_DEVICES:
                del self._screens[next(iter(self._screens))]
            self._screens[device] = Screen(self._nights[device])
        return self._screens.get(device)
