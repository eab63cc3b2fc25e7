"""Samples through a pipe, from a bridge to the `tonight` that started it.

A line is the Unix time of position 0, a space and a JSON packet. Both ends are one installation, so it has no version.
"""

import os
import sys
from contextlib import suppress
from typing import Self

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.messages.packet import Packet, decode_packet, encode_json
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.transport.senders import in_packet_sizes


class PipeSender:
    """Takes the process's standard output for itself, so that nothing a driver prints gets among the samples."""

    def __init__(self) -> None:
        self.channels: tuple[str, ...] = ()
        self._pipe = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        self._origin: float | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        with suppress(OSError):
            self._pipe.close()

    def send(self, chunk: Chunk) -> None:
        if self._origin is None:
            self._origin = Clock().time() - chunk.end / chunk.rate_hz
        try:
            for part in in_packet_sizes(chunk):
                self._pipe.write(b"%r %b\n" % (self._origin, encode_json(Packet("pipe", part, False, self.channels))))
            self._pipe.flush()
        except OSError as error:
            raise StreamsleepError("nothing reads the samples any more.") from error


def decode_line(line: bytes) -> tuple[Packet, np.ndarray]:
    """The packet, and the Unix time of each of its samples."""
    origin, _, payload = line.partition(b" ")
    packet = decode_packet(payload)
    return packet, float(origin) + np.arange(packet.chunk.index, packet.chunk.end) / packet.chunk.rate_hz
