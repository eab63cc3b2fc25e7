"""Thousands of 256 Hz devices in real time, a packet a second each, and the labels that come back for them."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import orjson

from benchmarks.rig import SECOND, Rig, packet, simulated_seconds
from streamsleep.stages import EPOCH_S

_SLICES = 100
_JOINING_PER_S = 200
# A night begins with this many epochs missing, so that each later epoch brings a final label too.
_AGE_EPOCHS = 11
_CONNECT = b"\x10\x11\x00\x04MQTT\x04\x02\x00\x00\x00\x05crowd"


def cpu_s(process) -> float:
    return sum(process.cpu_times()[:2])


class Crowd:
    """Their epochs end at different moments. They share one bare socket, as paho would cost more than the scorer."""

    def __init__(self, count: int, leaf: Callable[[str], str] = lambda _device: "eeg") -> None:
        self.labels: list[tuple[float, dict]] = []  # Each with its arrival.
        self.closed_at: dict[tuple[str, int], float] = {}  # When each epoch's last packet was sent.
        self._signal = simulated_seconds(3600)
        self._topics = [f"streamsleep/v1/{number}/{leaf(str(number))}".encode() for number in range(count)]
        self._ages_s: list[int] = []
        self._packets: dict[tuple[int, int], bytes] = {}
        self._sent = 0

    @contextmanager
    def connected(self, parts: Rig, *leaves: str) -> Iterator[None]:
        """Gives way once every device has joined."""
        with (
            socket.create_connection(("127.0.0.1", parts.broker.port)) as self._socket,
            parts.client(
                *leaves, on_message=lambda _, text: self.labels.append((time.perf_counter(), orjson.loads(text)))
            ),
        ):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.sendall(_CONNECT)
            (reader := threading.Thread(target=self._discard_acks, daemon=True)).start()
            self.play(len(self._topics) // _JOINING_PER_S + 1)
            yield
            self._socket.shutdown(socket.SHUT_RDWR)
            reader.join()

    def play(self, seconds: int) -> None:
        started = time.perf_counter()
        for step in range(seconds * _SLICES):
            time.sleep(max(0.0, started + step / _SLICES - time.perf_counter()))
            messages = [self._next(number) for number in range(step % _SLICES, len(self._ages_s), _SLICES)]
            for _ in range(min(_JOINING_PER_S // _SLICES, len(self._topics) - len(self._ages_s))):
                messages.append(self._join())
            self._socket.sendall(b"".join(messages))

    def _join(self) -> bytes:
        number, start_s = len(self._ages_s), _AGE_EPOCHS * EPOCH_S
        self._ages_s.append(start_s + 1 + (number + number // _SLICES * 7) * 7 % 29)
        return self._publish(number, start_s, self._ages_s[number])

    def _next(self, number: int) -> bytes:
        self._ages_s[number] = end_s = self._ages_s[number] + 1
        if end_s % EPOCH_S == 0:
            self.closed_at[str(number), end_s // EPOCH_S - 1] = time.perf_counter()
        return self._publish(number, end_s - 1, end_s)

    def _publish(self, number: int, start_s: int, end_s: int) -> bytes:
        """A PUBLISH packet at QoS 1."""
        if (payload := self._packets.get((start_s, end_s))) is None:
            payload = self._packets[start_s, end_s] = packet(self._signal[start_s:end_s], start_s * SECOND)
        self._sent += 1
        topic = self._topics[number]
        length = 4 + len(topic) + len(payload)
        digits = [length & 0x7F | 0x80, length >> 7 & 0x7F | 0x80, length >> 14]
        digits = digits if digits[2] else [digits[0], length >> 7]
        return b"".join([bytes([0x32, *digits, 0, len(topic)]), topic, (self._sent % 65535 + 1).to_bytes(2), payload])

    def _discard_acks(self) -> None:
        with suppress(ConnectionResetError):
            while self._socket.recv(1 << 16):
                time.sleep(0.05)
