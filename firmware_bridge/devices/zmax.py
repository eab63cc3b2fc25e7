"""Hypnodyne ZMax, through the maker's HDServer."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import closing

from firmware_bridge.decoders.zmax import LABELS, ZMaxDecoder
from firmware_bridge.device import Device
from firmware_bridge.devices.endpoint import parse_endpoint
from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk

_PORT = 8000
_EMPTY_V, _LOW_V, _BEYOND_FULL_V = 2.5, 3.8, 4.6  # A lithium cell is about half full at 3.8 V.


class ZMax(Device):
    name = "ZMax"
    silence_advice = "Plug in the dongle, switch the headband on, and connect to it in HDRecorder."
    labels = LABELS

    def __init__(self, address: str | None) -> None:
        self._host, self._port = parse_endpoint(address, "127.0.0.1", _PORT)

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        try:
            reader, writer = await asyncio.open_connection(self._host, self._port)
        except OSError as error:
            raise StreamsleepError(
                f"no HDServer answers at {self._host}:{self._port}. Start it, or say where it is with --address."
            ) from error
        decoder = ZMaxDecoder()
        with closing(writer):
            writer.write(b"HELLO\n")
            while data := await reader.read(1 << 18):
                chunks = decoder.feed(data)
                if (volts := decoder.battery_v) is not None and _EMPTY_V < volts < _BEYOND_FULL_V:
                    self._tell_battery(f"{volts:.2f} V", is_low=volts < _LOW_V)
                yield chunks
