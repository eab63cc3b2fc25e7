"""Takes each electrode of an epoch through the high-pass and the resampler, and counts what was unusable."""

import math
from typing import NamedTuple

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.high_pass import coefficients, high_pass
from streamsleep.dsp.repeats import Repeats
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ, polyphase_taps, resample

THINNING = 5

LONGEST_BRIDGE_S = 0.5


class Filtered(NamedTuple):
    """One electrode's `samples` at 100 Hz, the plain fault that it has or OK, and its unusable seconds."""

    samples: np.ndarray
    verdict: str
    gap_s: float


class FilterBank:
    """Per row, `state` has the high-pass's last input and output, and the value at which the input is stuck."""

    def __init__(self, rate_hz: float, rows: int, high_pass_hz: float, *, thinned: bool) -> None:
        self._rate_hz = rate_hz
        self._table = None if thinned else polyphase_taps(rate_hz)
        self._gain, self._pole = coefficients(high_pass_hz, rate_hz)
        self._stuck_run = quality.stuck_run(rate_hz)
        self._longest_bridge = int(LONGEST_BRIDGE_S * rate_hz)
        self.state = np.tile([np.nan, 0.0, np.nan], (rows, 1))
        self.history = np.zeros((rows, 0 if self._table is None else self._table.shape[1]), np.float32)
        self.repeats = Repeats(rate_hz, rows)

    def apply(self, row: int, raw: np.ndarray, first: float, outputs: int, *, advance: bool = True) -> Filtered:
        """`outputs` samples from position `first` of `raw` on. Unless `advance`, the filters stay as they were."""
        state, past = self.state[row] if advance else self.state[row].copy(), self.history.shape[1]
        signal, usable = np.empty(past + len(raw), np.float32), np.empty(len(raw), np.bool_)
        missing, not_finite, stuck = quality.mark_usable(raw, self._stuck_run, state.item(2), usable)
        state[2] = raw[-1] if not usable[-1] and math.isfinite(raw[-1]) else np.nan
        signal[:past] = self.history[row]
        high_pass(raw, usable, self._gain, self._pole, self._longest_bridge, state, signal[past:])
        if self._table is None:  # A thinned recording has no resampler: each sample is held.
            samples = signal.repeat(THINNING)[:outputs]
        else:
            samples = np.empty(outputs, np.float32)
            resample(signal, self._table, past + first, self._rate_hz / OUTPUT_RATE_HZ, samples)
        verdict = quality.VERDICTS[quality.judge(raw, samples, missing, not_finite, stuck)]
        if verdict == quality.OK and self.repeats.is_repeated(row, raw, advance=advance):
            verdict = quality.REPEATED
        elif verdict != quality.OK and advance:
            self.repeats.skip(row)
        if advance:
            self.history[row] = signal[len(raw) :]
            if verdict == quality.RAILED:
                self.reset(row)
        return Filtered(samples, verdict, (missing + not_finite + stuck) / self._rate_hz)

    def reset(self, rows: int | slice = slice(None)) -> None:
        self.state[rows, :2] = np.nan, 0.0
        self.history[rows] = 0
