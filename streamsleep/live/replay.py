"""Plays chunks into a sender at a chosen speed."""

import asyncio
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from streamsleep.dsp.epocher import check_rate
from streamsleep.offline.recording import check_length, naming
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.senders import LslSender, MqttSender

_PACKET_WALL_S = 0.1
# LSL tells a sender nothing of its listeners' progress, so top speed stays well below what one can read.
_MOST_LSL_SAMPLES_PER_S = 250_000


def open_playable(path: Path, channels: Sequence[str], unit: str | None, rate_hz: float | None) -> RecordingSource:
    """Refuses now what a scorer would refuse out of sight."""
    source = RecordingSource(path, channels=channels, unit=unit, rate_hz=rate_hz, keep_unscored=True)
    with naming(path):
        check_rate(source.rate_hz)
        check_length(source.duration_s)
    return source


async def play(
    chunks: Iterable[Chunk],
    sender: LslSender | MqttSender,
    speed: float,
    on_progress: Callable[[float], None] | None = None,
) -> None:
    """`speed` may be infinite. `on_progress` gets the seconds of the recording sent so far."""
    loop = asyncio.get_running_loop()
    started = loop.time()
    for chunk in chunks:
        if isinstance(sender, LslSender):
            speed = min(speed, _MOST_LSL_SAMPLES_PER_S / chunk.rate_hz)
        size = math.ceil(min(_PACKET_WALL_S * speed, EPOCH_S) * chunk.rate_hz)
        for start in range(0, chunk.samples.shape[1], size):
            piece = Chunk(chunk.samples[:, start : start + size], chunk.rate_hz, chunk.index + start, chunk.unit)
            end_s = piece.end / piece.rate_hz
            await asyncio.sleep(max(0.0, started + end_s / speed - loop.time()))
            sender.send(piece)
            await sender.catch_up()
            if on_progress is not None:
                on_progress(end_s)
