"""Closes positioned samples into filtered 30 s epochs."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.choice import Choice
from streamsleep.dsp.derivations import Derivations, Derived, Electrodes
from streamsleep.dsp.filter_bank import THINNING, FilterBank
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.dsp.signal_check import UNIT, SignalCheck
from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.errors import StreamsleepError
from streamsleep.kernels import kernel
from streamsleep.stages import EPOCH_S
from streamsleep.stream.channels import derive
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Derivation, Montage, rows_of
from streamsleep.stream.rate_meter import MeasuredRate
from streamsleep.stream.units import MICROVOLTS_PER, UnitGuess

EPOCH_SAMPLES = EPOCH_S * OUTPUT_RATE_HZ
LOWEST_RATE_HZ = 64
HIGHEST_RATE_HZ = 2000
LONGEST_GAP_S = 7 * 86_400

# Enough to spread the cost of judging and scoring, in bounded memory: twice as many if they are small.
_EPOCHS_AT_ONCE, _SMALL_EPOCH_SAMPLES = 64, 256 * EPOCH_S
_ROUNDING_SAMPLES = 2  # How far short of an epoch's end a stream of whole epochs may stop, at a fractional rate.
_IN_EVERY_SNAPSHOT = ("filters", "history", "choice", "doubted")
_TOLERATED_GAP_S = 3.0  # A derivation that lacks this much more than another has begun to fail.


@dataclass(slots=True)  # Not frozen, which would make it four times as slow to build.
class Epoch:
    """`samples` [channels, 3000] are filtered µV at 100 Hz, of the montage's `derivation`, which is named `channel`.

    `standby` has those of the other derivations that could have been scored. `raw` [electrodes, n] is the input in µV,
    NaN where it was missing and infinite where it was not finite; None if nothing came. `gap_s` is how much of the
    input was unusable. `unit_known` is false if the unit was guessed or is wrong. Each kind of `warnings`
    comes once in a night, with the epoch that gave the fault away.
    """

    index: int
    samples: np.ndarray
    quality: str = quality.OK
    raw: np.ndarray | None = None
    gap_s: float = 0.0
    unit_known: bool = True
    channel: str = ""
    derivation: int = 0
    standby: Mapping[int, np.ndarray] = field(default_factory=dict)
    warnings: tuple[SignalWarning, ...] = ()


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


@kernel()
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
        self.unit_known = True
        self.measured_rate: MeasuredRate | None = None  # Set by a live run whose samples come at another rate.
        self.position = 0  # Just after the newest sample.
        self.epoch = 0  # The open one.
        self.late_samples = 0
        self._filters = FilterBank(self.rate_hz, self.channels, high_pass_hz, thinned=thinned)
        self._derivations = Derivations(montage, self.rate_hz, judged=not thinned)  # Thinning scrambles the spectrum.
        self._check = None if thinned else SignalCheck(self.rate_hz)
        self._choice = Choice(len(montage.derivations))
        self._rows = rows_of(pick for derivation in montage.derivations for pick in derivation)
        self._guess: UnitGuess | None = None
        self._buffer: np.ndarray | None = None
        self.open_start, self.open_end = 0, self.first_sample(1)

    @property
    def derivation(self) -> Derivation:
        """The one that is being scored."""
        return self.montage.derivations[self._choice.current]

    def first_sample(self, epoch: int) -> int:
        return math.ceil(epoch * EPOCH_S * self.rate_hz - 1e-6)

    def begin_at(self, epoch: int) -> None:
        """Before the first push: the earlier epochs were closed elsewhere."""
        self.epoch, self.open_end = epoch, self.first_sample(epoch + 1)
        self.position = self.open_start = self.first_sample(epoch)

    def push(self, chunk: Chunk) -> list[Epoch]:
        """Take samples and return the epochs that they close. Those of closed epochs are counted and dropped."""
        samples, index = chunk.samples, chunk.index
        channels, count = samples.shape
        if channels != self.channels:
            raise StreamsleepError(_wrong_channels(self.channels, channels))
        if not samples.flags.carray or (samples.dtype != np.float32 and samples.dtype != np.float64):
            # For any other kind of array Numba would compile a new kernel, in the middle of the night.
            samples = np.array(samples, np.float32 if samples.dtype == np.float32 else np.float64, order="C")
        if chunk.unit is None and self._guess is None:
            self._guess, self.unit_known = UnitGuess(), False
        scale = 1.0 if chunk.unit is None else MICROVOLTS_PER[chunk.unit]
        closed = self._close_until(index) if index > self.position else []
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
                closed.append(self._close())
        return self._judge(closed) if closed else []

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
        return self._judge(self._close_until(position))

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
        [[derived]] = self._derivations.form([self._choice.current], [electrodes], advance=False)
        return self._epoch(self.epoch, derived, raw, is_closed=False)

    def scored_signal(self, chunk: Chunk) -> Chunk:
        """The EEG of the derivation that is being scored, unfiltered, in µV as far as the unit is known yet."""
        unit = chunk.unit or (self._guess and self._guess.unit) or "uV"
        return Chunk(derive(chunk.samples, self.derivation[:1]) * MICROVOLTS_PER[unit], chunk.rate_hz, chunk.index)

    def open_input(self) -> Chunk | None:
        """The open epoch's input as `Epoch.raw` will hold it, if that is known yet."""
        if self._buffer is None or (self._guess is not None and self._guess.unit != "uV"):
            return None
        return Chunk(self._buffer[:, : self.position - self.open_start], self.rate_hz, self.open_start)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that later epochs depend on. `open_input` may be left out, and the open epoch then has a gap."""
        arrays = {"filters": self._filters.state, "history": self._filters.history, "choice": self._choice.snapshot()}
        arrays |= {"doubted": self._derivations.doubted, "repeats": self._filters.repeats.state}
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
        self._derivations.doubted[:] = snapshot["doubted"]
        self._choice.restore(snapshot["choice"])
        self._filters.repeats.state[:] = snapshot.get("repeats", 0)
        if "unit" in snapshot:
            self._guess, self.unit_known = UnitGuess.restored(snapshot["unit"]), False
        if (open_input := snapshot.get("open_input")) is not None:
            self._buffer = np.full((self.channels, self.open_end - self.open_start), np.nan, np.float32)
            self._buffer[:, : open_input.shape[1]] = open_input
            self.position += open_input.shape[1]

    def _close_until(self, position: int) -> list[Electrodes | None]:
        if position - self.position > LONGEST_GAP_S * self.rate_hz:
            days = (position - self.position) / self.rate_hz / 86_400
            raise StreamsleepError(f"the samples jump ahead by {days:.0f} days, and the limit is 7. Check their clock.")
        closed = []
        while position >= self.open_end:
            closed.append(self._close())
        self.position = max(self.position, position)
        return closed

    def _close(self) -> Electrodes | None:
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
        self.epoch += 1
        self._buffer, self.open_start, self.open_end = None, self.open_end, self.first_sample(self.epoch + 1)
        return electrodes

    def _in_microvolts(self, raw: np.ndarray) -> np.ndarray:
        if self._guess is not None and self._guess.unit is not None:
            with np.errstate(over="ignore"):
                raw *= MICROVOLTS_PER[self._guess.unit]
        return raw

    def _filter(self, raw: np.ndarray, rows: Sequence[int], outputs: int, *, advance: bool = True) -> Electrodes:
        first = self.epoch * EPOCH_S * self.rate_hz - self.open_start
        return Electrodes(
            raw, {row: self._filters.apply(row, raw[row], first, outputs, advance=advance) for row in rows}
        )

    def _judge(self, closed: Sequence[Electrodes | None]) -> list[Epoch]:
        """The epochs that have just closed, together, because that costs less than judging each as it closes."""
        formed = self._derivations.form(range(len(self.montage.derivations)), [each for each in closed if each])
        return [
            self._choose(index, next(formed), electrodes.raw) if electrodes else self._missing(index)
            for index, electrodes in enumerate(closed, self.epoch - len(closed))
        ]

    def _missing(self, index: int) -> Epoch:
        silence = np.broadcast_to(np.float32(0), (len(self.derivation), EPOCH_SAMPLES))
        return self._epoch(index, Derived(silence, quality.MISSING, EPOCH_S), None)

    def _choose(self, index: int, derived: list[Derived], raw: np.ndarray) -> Epoch:
        if len(derived) == 1:
            return self._epoch(index, derived[0], raw)
        good = {place: one for place, one in enumerate(derived) if one.verdict == quality.OK}
        most_gap_s = min((one.gap_s for one in good.values()), default=0.0) + _TOLERATED_GAP_S
        whole = [place for place, one in good.items() if one.gap_s <= most_gap_s]
        chosen = self._choice.update([place for place in whole if not good[place].suspect] or whole)
        if not good and any(one.verdict == quality.NOISY for one in derived):  # The band is still on a head.
            return self._epoch(index, derived[chosen]._replace(verdict=quality.NOISY), raw)
        standby = {place: one.samples for place, one in good.items() if place != chosen}
        return self._epoch(index, derived[chosen], raw, standby)

    def _epoch(
        self,
        index: int,
        derived: Derived,
        raw: np.ndarray | None,
        standby: dict[int, np.ndarray] | None = None,
        *,
        is_closed: bool = True,
    ) -> Epoch:
        (samples, verdict, gap_s, _), chosen = derived, self._choice.current
        eeg = self.montage.derivations[chosen][0]
        warnings: tuple[SignalWarning, ...] = ()
        if is_closed and self._check is not None:
            scored = None if raw is None else raw[eeg.index]
            warnings = self._check.update(verdict, scored, samples[0], self.measured_rate, self.unit_known)
            if warnings and UNIT in dict(warnings):
                self.unit_known = False  # So the model and the slow waves go by the signal's shape alone.
        return Epoch(index, samples, verdict, raw, gap_s, self.unit_known, eeg.name, chosen, standby or {}, warnings)
