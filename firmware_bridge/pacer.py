"""Keeps one count of samples through silences and reconnections, which no device's counter spans."""

import numpy as np

from streamsleep.stream.chunk import Chunk

_SILENCE_S = 0.75
_STEADY_S = 2.0
_PROGRESS_S = 0.1
_LONGEST_SILENCE_S = 10.0
_MOST_HELD_S = 600.0
_MOST_SILENCES = 20
_SHORTEST_GAP_S = 0.5


class Pacer:
    """After a silence, samples are held: a link that only stalled catches up, perhaps in several bursts.

    Once they flow steadily, the time that is still unaccounted for becomes a gap. `now` is any clock in seconds.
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
        self._steady_since = 0.0
        self._least_missing_s = 0.0
        self._silences = 0

    def reconnected(self) -> None:
        self._release()
        self._fresh_connection = True

    def add(self, chunk: Chunk, now: float, counter_span: int = 1) -> None:
        silent = self._last_arrival is not None and now - self._last_arrival > _SILENCE_S
        if self._fresh_connection:
            self._offset = self._end - chunk.index
        interrupted = silent or self._fresh_connection
        if self._last_arrival is not None and interrupted and not self._held:
            self._silence, self._silences = (self._last_arrival, self._end), 0
            self._counter_span = 1 if self._fresh_connection else counter_span
            queue = self._held
        else:
            queue = self._held or self._ready
        queue.append(_moved(chunk, self._offset))
        self._end, self._last_arrival, self._fresh_connection = queue[-1].end, now, False
        if self._held and (interrupted or self._missing_s() < self._least_missing_s - _PROGRESS_S):
            self._steady_since, self._least_missing_s = now, self._missing_s()
            self._silences += interrupted

    def take(self, now: float) -> list[Chunk]:
        """What can be sent, with neighbours joined."""
        if self._held and self._is_settled(now):
            self._release()
        runs: list[list[Chunk]] = []
        for chunk in self._ready:
            if not runs or runs[-1][-1].end != chunk.index:
                runs.append([])
            runs[-1].append(chunk)
        self._ready = []
        return [Chunk(np.hstack([part.samples for part in run]), run[0].rate_hz, run[0].index) for run in runs]

    def _is_settled(self, now: float) -> bool:
        assert self._last_arrival is not None
        return (
            self._missing_s() <= _SHORTEST_GAP_S
            or self._last_arrival - self._steady_since >= _STEADY_S
            or now - self._last_arrival >= _LONGEST_SILENCE_S
            or self._silences > _MOST_SILENCES
            or self._end - self._silence[1] > _MOST_HELD_S * self._held[0].rate_hz
        )

    def _missing_s(self) -> float:
        assert self._last_arrival is not None
        began, position = self._silence
        return self._last_arrival - began - (self._end - position) / self._held[0].rate_hz

    def _release(self) -> None:
        if not self._held:
            return
        turns = self._missing_s() * self._held[0].rate_hz / self._counter_span
        gap = round(turns) * self._counter_span if self._missing_s() > _SHORTEST_GAP_S else 0
        self._ready += [_moved(chunk, gap) for chunk in self._held]
        self._held = []
        self._offset += gap
        self._end += gap


def _moved(chunk: Chunk, by: int) -> Chunk:
    return Chunk(chunk.samples, chunk.rate_hz, chunk.index + by) if by else chunk
