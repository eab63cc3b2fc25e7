"""Hypnodyne ZMax through HDServer, as the Dreamento client reads it."""

import re

import numpy as np

from firmware_bridge.decoders.positions import unbroken_chunks
from streamsleep.stream.chunk import Chunk

RATE_HZ = 256.0
LABELS = ("F7-Fpz", "F8-Fpz")
_MICROVOLTS_PER_COUNT = 3952 / 65536
_VOLTS_PER_COUNT = 6.6 / 1024
_LONGEST_LINE_BYTES = 4096
# Type 1 to 11, the right and the left EEG word, and at least 35 more bytes.
_DATA = re.compile(rb"D[^.-]{0,32}\.0[1-9A-B]-((?:[0-9A-F]{2}-){4})[0-9A-F-]{104,}\s*$", re.IGNORECASE)
_BATTERY = re.compile(rb"(?:..-){18}([0-9A-F]{2})-([0-9A-F]{2})-", re.IGNORECASE)  # Bytes 23 and 24, from byte 5 on.
_DATA_START = re.compile(rb"D[^.-]{0,32}\.0[1-9A-B]-", re.IGNORECASE)


class ZMaxDecoder:
    """One line is one sample. There is no counter, so only a torn line is known to be lost."""

    def __init__(self) -> None:
        self._rest = b""
        self._position = 0
        self.battery_v: float | None = None

    def feed(self, data: bytes) -> list[Chunk]:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-_LONGEST_LINE_BYTES:]
        positions, words = [], []
        for line in lines:
            if line.startswith(b"DEBUG"):
                continue
            if whole := _DATA.match(line):
                self._position += 1
            else:
                # Garbage or a torn line may have run into a whole one.
                starts = [match.start() for match in _DATA_START.finditer(line)]
                self._position += len(starts)
                whole = _DATA.match(line, starts[-1]) if starts else None
            if whole:
                positions.append(self._position - 1)
                words.append(whole[1])
                if self.battery_v is None and (battery := _BATTERY.match(whole.string, whole.end(1))):
                    self.battery_v = int(battery[1] + battery[2], 16) * _VOLTS_PER_COUNT
        counts = np.frombuffer(bytes.fromhex(b"".join(words).replace(b"-", b"").decode()), ">u2").reshape(-1, 2)
        return unbroken_chunks(np.array(positions), (counts.T[::-1] - 32768.0) * _MICROVOLTS_PER_COUNT, RATE_HZ)
