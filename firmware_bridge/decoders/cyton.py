"""OpenBCI Cyton, with or without the Daisy module ("Cyton Data Format", OpenBCI documentation)."""

import numpy as np

from firmware_bridge.decoders.positions import WrappingCounter, unbroken_chunks
from streamsleep.stream.chunk import Chunk

COUNTER_MODULUS = 256
_PACKET_BYTES = 33
_HEADER = 0xA0
_FOOTER_HIGH_NIBBLE = 0xC
_MICROVOLTS_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)  # At the gain of 24 that a reset restores.


class CytonDecoder:
    """There is no checksum, so a packet is believed only once the start of the next one vouches for it."""

    def __init__(self, *, daisy: bool = False) -> None:
        self.rate_hz = 125.0 if daisy else 250.0
        self.labels = [f"EXG Channel {channel}" for channel in range(16 if daisy else 8)]
        self._daisy = daisy
        self._buffer = bytearray()
        self._in_step = False
        self._counter = WrappingCounter(COUNTER_MODULUS)
        self._unpaired = np.empty((0, 9), np.int64)

    def feed(self, data: bytes) -> list[Chunk]:
        buffer = self._buffer = self._buffer + data
        start, runs = 0, []
        while len(buffer) - start >= (_PACKET_BYTES + 2 if self._in_step else 2 * _PACKET_BYTES):
            self._in_step = self._is_packet(buffer, start)
            if self._in_step:
                packets = _regular_run(buffer, start)
                runs.append(np.column_stack([self._counter.positions(packets[:, 1]), _counts(packets)]))
                start += packets.size
            elif (start := buffer.find(_HEADER, start + 1)) < 0:
                start = len(buffer)
        self._buffer = buffer[start:]
        if not runs:
            return []
        rows = self._paired(np.vstack(runs)) if self._daisy else np.vstack(runs)
        return unbroken_chunks(rows[:, 0], rows[:, 1:].T * _MICROVOLTS_PER_COUNT, self.rate_hz)

    def _is_packet(self, buffer: bytearray, start: int) -> bool:
        following = start + _PACKET_BYTES
        if not (_is_framed(buffer, start) and buffer[following] == _HEADER):
            return False
        counter, next_counter = buffer[start + 1], buffer[following + 1]
        if not self._in_step:
            return _is_framed(buffer, following) and next_counter == (counter + 1) % COUNTER_MODULUS
        # A garbled or repeated counter is not followed by a later one.
        step = self._counter.step_to(counter)
        return step == 1 or self._counter.step_to(next_counter) > step

    def _paired(self, rows: np.ndarray) -> np.ndarray:
        """An odd counter carries the board's channels, and the even one after it the Daisy's."""
        rows = np.vstack([self._unpaired, rows])
        self._unpaired = rows[-1:]
        counters = rows[:, 0] - rows[-1, 0] + self._counter.last
        first = np.flatnonzero((counters[:-1] % 2 == 1) & (np.diff(rows[:, 0]) == 1))
        return np.column_stack([rows[first, 0] // 2, rows[first, 1:], rows[first + 1, 1:]])


def _is_framed(buffer: bytearray, start: int) -> bool:
    return buffer[start] == _HEADER and buffer[start + _PACKET_BYTES - 1] >> 4 == _FOOTER_HIGH_NIBBLE


def _regular_run(buffer: bytearray, start: int) -> np.ndarray:
    """The packet at `start` and those that follow it without a fault, as [n, 33]."""
    count = min(1024, (len(buffer) - start - 2) // _PACKET_BYTES)
    data = np.frombuffer(buffer, np.uint8, count * _PACKET_BYTES + 1, start)
    packets = data[:-1].reshape(count, _PACKET_BYTES)
    regular = (packets[1:, -1] >> 4 == _FOOTER_HIGH_NIBBLE) & (np.diff(packets[:, 1]) == 1)
    regular &= data[2 * _PACKET_BYTES :: _PACKET_BYTES] == _HEADER
    return packets[: 1 + np.append(regular, False).argmin()]


def _counts(packets: np.ndarray) -> np.ndarray:
    """Eight signed 24-bit big-endian values from each packet."""
    words = np.zeros((len(packets), 8, 4), np.uint8)
    words[:, :, :3] = packets[:, 2:26].reshape(-1, 8, 3)
    return words.view(">i4")[:, :, 0] >> 8
