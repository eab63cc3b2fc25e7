"""Closes positioned samples into filtered 30 s epochs."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from streamsleep.dsp.derivations import Electrodes
from streamsleep.dsp.epoch import EPOCH_SAMPLES, Epoch
from streamsleep.dsp.filter_bank import THINNING, FilterBank
from streamsleep.dsp.judge import Judge, judge_waiting
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.errors import StreamsleepError
from streamsleep.kernels import kernel
from streamsleep.stages import EPOCH_S
from streamsleep.stream.channels import derive
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Derivation, Montage, rows_of
from streamsleep.stream.units import MICROVOLTS_PER, UnitGuess

LOWEST_RATE_HZ = 64
HIGHEST_RATE_HZ = 2000
LONGEST_GAP_S = 7 * 86_400

# Enough to spread the cost of judging and scoring, in bounded memory: twice as many if they are small.
_EPOCHS_AT_ONCE, _SMALL_EPOCH_SAMPLES = 64, 256 * EPOCH_S
_ROUNDING_SAMPLES = 2  # How far short of an epoch's end a stream of whole epochs may stop, at a fractional rate.
_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64))
_IN_EVERY_SNAPSHOT = ("filters", "history", "choice", "doubted")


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


@kernel(nogil=False)  # It is over sooner than another thread could make use of the GIL.
def _place(samples: np.ndarray, start: int, count: int, scale: float, buffer: np.ndarray, offset: int) -> None:
    for channel in range(len(buffer)):
        source, target = samples[channel, start : start + count], buffer[channel, offset : offset + count]
        for i in range(count):
            # In the buffer NaN means that nothing came.
            target[i] = source[i] * scale if source[i] == source[i] else np.inf


def _wrong_channels(taken: int, given: int) -> str:
    return f"the model takes {taken} channel(s) and got {given}. Give --channel once for each."


class Epocher:
    """Collects an epoch's input and filters it in one go as it closes.

    So chunking cannot matter, a chunk costs one copy, and a late chunk still finds its place in the open epoch.
    """

    def __init__(
        self,
        rate_hz: float,
        *,
        channels: int = 1,
        high_pass_hz: float = 0.4,
        thinned: bool = False,
        montage: Montage | None = None,
    ) -> None:
        """`channels` is how many the model takes. Without a `montage`, chunks have just those."""
        check_rate(rate_hz, thinned=thinned)
        self.montage = montage = montage or Montage.plain([""] * channels)
        if len(montage.channels) != channels:
            raise StreamsleepError(_wrong_channels(channels, len(montage.channels)))
        self.rate_hz = float(rate_hz)
        self.channels = len(montage.electrodes)
        self.judge = Judge(montage, self.rate_hz, thinned=thinned)
        self.position = 0  # Just after the newest sample.
        self.epoch = 0  # The open one.
        self.late_samples = 0
        self._filters = FilterBank(self.rate_hz, self.channels, high_pass_hz, thinned=thinned)
        self._rows = rows_of(pick for derivation in montage.derivations for pick in derivation)
        self._guess: UnitGuess | None = None
        self._buffer: np.ndarray | None = None
        self.open_start, self.open_end = 0, self.first_sample(1)

    @property
    def derivation(self) -> Derivation:
        """The one that is being scored."""
        return self.montage.derivations[self.judge.choice.current]

    @property
    def guessed_gain(self) -> float:
        """µV for each unit of a stream that names none."""
        return MICROVOLTS_PER[(self._guess and self._guess.unit) or "uV"]

    def first_sample(self, epoch: int) -> int:
        return math.ceil(epoch * EPOCH_S * self.rate_hz - 1e-6)

    def begin_at(self, epoch: int) -> None:
        """Before the first push: the earlier epochs were closed elsewhere."""
        self.epoch, self.open_end = epoch, self.first_sample(epoch + 1)
        self.position = self.open_start = self.first_sample(epoch)

    def push(self, chunk: Chunk) -> list[Epoch]:
        """Take samples and return the epochs that they close."""
        self.take(chunk)
        return self._judged()

    def take(self, chunk: Chunk) -> None:
        """The epochs that the samples close wait with the `judge`. Those of closed epochs are counted and dropped."""
        samples, index = chunk.samples, chunk.index
        channels, count = samples.shape
        if channels != self.channels:
            raise StreamsleepError(_wrong_channels(self.channels, channels))
        if not samples.flags.carray or samples.dtype not in _KERNEL_TYPES:
            # For any other kind of array Numba would compile a new kernel, in the middle of the night.
            samples = np.array(samples, np.float32 if samples.dtype == np.float32 else np.float64, order="C")
        if chunk.unit is None and self._guess is None:
            self._guess, self.judge.unit_known = UnitGuess(), False
        scale = 1.0 if chunk.unit is None else MICROVOLTS_PER[chunk.unit]
        if index == self.position and index + count < self.open_end and self._buffer is not None:  # Nearly always.
            _place(samples, 0, count, scale, self._buffer, index - self.open_start)
            self.position += count
            return
        if index > self.position:
            self._close_until(index)
        taken = min(count, max(0, self.open_start - index))
        self.late_samples += taken
        while taken < count:
            fitting = min(count - taken, self.open_end - index - taken)
            if self._buffer is None:
                self._buffer = np.empty((channels, self.open_end - self.open_start), np.float32)
                if fitting < self.open_end - self.open_start:
                    self._buffer.fill(np.nan)
            _place(samples, taken, fitting, scale, self._buffer, index + taken - self.open_start)
            taken += fitting
            self.position = max(self.position, index + taken)
            if self.position == self.open_end:
                self._close()

    def batches(self, chunks: Iterable[Chunk], *, finish: bool = False) -> Iterator[list[Epoch]]:
        """`push` chunks of any size, and yield their epochs in lists that are never empty and suit one call of a model.

        `finish` says that no more samples will come.
        """
        epochs: list[Epoch] = []
        at_once = _EPOCHS_AT_ONCE * (2 if self.channels * self.first_sample(1) <= _SMALL_EPOCH_SAMPLES else 1)
        step = self.first_sample(at_once)
        for chunk in chunks:
            for start in range(0, chunk.samples.shape[1], step):
                piece = Chunk(chunk.samples[:, start : start + step], chunk.rate_hz, chunk.index + start, chunk.unit)
                epochs += self.push(piece)
                if len(epochs) >= at_once:
                    yield epochs
                    epochs = []
        if finish:
            epochs += self.finish()
        if epochs:
            yield epochs

    def skip_to(self, position: int) -> list[Epoch]:
        """Give up on samples before `position`, and return the epochs that this closes."""
        self._close_until(position)
        return self._judged()

    def finish(self) -> list[Epoch]:
        """The last epoch, if it is whole. A part of one is not scored."""
        return self.skip_to(self.open_end) if self.open_end - self.position <= _ROUNDING_SAMPLES else []

    def partial(self) -> Epoch | None:
        """The open epoch as far as it has come, with fewer samples than a closed one. Changes nothing."""
        filled = self.position - self.open_start
        outputs = int((filled - 1) / self.rate_hz * OUTPUT_RATE_HZ)
        if self._buffer is None or outputs < 1:
            return None
        raw = self._in_microvolts(self._buffer[:, :filled].copy())
        electrodes = self._filter(raw, rows_of(self.derivation), outputs, advance=False)
        return self.judge.partial(self.epoch, electrodes)

    def scored_signal(self, chunk: Chunk) -> Chunk:
        """The EEG of the derivation that is being scored, unfiltered, in µV as far as the unit is known yet."""
        gain = MICROVOLTS_PER[chunk.unit] if chunk.unit else self.guessed_gain
        return Chunk(derive(chunk.samples, self.derivation[:1]) * gain, chunk.rate_hz, chunk.index)

    def open_input(self) -> Chunk | None:
        """The open epoch's input as `Epoch.raw` will hold it, if that is known yet."""
        if self._buffer is None or (self._guess is not None and self._guess.unit != "uV"):
            return None
        return Chunk(self._buffer[:, : self.position - self.open_start], self.rate_hz, self.open_start)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that later epochs depend on. `open_input` may be left out, and the open epoch then has a gap."""
        arrays = {
            "filters": self._filters.state,
            "history": self._filters.history,
            "repeats": self._filters.repeats.state,
        }
        arrays |= {"doubted": self.judge.derivations.doubted, "choice": self.judge.choice.snapshot()}
        if self._guess is not None:
            arrays["unit"] = self._guess.snapshot()
        if self._buffer is not None:
            arrays["open_input"] = self._buffer[:, : self.position - self.open_start]
        return arrays

    def can_restore(self, snapshot: Mapping[str, np.ndarray]) -> bool:
        """Whether it was taken at this rate and with this montage, by this release or an earlier one."""
        ours = self.snapshot()
        return all(name in snapshot and snapshot[name].shape == ours[name].shape for name in _IN_EVERY_SNAPSHOT)

    def restore(self, epoch: int, snapshot: Mapping[str, np.ndarray]) -> None:
        """Before the first push: go on from a `snapshot` that was taken while `epoch` was open."""
        self.begin_at(epoch)
        self._filters.state[:], self._filters.history[:] = snapshot["filters"], snapshot["history"]
        self.judge.derivations.doubted[:] = snapshot["doubted"]
        self.judge.choice.restore(snapshot["choice"])
        self._filters.repeats.state[:] = snapshot.get("repeats", 0)
        if "unit" in snapshot:
            self._guess, self.judge.unit_known = UnitGuess.restored(snapshot["unit"]), False
        if (open_input := snapshot.get("open_input")) is not None:
            self._buffer = np.full((self.channels, self.open_end - self.open_start), np.nan, np.float32)
            self._buffer[:, : open_input.shape[1]] = open_input
            self.position += open_input.shape[1]

    def _judged(self) -> list[Epoch]:
        return judge_waiting([self.judge])[0] if self.judge.waiting else []

    def _close_until(self, position: int) -> None:
        if position - self.position > LONGEST_GAP_S * self.rate_hz:
            days = (position - self.position) / self.rate_hz / 86_400
            raise StreamsleepError(f"the samples jump ahead by {days:.0f} days, and the limit is 7. Check their clock.")
        while position >= self.open_end:
            self._close()
        self.position = max(self.position, position)

    def _close(self) -> None:
        """Filter the open epoch, if anything came for it, and open the next."""
        electrodes = None
        if self._buffer is None:
            self._filters.reset()
            self._filters.repeats.skip()
        else:
            if self._guess is not None:
                picks = [derivation[0] for derivation in self.montage.derivations]
                self._guess.update(self._buffer[rows_of(picks[:1])], self._buffer[rows_of(picks)], self.rate_hz)
            electrodes = self._filter(self._in_microvolts(self._buffer), self._rows, EPOCH_SAMPLES)
        self.judge.waiting[self.epoch] = electrodes
        self.epoch += 1
        self._buffer, self.open_start, self.open_end = None, self.open_end, self.first_sample(self.epoch + 1)

    def _in_microvolts(self, raw: np.ndarray) -> np.ndarray:
        if (gain := self.guessed_gain) != 1:
            with np.errstate(over="ignore"):
                raw *= gain
        return raw

    def _filter(self, raw: np.ndarray, rows: Sequence[int], outputs: int, *, advance: bool = True) -> Electrodes:
        first = self.epoch * EPOCH_S * self.rate_hz - self.open_start
        return Electrodes(
            raw, {row: self._filters.apply(row, raw[row], first, outputs, advance=advance) for row in rows}
        )
