"""OpenBCI Cyton, through its USB dongle."""

import contextlib
from collections.abc import AsyncGenerator

from firmware_bridge.decoders.cyton import COUNTER_MODULUS, CytonDecoder
from firmware_bridge.device import Device
from firmware_bridge.devices.serial_port import SerialPort, require_port
from streamsleep.stream.chunk import Chunk

_BAUD = 115_200
_RESET, _START, _STOP = b"v", b"b", b"s"
_END_OF_REPLY = b"$$$"


class Cyton(Device):
    name = "Cyton"
    silence_advice = "Switch the board to PC and the dongle to GPIO 6, and check the battery."

    def __init__(self, port: str | None) -> None:
        self._path = require_port(port)

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        async with SerialPort(self._path, _BAUD) as port:
            # A board that was left streaming has to stop before it can answer.
            await port.write(_STOP)
            await port.read()
            await port.write(_RESET)
            reply = b""
            while not reply.rstrip().endswith(_END_OF_REPLY):
                reply = reply[-4096:] + await port.read()
            decoder = CytonDecoder(daisy=b"On Daisy" in reply)
            self.labels = decoder.labels
            self.counter_span = COUNTER_MODULUS * 8 // len(decoder.labels)
            await port.write(_START)
            try:
                while True:
                    yield decoder.feed(await port.read())
            finally:
                with contextlib.suppress(OSError):
                    await port.write(_STOP)
