"""Positions from a sender's own count, through repeats, disorder and restarts."""

import bisect
import math
import zlib
from typing import Any

import numpy as np

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.timeline import LONGEST_JUMP_S, Timeline

_WAIT_S = 2.0  # For a packet that was overtaken; also the most that a lost one delays a label.
_MOST_HELD = 2048
_MOST_HELD_S = 600
_FAR_S = 60.0
_RESTART_S = 3.0


def _checksum(chunk: Chunk) -> int:
    return zlib.crc32(chunk.samples[0, :8].astype(np.float32).tobytes())


class CountedTimeline(Timeline):
    def __init__(self, rate_hz: float) -> None:
        super().__init__(rate_hz, stamped=False)
        self._offset = 0  # Position less the sender's index.
        self._opening: int | None = None  # A checksum of the samples at index 0, which tells a repeat from a restart.
        self._held: list[tuple[Chunk, float]] = []  # Beyond a hole, by index, each with its arrival.
        self._held_samples = 0
        self._behind: list[tuple[Chunk, float]] = []  # A run of chunks for places long passed.

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def place(self, chunk: Chunk, stamps: np.ndarray | None, now: float) -> list[Chunk]:
        follows_on = chunk.index > 0 and chunk.index + self._offset == self.position
        if follows_on and not (self._held or self._behind):  # Nearly every chunk.
            return [self._pass(chunk, now)]
        placed = self._restart(chunk, now) if self.starts_over(chunk) else []
        if chunk.index == 0:
            self._opening = _checksum(chunk)
        if chunk.end + self._offset <= self.position:
            return self._place_behind(chunk, now)
        self._behind.clear()
        if chunk.index + self._offset <= self.position:
            placed.append(self._pass(chunk, now))
        else:
            bisect.insort(self._held, (chunk, now), key=lambda held: held[0].index)
            self._held_samples += chunk.samples.shape[1]
        return placed + self.release(now) if self._held else placed

    def release(self, now: float) -> list[Chunk]:
        placed = []
        while self._held:
            chunk, arrival = self._held[0]
            hole_s = (chunk.index + self._offset - self.position) / self.rate_hz
            full = len(self._held) > _MOST_HELD or self._held_samples > _MOST_HELD_S * self.rate_hz
            waiting = now < max(arrival + _WAIT_S, self.patient_until)
            if hole_s > 0 and waiting and not (full and len(self._held) > 1):
                break
            self._held_samples -= self._held.pop(0)[0].samples.shape[1]
            if hole_s > _FAR_S and self.pace.last_arrival > arrival + _WAIT_S / 2 and self.pace.live:
                continue  # The stream went on where it was, so this index was corrupt.
            if hole_s > LONGEST_JUMP_S:
                self._rebase(chunk, arrival)
            placed.append(self._pass(chunk, arrival))
        return placed

    def has_reached(self, index: int) -> bool:
        return not self._held and self.position >= index + self._offset

    def continues(self, chunk: Chunk) -> bool:
        return chunk.index > 0 and chunk.end + self._offset > self.position - _FAR_S * self.rate_hz

    def starts_over(self, chunk: Chunk) -> bool:
        if chunk.index != 0:
            return False
        return self.position > _FAR_S * self.rate_hz if self._opening is None else _checksum(chunk) != self._opening

    def _pass(self, chunk: Chunk, arrival: float) -> Chunk:
        chunk = self._moved(chunk)
        self.position = max(self.position, chunk.end)
        if arrival < self.pace.last_arrival:  # A chunk that was held came before the one that freed it.
            arrival = self.pace.last_arrival
        self._meter.observe(self.position, arrival)
        self._offset += self._observe(chunk.samples.shape[1], arrival)
        return chunk

    def _moved(self, chunk: Chunk) -> Chunk:
        return Chunk(chunk.samples, self.rate_hz, chunk.index + self._offset, chunk.unit) if self._offset else chunk

    def _place_behind(self, chunk: Chunk, now: float) -> list[Chunk]:
        """A repeat or a latecomer, unless such chunks keep coming at the pace of a live stream."""
        run = self._behind
        if run and not 0 <= chunk.index - run[-1][0].end <= _RESTART_S * self.rate_hz:
            run.clear()
        run.append((chunk, now))
        elapsed_s, advanced_s = now - run[0][1], (chunk.end - run[0][0].end) / self.rate_hz
        if advanced_s > _FAR_S + _RESTART_S * 2:
            del run[:-1]
        elif elapsed_s >= _RESTART_S and abs(advanced_s / elapsed_s - 1) < 0.25:
            placed = self._restart(*run[0]) + [self._pass(*entry) for entry in run]
            run.clear()
            return placed
        return [self._moved(chunk)] if chunk.index + self._offset >= 0 else []

    def _restart(self, chunk: Chunk, arrival: float) -> list[Chunk]:
        placed = self.release(math.inf)
        self._rebase(chunk, arrival)
        return placed

    def _rebase(self, chunk: Chunk, arrival: float) -> None:
        self.position += self._elapsed_samples(chunk.samples.shape[1], arrival)
        self._offset = self.position - chunk.index

    def save(self) -> dict[str, Any]:
        return super().save() | {"offset": self._offset, "opening": self._opening}

    def resume(self, saved: dict[str, Any], last_arrival: float) -> None:
        super().resume(saved, last_arrival)
        self._offset, self._opening = saved["offset"], saved["opening"]
