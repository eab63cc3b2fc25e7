"""Closes positioned samples into filtered 30 s epochs."""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from streamsleep.dsp import quality
from streamsleep.dsp.high_pass import coefficients, high_pass
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ, polyphase_taps, resample
from streamsleep.errors import StreamsleepError
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.units import MICROVOLTS_PER, UnitGuess

EPOCH_SAMPLES = EPOCH_S * OUTPUT_RATE_HZ
LOWEST_RATE_HZ = 64
HIGHEST_RATE_HZ = 2000
THINNING = 5
LONGEST_GAP_S = 7 * 86_400

_LONGEST_BRIDGE_S = 0.5
_ROUNDING_SAMPLES = 2  # How far short of an epoch's end a stream of whole epochs may stop, at a fractional rate.


@dataclass(frozen=True, slots=True)
class Epoch:
    """`samples` [channels, 3000] are filtered µV at 100 Hz.

    `raw` [channels, n] is the input in µV, NaN where it was missing and infinite where it was not finite; None if
    nothing came. `gap_s` is how much of the input was unusable.
    """

    index: int
    samples: np.ndarray
    quality: str = quality.OK
    raw: np.ndarray | None = None
    gap_s: float = 0.0


def check_rate(rate_hz: float, *, thinned: bool = False) -> None:
    thinned_hz = OUTPUT_RATE_HZ / THINNING
    if thinned and rate_hz != thinned_hz:
        raise StreamsleepError(f"--thinned is for 20 Hz recordings, and this one is at {rate_hz:g} Hz. Leave it out.")
    if not thinned and not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        remedy = (
            "Use --thinned and a thinned model" if rate_hz == thinned_hz else "Record or resample within that range"
        )
        raise StreamsleepError(
            f"a sampling rate of {rate_hz:g} Hz is outside {LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ} Hz. {remedy}."
        )


@njit(cache=True, nogil=True)
def _place(samples: np.ndarray, start: int, count: int, scale: float, buffer: np.ndarray, offset: int) -> None:
    for channel in range(len(buffer)):
        source, target = samples[channel, start : start + count], buffer[channel, offset : offset + count]
        for i in range(count):
            # In the buffer NaN means that nothing came.
            target[i] = source[i] * scale if source[i] == source[i] else np.inf


@njit(cache=True, nogil=True)
def _filter(
    raw: np.ndarray,
    rate_hz: float,
    gain: float,
    pole: float,
    table: np.ndarray,
    first: float,
    state: np.ndarray,
    history: np.ndarray,
    samples: np.ndarray,
) -> tuple[int, int]:
    """Fill `samples` from position `first` of `raw` on. Returns the first channel's verdict and unusable samples."""
    count, past = raw.shape[1], history.shape[1]
    signal, usable = np.empty(past + count, np.float32), np.empty(count, np.bool_)
    stuck_run, longest_bridge = max(16, int(quality.STUCK_S * rate_hz)), int(_LONGEST_BRIDGE_S * rate_hz)
    missing = not_finite = stuck = 0
    for channel in range(len(raw) - 1, -1, -1):  # Backwards, to end on the first: the EEG.
        row = raw[channel]
        missing, not_finite, stuck = quality.mark_usable(row, stuck_run, state[channel, 2], usable)
        state[channel, 2] = row[-1] if not usable[-1] and math.isfinite(row[-1]) else np.nan
        for i in range(past):
            signal[i] = history[channel, i]
        high_pass(row, usable, gain, pole, longest_bridge, state[channel], signal[past:])
        for i in range(past):
            history[channel, i] = signal[count + i]
        if past:
            resample(signal, table, past + first, rate_hz / OUTPUT_RATE_HZ, samples[channel])
        else:  # A thinned recording has no resampler: each sample is held.
            for i in range(samples.shape[1]):
                samples[channel, i] = signal[i // THINNING]
    return quality.judge(raw[0], samples[0], missing, not_finite, stuck), missing + not_finite + stuck


class Epocher:
    """Collects an epoch's input and filters it in one go as it closes.

    So chunking cannot matter, a chunk costs one copy, and a late chunk still finds its place in the open epoch.
    """

    def __init__(self, rate_hz: float, *, channels: int = 1, high_pass_hz: float = 0.4, thinned: bool = False) -> None:
        check_rate(rate_hz, thinned=thinned)
        self.rate_hz = float(rate_hz)
        self.channels = channels
        self.position = 0  # Just after the newest sample.
        self.epoch = 0  # The open one.
        self.late_samples = 0
        self._table = np.empty((0, 0), np.float32) if thinned else polyphase_taps(self.rate_hz)
        self._gain, self._pole = coefficients(high_pass_hz, rate_hz)
        self._guess: UnitGuess | None = None
        self._history = np.zeros((channels, self._table.shape[1]), np.float32)
        # Per channel: the high-pass's last input and output, and the value at which the input is stuck.
        self._state = np.tile([np.nan, 0.0, np.nan], (channels, 1))
        self._buffer: np.ndarray | None = None
        self.open_start, self._end = 0, self.first_sample(1)

    def first_sample(self, epoch: int) -> int:
        return math.ceil(epoch * EPOCH_S * self.rate_hz - 1e-6)

    def begin_at(self, epoch: int) -> None:
        """Before the first push: the earlier epochs were closed elsewhere."""
        self.epoch, self._end = epoch, self.first_sample(epoch + 1)
        self.position = self.open_start = self.first_sample(epoch)

    def push(self, chunk: Chunk) -> list[Epoch]:
        """Take samples and return the epochs that they close. Those of closed epochs are counted and dropped."""
        samples, index = chunk.samples, chunk.index
        channels, count = samples.shape
        if channels != self.channels:
            raise StreamsleepError(
                f"the model takes {self.channels} channel(s) and got {channels}. Give --channel once for each."
            )
        if samples.dtype != np.float32 and samples.dtype != np.float64:
            samples = samples.astype(np.float64)
        if chunk.unit is None and self._guess is None:
            self._guess = UnitGuess()
        scale = 1.0 if chunk.unit is None else MICROVOLTS_PER[chunk.unit]
        closed = self.skip_to(index) if index > self.position else []
        taken = min(count, max(0, self.open_start - index))
        self.late_samples += taken
        while taken < count:
            if self._buffer is None:
                self._buffer = np.full((channels, self._end - self.open_start), np.nan, np.float32)
            fitting = min(count - taken, self._end - index - taken)
            _place(samples, taken, fitting, scale, self._buffer, index + taken - self.open_start)
            taken += fitting
            self.position = max(self.position, index + taken)
            if self.position == self._end:
                closed.append(self._close())
        return closed

    def skip_to(self, position: int) -> list[Epoch]:
        """Give up on samples before `position`, and return the epochs that this closes."""
        if position - self.position > LONGEST_GAP_S * self.rate_hz:
            days = (position - self.position) / self.rate_hz / 86_400
            raise StreamsleepError(f"the samples jump ahead by {days:.0f} days, and the limit is 7. Check their clock.")
        closed = []
        while position >= self._end:
            closed.append(self._close())
        self.position = max(self.position, position)
        return closed

    def finish(self) -> list[Epoch]:
        """The last epoch, if it is whole. A part of one is not scored."""
        return self.skip_to(self._end) if self._end - self.position <= _ROUNDING_SAMPLES else []

    def partial(self) -> Epoch | None:
        """The open epoch as far as it has come, with fewer samples than a closed one. Changes nothing."""
        filled = self.position - self.open_start
        outputs = int((filled - 1) / self.rate_hz * OUTPUT_RATE_HZ)
        if self._buffer is None or outputs < 1:
            return None
        return self._filter(self._buffer[:, :filled].copy(), outputs, self._state.copy(), self._history.copy())

    def open_input(self) -> Chunk | None:
        """The open epoch's input as `Epoch.raw` will hold it, if that is known yet."""
        if self._buffer is None or (self._guess is not None and self._guess.unit != "uV"):
            return None
        return Chunk(self._buffer[:, : self.position - self.open_start], self.rate_hz, self.open_start)

    def _close(self) -> Epoch:
        if self._buffer is None:
            silence = np.broadcast_to(np.float32(0), (self.channels, EPOCH_SAMPLES))
            epoch = Epoch(self.epoch, silence, quality.MISSING, gap_s=EPOCH_S)
        else:
            if self._guess is not None:
                self._guess.update(self._buffer[0], self.rate_hz)
            epoch = self._filter(self._buffer, EPOCH_SAMPLES, self._state, self._history)
        if epoch.quality == quality.RAILED or self._buffer is None:
            self._state[:, :2] = np.nan, 0.0
            self._history[:] = 0
        self.epoch += 1
        self._buffer, self.open_start, self._end = None, self._end, self.first_sample(self.epoch + 1)
        return epoch

    def _filter(self, raw: np.ndarray, outputs: int, state: np.ndarray, history: np.ndarray) -> Epoch:
        if self._guess is not None and self._guess.unit is not None:
            with np.errstate(over="ignore"):
                raw *= MICROVOLTS_PER[self._guess.unit]
        samples = np.empty((self.channels, outputs), np.float32)
        first = self.epoch * EPOCH_S * self.rate_hz - self.open_start
        verdict, unusable = _filter(
            raw, self.rate_hz, self._gain, self._pole, self._table, first, state, history, samples
        )
        return Epoch(self.epoch, samples, quality.VERDICTS[verdict], raw, unusable / self.rate_hz)
