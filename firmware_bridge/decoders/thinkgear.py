"""NeuroSky ThinkGear, as TGAM modules and the MindWave send it (NeuroSky's Serial Stream Guide)."""

import re

import numpy as np

from firmware_bridge.decoders.contact import ContactFlags
from firmware_bridge.decoders.positions import unbroken_chunks
from streamsleep.stream.chunk import Chunk

RATE_HZ = 512.0
_MICROVOLTS_PER_COUNT = 1.8e6 / 4096 / 2000
_SYNC = re.compile(rb"\xaa\xaa[\x00-\xa9]")
_RAW_START = b"\xaa\xaa\x04\x80\x02"
_RAW_PACKETS = re.compile(rb"(?:%s...){1,1024}" % _RAW_START, re.DOTALL)
_EXTENDED, _POOR_SIGNAL, _RAW = 0x55, 0x02, 0x80
_NO_CONTACT = 200


class ThinkGearDecoder:
    """Packets have no counter, but a raw packet that fails its checksum is known to be one lost sample."""

    def __init__(self, *, mark_off_skin: bool = True) -> None:
        self._contact, self._mark_off_skin = ContactFlags(1, RATE_HZ), mark_off_skin
        self._buffer = b""
        self._position = 0
        self._runs: list[np.ndarray] = []

    @property
    def off_skin(self) -> list[bool]:
        return self._contact.off_skin(self._position)

    def feed(self, data: bytes) -> list[Chunk]:
        buffer, start = self._buffer + data, 0
        while sync := _SYNC.search(buffer, start):
            start = sync.start()
            end = start + 4 + buffer[start + 2]
            if end > len(buffer):
                break
            if taken_bytes := self._take_raw_packets(buffer, start):
                start += taken_bytes
            elif ~sum(buffer[start + 3 : end - 1]) & 0xFF == buffer[end - 1] and self._take(
                buffer[start + 3 : end - 1]
            ):
                start = end
            else:
                self._position += buffer.startswith(_RAW_START, start)
                start += 1  # The next packet may begin inside a torn one.
        else:
            start = max(start, len(buffer) - 2)
        self._buffer = buffer[start:]
        runs, self._runs = np.hstack([np.empty((2, 0)), *self._runs]), []
        return unbroken_chunks(runs[0], runs[1:], RATE_HZ)

    def _take_raw_packets(self, buffer: bytes, start: int) -> int:
        """Nearly all packets hold one raw sample and nothing else; take those at once. Returns the bytes used."""
        if not (run := _RAW_PACKETS.match(buffer, start)):
            return 0
        packets = np.frombuffer(run[0], np.uint8).reshape(-1, 8)
        sound = ~packets[:, 3:7].sum(axis=1, dtype=np.uint8) == packets[:, 7]
        packets = packets[: np.append(sound, False).argmin()]
        self._add(packets[:, 5:7].tobytes())
        return packets.size

    def _take(self, payload: bytes) -> bool:
        """False, with nothing taken, unless the payload is a whole number of rows."""
        rows, at = [], 0
        while at < len(payload):
            extended = payload[at] == _EXTENDED
            at = len(payload) - len(payload[at:].lstrip(bytes([_EXTENDED])))
            if at + 1 >= len(payload):
                return False
            code = payload[at]
            first, size = (at + 1, 1) if code < 0x80 else (at + 2, payload[at + 1])
            at = first + size
            if not extended:
                rows.append((code, payload[first:at]))
        if at > len(payload):
            return False
        for code, value in rows:
            if code == _RAW and len(value) == 2:
                self._add(value)
            elif code == _POOR_SIGNAL:
                self._contact.report([value[0] >= _NO_CONTACT], self._position)
        return True

    def _add(self, words: bytes) -> None:
        counts = np.frombuffer(words, ">i2")
        run = np.array([np.arange(len(counts)) + self._position, counts * _MICROVOLTS_PER_COUNT])
        if self._mark_off_skin:
            self._contact.mark(run[1:], self._position)
        self._runs.append(run)
        self._position += len(counts)
