"""Carries a device's samples to LSL, MQTT or a pipe for as long as it runs, whatever breaks in between."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import aclosing

from firmware_bridge.device import Device
from firmware_bridge.pacer import Pacer
from streamsleep.errors import StreamsleepError
from streamsleep.stream.channels import ChannelPick, derive, pick_channels
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.transport.pipe import PipeSender
from streamsleep.transport.senders import LslSender, MqttSender

log = logging.getLogger(__name__)

_SEND_EVERY_S = 0.1
# While nothing can be sent, larger packets waste less of the buffer, and are quicker to catch up on.
_SEND_EVERY_S_WHILE_AWAY = 5.0
_RETRY_S = 1.0
_SILENCE_WARNING_S = 8.0
_now = Clock().now  # It goes on while a laptop sleeps, so that the time asleep becomes a gap.

Sender = LslSender | MqttSender | PipeSender
OpenSender = Callable[[Sequence[str], float], Sender]
"""Makes a sender for these channel names and this rate."""


class Relay:
    """What is wrong before the first sample raises; what goes wrong later is reported and outwaited.

    With no `channels` it sends them all, and the scorer chooses.
    """

    def __init__(self, device: Device, open_sender: OpenSender, channels: Sequence[str]) -> None:
        self._device, self._open_sender, self._channels = device, open_sender, channels
        self._pacer = Pacer()
        self._layout: tuple[tuple[str, ...], float] | None = None
        self._last_heard = _now()
        self._complaint = ""

    async def run(self) -> None:
        """Until cancelled."""
        reading = asyncio.create_task(self._read_for_ever())
        try:
            while self._layout is None:
                await self._tick(reading)
            labels, rate_hz = self._layout
            picks = self._picks(labels)
            names = [pick.name for pick in picks]
            async with self._open_sender(names, rate_hz) as sender:
                log.info("sending %s of %s at %g Hz", ", ".join(names), self._device.name, rate_hz)
                await self._send_for_ever(sender, picks, reading)
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)

    def _picks(self, labels: Sequence[str]) -> list[ChannelPick]:
        if not self._channels:
            return [ChannelPick(label, index) for index, label in enumerate(labels)]
        return pick_channels(labels, self._channels)

    async def _send_for_ever(self, sender: Sender, picks: Sequence[ChannelPick], reading: asyncio.Task[None]) -> None:
        def send(now: float) -> None:
            for chunk in self._pacer.take(now):
                sender.send(Chunk(derive(chunk.samples, picks), chunk.rate_hz, chunk.index))

        sent = _now()
        try:
            while True:
                await self._tick(reading)
                if not _is_cut_off(sender) or _now() - sent > _SEND_EVERY_S_WHILE_AWAY:
                    send(sent := _now())
        except asyncio.CancelledError:
            send(math.inf)
            if isinstance(sender, MqttSender) and sender.connection.last_fault is not None:
                log.warning("stopping while the broker is away: the samples that wait for it are lost")
            raise

    async def _tick(self, reading: asyncio.Task[None]) -> None:
        await asyncio.sleep(_SEND_EVERY_S)
        if reading.done():
            reading.result()
        if not self._complaint and _now() - self._last_heard > _SILENCE_WARNING_S:
            self._complain(f"no samples come from {self._device.name}. {self._device.silence_advice}")

    async def _read_for_ever(self) -> None:
        while True:
            try:
                await self._read_connection()
                raise ConnectionError("it closed the connection")
            except (StreamsleepError, OSError) as error:
                cause = str(error).rstrip(".") or "it does not answer"
                if self._layout is not None:
                    self._complain(f"lost {self._device.name} ({cause}); trying until it is back")
                elif isinstance(error, StreamsleepError):
                    raise
                else:
                    self._complain(f"no samples come from {self._device.name} ({cause}). {self._device.silence_advice}")
            self._pacer.reconnected()
            await asyncio.sleep(_RETRY_S)

    async def _read_connection(self) -> None:
        device, limit_s = self._device, self._device.silence_limit_s
        async with asyncio.timeout(limit_s) as watchdog, aclosing(device.connection()) as connection:
            async for chunks in connection:
                if chunks:
                    self._accept(chunks)
                    if limit_s is not None and not watchdog.expired():
                        watchdog.reschedule(asyncio.get_running_loop().time() + limit_s)

    def _accept(self, chunks: Sequence[Chunk]) -> None:
        layout = (tuple(self._device.labels), chunks[0].rate_hz)
        if self._layout not in (None, layout):
            raise StreamsleepError("it came back with other channels. Restart the bridge to use them.")
        self._layout, self._last_heard = layout, _now()
        if self._complaint:
            log.info("samples come from %s", self._device.name)
            self._complaint = ""
        for chunk in chunks:
            self._pacer.add(chunk, self._last_heard, self._device.counter_span)

    def _complain(self, message: str) -> None:
        if message != self._complaint:
            log.warning("%s", message)
        self._complaint = message


def _is_cut_off(sender: Sender) -> bool:
    return isinstance(sender, MqttSender) and not sender.connection.connected.is_set()
