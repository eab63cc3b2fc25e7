"""Keeps the last few seconds of every electrode, to show a person which of them touch the skin."""

from collections.abc import Sequence

import numpy as np

from streamsleep.dsp.contact import CLEAR_ODDS, Weighed, judge_electrodes, weigh
from streamsleep.dsp.quality import OK, judge_samples
from streamsleep.stream.chunk import Chunk

FIRST_VERDICT_S = 4
WINDOW_S = 10  # Longer would be surer, and slower to show that an adjustment has helped.
_SLIGHT_ODDS = 0.5


class ContactWatch:
    def __init__(self, rate_hz: float, names: Sequence[str]) -> None:
        self._rate_hz = float(rate_hz)
        self._names = tuple(names)
        # A ring in which NaN means that nothing came.
        self._ring = np.full((len(names), round(WINDOW_S * rate_hz)), np.nan, np.float32)
        self._start: int | None = None
        self._end = 0
        self._doubted = [False] * len(names)
        self._settled = False

    def push(self, chunk: Chunk) -> None:
        """Take a chunk with a row for each name, in any unit. It is only copied."""
        if self._start is None:
            self._start = self._end = chunk.index
        size = self._ring.shape[1]
        if chunk.index > self._end:
            self._ring[:, np.arange(max(self._end, chunk.index - size), chunk.index) % size] = np.nan
        self._end = max(self._end, chunk.end)
        first = max(chunk.index, self._end - size)
        samples, at = chunk.samples[:, first - chunk.index :], first % size
        before_wrap = min(samples.shape[1], size - at)
        with np.errstate(over="ignore"):
            self._ring[:, at : at + before_wrap] = samples[:, :before_wrap]
            self._ring[:, : samples.shape[1] - before_wrap] = samples[:, before_wrap:]

    def verdicts(self) -> dict[str, str]:
        """A verdict of `dsp.quality` for each name. Empty until FIRST_VERDICT_S have come."""
        return self.judge([self.window()])[0]

    def window(self) -> np.ndarray:
        """A copy of the newest samples [names, n]."""
        size = self._ring.shape[1]
        count, at = 0 if self._start is None else min(self._end - self._start, size), self._end % size
        return np.concatenate([self._ring[:, at:], self._ring[:, :at]], axis=1)[:, size - count :]

    def judge(self, windows: Sequence[np.ndarray]) -> list[dict[str, str]]:
        """The `verdicts` at the moments when these were taken, in order. Together they cost less than one by one."""
        weighed, rows = weigh([row for window in windows for row in window], self._rate_hz), len(self._names)
        return [self._judge(window, weighed[at * rows : (at + 1) * rows]) for at, window in enumerate(windows)]

    def _judge(self, window: np.ndarray, weighed: Sequence[Weighed]) -> dict[str, str]:
        if window.shape[1] < int(FIRST_VERDICT_S * self._rate_hz):
            return {}
        plain_faults = [judge_samples(row, self._rate_hz) for row in window]
        # Until a whole window has been judged, an electrode has not earned the benefit of the doubt.
        afresh, self._settled = not self._settled, window.shape == self._ring.shape
        contacts = judge_electrodes(weighed, self._doubted, _SLIGHT_ODDS if afresh else CLEAR_ODDS)
        verdicts = [contact if fault == OK else fault for fault, contact in zip(plain_faults, contacts, strict=True)]
        self._doubted = [verdict != OK for verdict in verdicts]
        return dict(zip(self._names, verdicts, strict=True))
