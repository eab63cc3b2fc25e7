"""What a live source hands to the run loop."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import Layout
from streamsleep.stream.montage import Montage


@dataclass(slots=True)  # Not frozen, for the same reason as a Chunk.
class Delivery:
    """A chunk and whose it is. Either the device names its `session` and counts samples, or they have `stamps`.

    `clock_offset_s` turns a stamp into this machine's LSL time. `end` marks the session's last chunk.
    `channels` name the chunk's rows. Without a `montage` they are just what the model takes. `others` has the same
    moments of the channels that the `layout` keeps besides. `start` is the Unix time of sample 0 by the device.
    """

    device: str
    chunk: Chunk
    channels: tuple[str, ...]
    session: str | None = None
    stamps: np.ndarray | None = None
    clock_offset_s: float = 0.0
    end: bool = False
    montage: Montage | None = None
    layout: Layout | None = None
    others: np.ndarray | None = None
    start: float | None = None


class BlockingSource(Protocol):
    """One device's samples, for a thread to read. `stop` is called from another thread, and ends `deliveries`."""

    def deliveries(self) -> Iterator[Delivery]: ...

    def stop(self) -> None: ...
