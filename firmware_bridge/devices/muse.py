"""Muse 2, Muse S and Muse S Athena over Bluetooth LE."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator
from functools import partial

import bleak
from bleak.backends.device import BLEDevice
from bleak.exc import BleakError

from firmware_bridge.decoders.athena import PRESET, AthenaDecoder
from firmware_bridge.decoders.muse import LABELS, MuseDecoder, command
from firmware_bridge.device import Device
from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk

_UUID = "273e{:04x}-4c4d-454d-96be-f03bac821358".format
_CONTROL, _TELEMETRY, _ATHENA_SENSORS, _ATHENA_MORE_SENSORS = map(_UUID, (0x01, 0x0B, 0x13, 0x14))
_ELECTRODES = [_UUID(number) for number in (0x03, 0x04, 0x05, 0x06)]
# Each command with the pause after it, as muse-lsl, OpenMuse and BrainFlow all send them: version, status, halt, the
# preset, status, start (twice), low latency, status.
_ATHENA_START = [(text, 0.2) for text in ("v6", "s", "h", PRESET, "s")]
_ATHENA_START += [("dc001", 0.05), ("dc001", 0.1), ("L1", 0.3), ("s", 0.0)]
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
        arrived: list[Chunk] = []
        try:
            async with bleak.BleakClient(await self._find()) as client:
                is_athena = client.services.get_characteristic(_ATHENA_SENSORS) is not None
                try:
                    decoder = await (_start_athena(client, arrived) if is_athena else _start_muse(client, arrived))
                    kept_alive = time.monotonic()
                    while client.is_connected or arrived:
                        await asyncio.sleep(_POLL_S)
                        self.counter_span = decoder.counter_span
                        self._report_battery(decoder.battery_percent)
                        chunks, arrived[:] = arrived[:], []
                        yield chunks
                        # No known client sends an Athena a keep-alive.
                        if not is_athena and time.monotonic() - kept_alive > self._keep_alive_s:
                            await _send(client, "k")
                            kept_alive = time.monotonic()
                finally:
                    with contextlib.suppress(BleakError, OSError):
                        await _send(client, "h")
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


async def _start_muse(client: bleak.BleakClient, arrived: list[Chunk]) -> MuseDecoder:
    decoder = MuseDecoder()

    def on_packet(channel: int, _characteristic: object, packet: bytearray) -> None:
        arrived.extend(decoder.feed(channel, bytes(packet)))

    await _send(client, "p21")
    for channel, characteristic in enumerate(_ELECTRODES):
        await client.start_notify(characteristic, partial(on_packet, channel))
    with contextlib.suppress(BleakError):
        await client.start_notify(_TELEMETRY, lambda _, packet: decoder.feed_telemetry(bytes(packet)))
    await _send(client, "d")
    return decoder


async def _start_athena(client: bleak.BleakClient, arrived: list[Chunk]) -> AthenaDecoder:
    decoder = AthenaDecoder()

    def on_packets(_characteristic: object, packets: bytearray) -> None:
        arrived.extend(decoder.feed(bytes(packets)))

    await client.start_notify(_ATHENA_SENSORS, on_packets)
    with contextlib.suppress(BleakError):
        await client.start_notify(_CONTROL, lambda _, reply: decoder.feed_reply(bytes(reply)))
    with contextlib.suppress(BleakError):
        await client.start_notify(_ATHENA_MORE_SENSORS, on_packets)
    for text, pause_s in _ATHENA_START:
        await _send(client, text)
        await asyncio.sleep(pause_s)
    return decoder


async def _send(client: bleak.BleakClient, text: str) -> None:
    await client.write_gatt_char(_CONTROL, command(text), response=False)
