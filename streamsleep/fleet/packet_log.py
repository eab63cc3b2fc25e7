"""A bucket's sample packets, kept on the broker from their acknowledgement until a checkpoint contains them.

Leaving them unacknowledged for a whole epoch would be simpler, but Mosquitto stops sending after 20 such packets.
"""

import itertools
import struct
from collections import deque
from collections.abc import Callable, Iterator, Mapping

from streamsleep.fleet.tuning import ShardTuning

FOLDER = "log"

_RECORD = struct.Struct("<QHI")  # Number, bytes of the device's name, bytes of the packet. Those two follow.
_SEGMENT_BYTES = 500_000
_LARGEST_PACKET_BYTES = (1 << 20) - 2048  # A larger one would not fit into a message, and goes into a checkpoint.


class PacketLog:
    """Packets are numbered, and retained in segments. `retain` stages a message; an empty one removes it."""

    def __init__(self, retain: Callable[[str, bytes], None], tuning: ShardTuning) -> None:
        self._retain, self._tuning = retain, tuning
        self._count = 0
        self._newest: dict[str, int] = {}
        self._covered: dict[str, int] = {}
        self._segments: dict[int, set[str]] = {}  # By slot, oldest first: the devices that still need each.
        self._needs: dict[str, deque[tuple[int, int]]] = {}  # By device: its last packet in a segment, and the slot.
        self._open, self._open_devices = bytearray(), dict[str, int]()

    def append(self, device: str, payload: bytes) -> None:
        self._count = self._newest[device] = self._count + 1
        if len(payload) <= _LARGEST_PACKET_BYTES:
            if len(self._open) + len(payload) > _SEGMENT_BYTES:
                self.seal()
            name = device.encode()
            self._open += _RECORD.pack(self._count, len(name), len(payload)) + name + payload
            self._open_devices[device] = self._count

    def seal(self) -> None:
        """Stage all that was appended."""
        if self._open:
            # Slots are used again, since some brokers never forget a topic.
            slot = next(itertools.filterfalse(self._segments.__contains__, itertools.count()))
            self._retain(f"{FOLDER}/{slot}", bytes(self._open))
            self._index(slot, self._open_devices)
            self._open, self._open_devices = bytearray(), {}

    def last_packet(self, device: str, *, is_whole: bool) -> int:
        """For a checkpoint. One that lacks some of the device's samples contains no more than the one before."""
        covered = self._covered.get(device, 0)
        return self._newest.get(device, covered) if is_whole else covered

    def cover(self, last_packets: Mapping[str, int]) -> None:
        """These devices' checkpoints are stored. Removes the segments that nobody needs any more."""
        self._covered |= last_packets
        for device in last_packets.keys() & self._needs.keys():
            needs = self._needs[device]
            while needs and needs[0][0] <= last_packets[device]:
                slot = needs.popleft()[1]
                self._segments[slot].remove(device)
                if not self._segments[slot]:
                    del self._segments[slot]
                    self._retain(f"{FOLDER}/{slot}", b"")
            if not needs:
                del self._needs[device]

    def forget(self, device: str) -> None:
        self._newest.pop(device, None)
        self._covered.pop(device, None)

    def overdue(self) -> list[str]:
        """The devices that need a checkpoint because the log has grown long."""
        is_long = len(self._segments) > self._tuning.most_segments + self._tuning.more_segments_for_a_device * len(
            self._needs
        )
        return list(next(iter(self._segments.values()))) if is_long else []

    def recover(self, segments: Mapping[str, bytes], last_packets: Mapping[str, int]) -> list[tuple[str, bytes]]:
        """Go on with another owner's log. Returns the packets that its checkpoints lack, in order."""
        by_slot = {int(slot): list(_records(segment)) for slot, segment in segments.items() if slot.isdecimal()}
        for records, slot in sorted((records, slot) for slot, records in by_slot.items() if records):
            self._index(slot, {device: number for number, device, _ in records})
        packets = sorted(record for records in by_slot.values() for record in records)
        self._count = max([0, *last_packets.values(), *(number for number, _, _ in packets)])
        packets = [packet for packet in packets if packet[0] > last_packets.get(packet[1], 0)]
        self._newest = {device: number for number, device, _ in packets}
        self.cover(last_packets)
        return [(device, payload) for _, device, payload in packets]

    def _index(self, slot: int, last_packets: Mapping[str, int]) -> None:
        self._segments[slot] = set(last_packets)
        for device, number in last_packets.items():
            self._needs.setdefault(device, deque()).append((number, slot))


def _records(segment: bytes) -> Iterator[tuple[int, str, bytes]]:
    start = 0
    while start + _RECORD.size <= len(segment):
        number, name_bytes, packet_bytes = _RECORD.unpack_from(segment, start)
        name, start = start + _RECORD.size, start + _RECORD.size + name_bytes + packet_bytes
        if start <= len(segment):
            yield number, segment[name : name + name_bytes].decode(errors="replace"), segment[name + name_bytes : start]
