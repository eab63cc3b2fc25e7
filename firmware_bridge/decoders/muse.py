"""Muse 2 and Muse S over Bluetooth LE, as muse-lsl reads them."""

import numpy as np

from firmware_bridge.decoders.positions import WrappingCounter
from streamsleep.stream.chunk import Chunk

RATE_HZ = 256.0
LABELS = ("TP9", "AF7", "AF8", "TP10")
_PACKET_BYTES = 20
_SAMPLES_PER_PACKET = 12
_MICROVOLTS_PER_COUNT = 2000 / 4096
_MODULUS = 2**16
_MOST_OPEN = 8
_LATE_PACKETS = 64


def command(text: str) -> bytes:
    return bytes([len(text) + 1]) + text.encode("ascii") + b"\n"


def battery_percent(count: int) -> float:
    return count / 512


class MuseDecoder:
    """Each electrode notifies on its own; packets with one counter make a chunk, with NaN for any that is lost."""

    counter_span = 1  # A turn of its counter outlasts any connection's silence.

    def __init__(self) -> None:
        self.battery_percent: float | None = None
        self._counter = WrappingCounter(_MODULUS)
        self._open: dict[int, dict[int, bytes]] = {}

    def feed(self, channel: int, packet: bytes) -> list[Chunk]:
        if len(packet) != _PACKET_BYTES:
            return []
        counter = int.from_bytes(packet[:2])
        self._open.setdefault(counter, {})[channel] = packet[2:]
        if len(self._open[counter]) == len(LABELS):
            # Each electrode's packets come in order, so earlier counters can gain nothing more.
            order = list(self._open)
            due = order[: order.index(counter) + 1]
        else:
            due = list(self._open)[:-_MOST_OPEN]
        return [chunk for counter in due if (chunk := self._close(counter))]

    def feed_telemetry(self, packet: bytes) -> None:
        if len(packet) == _PACKET_BYTES:
            self.battery_percent = battery_percent(int.from_bytes(packet[2:4]))

    def _close(self, counter: int) -> Chunk | None:
        payloads = self._open.pop(counter)
        step = self._counter.step_to(counter)
        # A jump takes two witnesses, so that one garbled counter cannot move the clock.
        unwitnessed = len(payloads) == 1 and (step > 1 or self._counter.last is None)
        if unwitnessed or step > _MODULUS - _LATE_PACKETS:
            return None
        triples = np.frombuffer(b"".join(payloads.values()), np.uint8).reshape(-1, 3).astype(np.int32)
        pairs = np.column_stack([triples[:, 0] << 4 | triples[:, 1] >> 4, (triples[:, 1] & 0xF) << 8 | triples[:, 2]])
        samples_uv = np.full((len(LABELS), _SAMPLES_PER_PACKET), np.nan)
        samples_uv[list(payloads)] = (pairs.reshape(len(payloads), -1) - 2048) * _MICROVOLTS_PER_COUNT
        return Chunk(samples_uv, RATE_HZ, self._counter.position(counter) * _SAMPLES_PER_PACKET)
