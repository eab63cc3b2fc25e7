"""Samples that are stamped later than their count says. They were either held up, or follow a loss."""

import math
from dataclasses import dataclass

import numpy as np

from streamsleep.stream.chunk import Chunk

STALL_S = 0.25  # Lateness below this is jitter.

_SLOT_S = 2.0
_STEADY_SLOTS = 5
_MOST_SLOTS = 30
_MOST_HELD_S = 600
_EVEN_FLOW_S = 0.25
_SLOWEST_DRAIN = 0.03  # Seconds caught up per second of samples.
_TOO_SHORT_TO_TELL_S = 1.0


@dataclass(frozen=True, slots=True)
class Piece:
    """`lags_s` [n] are the samples' timestamps less their count in seconds; only differences between them matter."""

    chunk: Chunk
    lags_s: np.ndarray
    arrival: float

    def __getitem__(self, part: slice) -> "Piece":
        chunk = Chunk(self.chunk.samples[:, part], self.chunk.rate_hz, 0, self.chunk.unit)
        return Piece(chunk, self.lags_s[part], self.arrival)


class Backlog:
    """Holds late pieces, and watches the lowest lag in each slot of arrival time. Silence leaves slots empty."""

    def __init__(self, rate_hz: float, usual_interval_s: float) -> None:
        self.pieces: list[Piece] = []
        self.samples = 0
        self._rate_hz, self._slot_s = rate_hz, max(_SLOT_S, 1.5 * usual_interval_s)
        self._slots: dict[int, tuple[float, int]] = {}  # The lowest lag of each, and how many pieces came by its end.
        self._even_flow_s, self._longest_interval_s = 0.0, 1.5 * usual_interval_s + STALL_S

    def add(self, piece: Piece) -> None:
        if self.pieces and abs(piece.lags_s[0] - self.pieces[-1].lags_s[-1]) * self._rate_hz < 0.5:
            interval_s = piece.arrival - self.pieces[-1].arrival
            if interval_s < self._longest_interval_s:  # A burst that is dated back is even too, but it is no flow.
                self._even_flow_s += min(interval_s, len(piece.lags_s) / self._rate_hz)
        self.pieces.append(piece)
        self.samples += len(piece.lags_s)
        slot = self._slot(piece)
        self._slots[slot] = min(self._slots.get(slot, (math.inf,))[0], piece.lags_s.min()), len(self.pieces)

    def settled_pieces(self, *, even: bool, lossy: bool) -> int:
        """How many of the oldest pieces follow a loss for certain: the stream has since flowed at its usual pace."""
        if even and self._even_flow_s >= _EVEN_FLOW_S:
            return len(self.pieces) - 1
        newest = self._slot(self.pieces[-1])
        slots = [self._slots.get(slot) for slot in range(newest - _STEADY_SLOTS, newest)]
        lows = [slot[0] for slot in slots if slot is not None]
        if slots[0] is None or len(lows) < _STEADY_SLOTS:
            return 0
        # A link that keeps losing samples never levels off, so there it is enough that nothing is caught up.
        highest = lows[0] if lossy else max(lows)
        return slots[0][1] if highest - min(*lows, self._slots[newest][0]) < STALL_S else 0

    @property
    def is_full(self) -> bool:
        return len(self._slots) > _MOST_SLOTS or self.samples > _MOST_HELD_S * self._rate_hz

    def may_be_draining(self) -> bool:
        """Whether the stream was catching up most of the time or at the end, or there is too little to tell."""
        if self.samples < _TOO_SHORT_TO_TELL_S * self._rate_hz:
            return True
        lags_s, quarter = self._lags_s(), self.samples // 4
        lows_s = np.minimum.reduceat(lags_s, np.arange(0, self.samples, round(_SLOT_S * self._rate_hz)))
        if np.sum(lows_s < lows_s.min() + STALL_S) >= _STEADY_SLOTS:
            return False
        if len(lows_s) > _STEADY_SLOTS and np.median(np.diff(lows_s)) < -_SLOWEST_DRAIN * _SLOT_S:
            return True
        return bool(lags_s[:-quarter].min() - lags_s[-quarter:].min() > _SLOWEST_DRAIN * quarter / self._rate_hz)

    def lasting_lags_s(self) -> np.ndarray:
        """For each sample, the part of its lag that no later sample has made up."""
        return np.minimum.accumulate(self._lags_s()[::-1])[::-1]

    def _lags_s(self) -> np.ndarray:
        return np.concatenate([piece.lags_s for piece in self.pieces])

    def _slot(self, piece: Piece) -> int:
        return int((piece.arrival - self.pieces[0].arrival) / self._slot_s)
