"""The Muse S Athena over Bluetooth LE, as muse-lsl 2.5, OpenMuse and BrainFlow read it.

A notification holds packets. A packet is its length, eight bytes that we do not need, and blocks. A block is its
sensor's tag, that sensor's count of blocks, three bytes of time, and values whose length only the tag tells.
"""

import re
from collections.abc import Iterator

import numpy as np

from firmware_bridge.decoders.muse import LABELS, RATE_HZ, battery_percent
from firmware_bridge.decoders.positions import WrappingCounter
from streamsleep.stream.chunk import Chunk

PRESET = "p21"  # Four electrodes and no optics, whose light would shine all night and drain the battery.

_PACKET_HEADER_BYTES, _BLOCK_HEADER_BYTES = 9, 5
_EEG_CHANNELS = {0x11: 4, 0x12: 8}  # The last four of eight are auxiliary inputs.
_BATTERY = (0x88, 0x98)  # muse-lsl lets 0x88 run to the packet's end, but in recordings EEG follows its 20 bytes.
_VALUE_BYTES = {0x11: 28, 0x12: 28, 0x34: 30, 0x35: 40, 0x36: 40, 0x47: 36, 0x53: 24, 0x88: 20, 0x98: 20}
_BITS = 14
_PLACE_VALUES = 1 << np.arange(_BITS)
_MICROVOLTS_PER_COUNT = 1450 / (2**_BITS - 1)
_MODULUS = 256
_LATE_BLOCKS = 16
_CHARGE = re.compile(rb'"bp"\s*:\s*(\d+(?:\.\d+)?)\s*[,}]')
_LONGEST_REPLY_BYTES = 1024


class AthenaDecoder:
    """Turns notifications into chunks of the four electrodes. `counter_span` is the samples in a turn of the count."""

    def __init__(self) -> None:
        self.battery_percent: float | None = None
        self.counter_span = 1
        self._counter = WrappingCounter(_MODULUS)
        self._position = 0
        self._jumped: tuple[int, np.ndarray] | None = None
        self._replies = b""

    def feed(self, notification: bytes) -> list[Chunk]:
        chunks = []
        for tag, count, values in _blocks(notification):
            if tag in _EEG_CHANNELS:
                chunks += self._take(count, _samples_uv(values, _EEG_CHANNELS[tag]))
            elif tag in _BATTERY and self.battery_percent is None:  # Clients differ on its scale, so a reply wins.
                self.battery_percent = battery_percent(int.from_bytes(values[:2], "little"))
        return chunks

    def feed_reply(self, notification: bytes) -> None:
        """A piece of the JSON that answers a command: its length, its text, and padding."""
        if notification:
            self._replies = (self._replies + notification[1 : 1 + notification[0]])[-_LONGEST_REPLY_BYTES:]
            if charges := _CHARGE.findall(self._replies):
                self.battery_percent = float(charges[-1])

    def _take(self, count: int, samples_uv: np.ndarray) -> list[Chunk]:
        """A jump counts once the next block follows on from it, so that one garbled count cannot move the clock."""
        jumped, self._jumped = self._jumped, None
        step = self._counter.step_to(count)
        if step == 1:
            return [self._place(count, samples_uv)]
        if jumped is not None and (count - jumped[0]) % _MODULUS == 1:
            return [self._place(*jumped), self._place(count, samples_uv)]
        # Otherwise it is a repeat or a latecomer. If a whole turn was lost instead, the relay's clock shows it.
        if step <= _MODULUS - _LATE_BLOCKS:
            self._jumped = count, samples_uv
        return []

    def _place(self, count: int, samples_uv: np.ndarray) -> Chunk:
        length = samples_uv.shape[1]
        chunk = Chunk(samples_uv, RATE_HZ, self._position + (self._counter.step_to(count) - 1) * length)
        self._counter.last, self._position, self.counter_span = count, chunk.end, _MODULUS * length
        return chunk


def _blocks(notification: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The tag, the count and the values of each whole block. An unknown tag hides the rest of its packet."""
    rest = notification
    while rest and rest[0] > _PACKET_HEADER_BYTES:
        packet, rest = rest[_PACKET_HEADER_BYTES : rest[0]], rest[rest[0] :]
        while packet and packet[0] in _VALUE_BYTES:
            if (end := _BLOCK_HEADER_BYTES + _VALUE_BYTES[packet[0]]) > len(packet):
                break
            yield packet[0], packet[1], packet[_BLOCK_HEADER_BYTES:end]
            packet = packet[end:]


def _samples_uv(values: bytes, channels: int) -> np.ndarray:
    """[electrodes, n] from unsigned counts, sample after sample, with the least significant bit first."""
    bits = np.unpackbits(np.frombuffer(values, np.uint8), bitorder="little")
    counts = bits.reshape(-1, channels, _BITS)[:, : len(LABELS)] @ _PLACE_VALUES
    return (counts.T - 2 ** (_BITS - 1)) * _MICROVOLTS_PER_COUNT
