"""Muse 2 and Muse S over Bluetooth LE."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator
from functools import partial

import bleak
from bleak.backends.device import BLEDevice
from bleak.exc import BleakError

from firmware_bridge.decoders.muse import LABELS, MuseDecoder, command
from firmware_bridge.device import Device
from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk

_UUID = "273e{:04x}-4c4d-454d-96be-f03bac821358".format
_CONTROL, _ATHENA_SENSORS = _UUID(0x01), _UUID(0x13)
_ELECTRODES = [_UUID(number) for number in (0x03, 0x04, 0x05, 0x06)]
_SCAN_S = 5.0
_POLL_S = 0.05


class Muse(Device):
    name = "Muse"
    silence_advice = "Charge it, and close any app that is connected to it."
    labels = LABELS
    silence_limit_s = 30.0  # Scanning and connecting count towards it.

    def __init__(self, address: str | None, *, keep_alive_s: float = 10.0) -> None:
        self._wanted, self._keep_alive_s = address, keep_alive_s

    async def connection(self) -> AsyncGenerator[list[Chunk], None]:
        decoder = MuseDecoder()
        arrived: list[Chunk] = []

        def on_packet(channel: int, _characteristic: object, packet: bytearray) -> None:
            arrived.extend(decoder.feed(channel, bytes(packet)))

        try:
            async with bleak.BleakClient(await self._find()) as client:
                send = partial(client.write_gatt_char, _CONTROL, response=False)
                _refuse_athena(client)
                await send(command("p21"))
                for channel, characteristic in enumerate(_ELECTRODES):
                    await client.start_notify(characteristic, partial(on_packet, channel))
                await send(command("d"))
                try:
                    kept_alive = time.monotonic()
                    while client.is_connected or arrived:
                        await asyncio.sleep(_POLL_S)
                        chunks, arrived[:] = arrived[:], []
                        yield chunks
                        if time.monotonic() - kept_alive > self._keep_alive_s:
                            await send(command("k"))
                            kept_alive = time.monotonic()
                finally:
                    with contextlib.suppress(BleakError, OSError):
                        await send(command("h"))
        except (BleakError, EOFError) as error:
            raise ConnectionError(str(error.args[0]) if error.args else "Bluetooth failed") from error

    async def _find(self) -> BLEDevice:
        try:
            in_sight = await bleak.BleakScanner.discover(timeout=_SCAN_S)
        except (BleakError, OSError) as error:
            raise StreamsleepError(
                f"Bluetooth does not work here ({error}). Switch it on, or add an adapter."
            ) from error
        muses = [device for device in in_sight if "muse" in (device.name or "").casefold()]
        listed = ", ".join(f"{device.name} ({device.address})" for device in muses) or "none"
        if self._wanted:
            wanted = self._wanted.casefold()
            muses = [
                device for device in in_sight if wanted in (device.address.casefold(), (device.name or "").casefold())
            ]
        if not muses:
            which = f'the Muse "{self._wanted}" is not' if self._wanted else "no Muse is"
            raise StreamsleepError(f"{which} in sight. Found: {listed}. Switch it on, and close any app that uses it.")
        if len(muses) > 1:
            raise StreamsleepError(f"several Muses are in sight: {listed}. Say which with --address.")
        self._wanted = muses[0].address  # After a dropout, never the band of the person in the next bed.
        return muses[0]


def _refuse_athena(client: bleak.BleakClient) -> None:
    if client.services.get_characteristic(_ATHENA_SENSORS) is not None:
        raise StreamsleepError(
            "this is a Muse S Athena, which speaks another protocol. "
            "Use `streamsleep bridge brainflow --board muse_s_athena`, or an app that streams it to LSL."
        )
