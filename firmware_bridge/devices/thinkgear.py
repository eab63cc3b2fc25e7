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

    def __init__(self, port: str | None, *, mark_off_skin: bool = True) -> None:
        self._path, self._mark_off_skin = require_port(port), mark_off_skin

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        decoder = ThinkGearDecoder(mark_off_skin=self._mark_off_skin)
        async with SerialPort(self._path, _BAUD) as port:
            while True:
                yield decoder.feed(await port.read())
                self._report_contact(decoder.off_skin)
