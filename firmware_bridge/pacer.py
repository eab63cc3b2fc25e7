"""Keeps one count of samples through silences and reconnections, which no device's counter spans."""

import numpy as np

from streamsleep.stream.chunk import Chunk

_SILENCE_S = 0.75
_CATCH_UP_S = 1.0
_SHORTEST_GAP_S = 0.5


class Pacer:
    """After a silence, samples are held for a moment: a link that only stalled catches up, and lost nothing.

    Whatever time is still unaccounted for then becomes a gap. `now` is any clock in seconds.
    """

    def __init__(self) -> None:
        self._ready: list[Chunk] = []
        self._held: list[Chunk] = []
        self._offset = 0  # The session's position less the connection's.
        self._end = 0
        self._last_arrival: float | None = None
        self._fresh_connection = True
        self._counter_span = 1
        self._silence = (0.0, 0)  # When it began, and at which position.
        self._held_since = 0.0

    def reconnected(self) -> None:
        self._release()
        self._fresh_connection = True

    def add(self, chunk: Chunk, now: float, counter_span: int = 1) -> None:
        silent = self._last_arrival is not None and now - self._last_arrival > _SILENCE_S
        if silent:
            self._release()
        if self._fresh_connection:
            self._offset = self._end - chunk.index
        if self._last_arrival is not None and (silent or self._fresh_connection):
            self._silence, self._held_since = (self._last_arrival, self._end), now
            self._counter_span = 1 if self._fresh_connection else counter_span
            queue = self._held
        else:
            queue = self._held or self._ready
        queue.append(_moved(chunk, self._offset))
        self._end, self._last_arrival, self._fresh_connection = queue[-1].end, now, False

    def take(self, now: float) -> list[Chunk]:
        """What can be sent, with neighbours joined."""
        if now - self._held_since >= _CATCH_UP_S:
            self._release()
        runs: list[list[Chunk]] = []
        for chunk in self._ready:
            if not runs or runs[-1][-1].end != chunk.index:
                runs.append([])
            runs[-1].append(chunk)
        self._ready = []
        return [Chunk(np.hstack([part.samples for part in run]), run[0].rate_hz, run[0].index) for run in runs]

    def _release(self) -> None:
        if not self._held or self._last_arrival is None:
            return
        (began, position), rate_hz = self._silence, self._held[0].rate_hz
        missing = (self._last_arrival - began) * rate_hz - (self._end - position)
        gap = round(missing / self._counter_span) * self._counter_span if missing > _SHORTEST_GAP_S * rate_hz else 0
        self._ready += [_moved(chunk, gap) for chunk in self._held]
        self._held = []
        self._offset += gap
        self._end += gap


def _moved(chunk: Chunk, by: int) -> Chunk:
    return Chunk(chunk.samples, chunk.rate_hz, chunk.index + by) if by else chunk
