"""A NeuroSky TGAM module or MindWave on a serial port, wired or Bluetooth."""

from collections.abc import AsyncGenerator

from firmware_bridge.decoders.thinkgear import ThinkGearDecoder
from firmware_bridge.device import Device
from firmware_bridge.devices.serial_port import SerialPort, require_port
from streamsleep.stream.chunk import Chunk

_BAUD = 57_600


class ThinkGear(Device):
    name = "ThinkGear"
    silence_advice = "Switch it on, and check that the module is set to 57,600 baud with raw output."
    labels = ("Fp1",)

    def __init__(self, port: str | None) -> None:
        self._path = require_port(port)

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        decoder = ThinkGearDecoder()
        async with SerialPort(self._path, _BAUD) as port:
            while True:
                yield decoder.feed(await port.read())
                self._report_contact(decoder.on_skin)
