"""The far end of each transport: a pty, sockets on loopback, and a fake at bleak's interface."""

import asyncio
import contextlib
import os
import select
import socket
import tty
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import wire_formats as wire
from live_runs import Command, run
from servers import unused_port, wait_until

MUSE_UUID = "273e{:04x}-4c4d-454d-96be-f03bac821358".format


class Pty:
    """A serial device behind a link, so that it can be unplugged and come back under the same name."""

    def __init__(self, folder):
        self.path, self.heard = folder / "ttyUSB0", b""
        self.plug_in()

    def plug_in(self):
        self._device, self._port = os.openpty()
        tty.setraw(self._port)
        os.set_blocking(self._device, False)
        self.path.symlink_to(os.ttyname(self._port))

    def close(self):
        self.path.unlink()
        os.close(self._device)
        os.close(self._port)

    def expect(self, command):
        def has_come():
            with contextlib.suppress(BlockingIOError):
                self.heard += os.read(self._device, 99)
            return command in self.heard

        wait_until(has_come, what=f"the command {command}")
        self.heard = self.heard.partition(command)[2]

    def write(self, data):
        rest = memoryview(bytes(data))
        while rest:
            assert select.select([], [self._device], [], 60)[1], "nobody reads the port"
            rest = rest[os.write(self._device, rest) :]

    def start_as_cyton(self, *, daisy=False):
        self.expect(b"v")
        self.write(b"OpenBCI V3 8-16 channel\n" + b"On Daisy ADS1299 Device ID: 0x3E\n" * daisy + b"$$$")
        self.expect(b"b")

    def start_as_thinkgear(self, has_been_heard):
        """Opening a port discards what waits in it, so say "no contact" until the bridge repeats that."""

        def heard():
            self.write(b"\xaa\xaa\x02\x02\xc8\x35")
            return has_been_heard()

        wait_until(heard, what="the bridge to open the port")


class FakeMuse:
    """Takes the place of bleak's scanner and client. Once started, it notifies `samples_uv` on AF7."""

    def __init__(self, samples_uv, *, names=("Muse-1A2B",), athena=False, battery_percent=90):
        self.samples_uv, self.athena, self.battery_percent = samples_uv, athena, battery_percent
        self.in_sight = [SimpleNamespace(name=name, address=f"00:55:DA:00:00:0{n}") for n, name in enumerate(names)]
        self.commands, self.connections, self.is_connected = [], [], False
        self.services = self

    def install(self, patch=setattr):
        import bleak

        patch(bleak, "BleakScanner", self)
        patch(bleak, "BleakClient", self._client)
        return self

    async def discover(self, timeout):
        return self.in_sight

    def get_characteristic(self, uuid):
        return uuid if self.athena or uuid != MUSE_UUID(0x13) else None

    @contextlib.asynccontextmanager
    async def _client(self, device):
        self.connections.append(device.address)
        self.is_connected, self._callbacks = True, {}
        yield self
        self.is_connected = False

    async def start_notify(self, uuid, callback):
        self._callbacks[uuid] = callback

    async def write_gatt_char(self, uuid, data, response):
        from bleak.exc import BleakError

        if not self.is_connected:
            raise BleakError("Not connected")
        assert uuid == MUSE_UUID(0x01)
        self.commands.append(bytes(data))
        if data == b"\x02d\n":
            self._notifying = asyncio.create_task(self._notify())
        elif data == b"\x06dc001\n" and self.commands[-2] == data:
            self._notifying = asyncio.create_task(self._notify_as_athena())
        elif data == b"\x02s\n":
            for piece in (
                b'{"hn":"MuseS","b',
                b'p":%d' % (self.battery_percent // 10),
                b'%d,"rc":0}' % (self.battery_percent % 10),
            ):
                self._callbacks[uuid](None, bytearray(bytes([len(piece)]) + piece.ljust(19, b"9")))

    async def _notify_as_athena(self):
        blocks = wire.athena_blocks(self.samples_uv, first=250)
        for first in range(0, len(blocks), 5):
            packet = wire.athena_packet([wire.athena_block(0x47, 0, bytes(36)), *blocks[first : first + 5]])
            self._callbacks[MUSE_UUID(0x13)](None, bytearray(packet))
            if first % 500 == 0:
                await asyncio.sleep(0.001)

    async def _notify(self):
        self._callbacks[MUSE_UUID(0x0B)](
            None, bytearray(bytes(2) + (512 * self.battery_percent).to_bytes(2) + bytes(16))
        )
        ours, others = (wire.muse_packets(sign * self.samples_uv, first=12 * 65_500) for sign in (1, -1))
        for count, (packet, other) in enumerate(zip(ours, others, strict=True)):
            for number in (0x06, 0x05, 0x03, 0x04):
                self._callbacks[MUSE_UUID(number)](None, bytearray(packet if number == 0x04 else other))
            if count % 500 == 499:
                await asyncio.sleep(0.001)


def _udp_queue_is_empty(port):
    sockets = (line.split() for line in Path("/proc/net/udp").read_text().splitlines())
    return all(fields[4].endswith(":00000000") for fields in sockets if fields[1].endswith(f":{port:04X}"))


def _pieces(samples_uv, encode, size=4000):
    return (encode(samples_uv[first : first + size], first) for first in range(0, len(samples_uv), size))


@contextlib.contextmanager
def _serial(device, samples_uv, folder, options):
    with contextlib.closing(Pty(folder)) as pty, Command("bridge", device, "--port", pty.path, *options) as bridge:
        if device == "cyton":
            pty.start_as_cyton()
        else:
            pty.start_as_thinkgear(lambda: "no contact" in bridge.stderr)
        for packets in _pieces(samples_uv, wire.cyton_packets if device == "cyton" else wire.thinkgear_packets):
            pty.write(packets)
        yield bridge


@contextlib.contextmanager
def _muse(device, samples_uv, folder, options):
    np.save(folder / "muse.npy", samples_uv)
    prelude = (
        f"import sys, numpy; sys.path.append({str(Path(__file__).parent)!r}); import stand_in_devices\n"
        f"stand_in_devices.FakeMuse(numpy.load({str(folder / 'muse.npy')!r}), athena={device == 'athena'}).install()"
    )
    with Command("bridge", "muse", *options, prelude=prelude) as bridge:
        yield bridge


@contextlib.contextmanager
def _mind_monitor(device, samples_uv, folder, options):
    port = unused_port()
    with socket.socket(type=socket.SOCK_DGRAM) as phone, Command("bridge", device, "--port", port, *options) as bridge:
        bridge.says("listening for OSC")
        for count, messages in enumerate(_pieces(samples_uv, wire.mind_monitor_packets, 200)):
            phone.sendto(wire.osc_bundle(messages), ("127.0.0.1", port))
            if count % 10 == 9:  # UDP would drop what the bridge has no room for.
                wait_until(lambda: _udp_queue_is_empty(port), what="the bridge to read")
        yield bridge


@contextlib.contextmanager
def _zmax(device, samples_uv, folder, options):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(90)
        with (
            Command("bridge", device, "--port", server.getsockname()[1], *options) as bridge,
            server.accept()[0] as peer,
        ):
            assert peer.recv(99) == b"HELLO\n"
            peer.sendall(b"DEBUG: 1.06-00\r\n_DONGLE_INSERTED\r\n")
            for lines in _pieces(samples_uv, wire.zmax_packets):
                peer.sendall(lines.tobytes())
            yield bridge


WIRE_FORMATS = {
    "cyton": (250, _serial),
    "thinkgear": (512, _serial),
    "muse": (256, _muse),
    "athena": (256, _muse),
    "mind-monitor": (256, _mind_monitor),
    "zmax": (256, _zmax),
}


def bridged_stages(device, samples_uv, rate_hz, broker, folder):
    """The final stages of whole epochs sent in a wire format through `bridge` and a broker to `run`."""
    from scipy.signal import resample_poly

    device_hz, play = WIRE_FORMATS[device]
    epochs, ratio = int(len(samples_uv) / rate_hz / 30), Fraction(device_hz, int(rate_hz))
    # A second more, since a live scorer closes an epoch only once it has seen past its end.
    samples_uv = np.append(samples_uv, samples_uv[: int(rate_hz)])
    # Resampled about each phase's own gain, or the recording's DC offset would leave a ripple on its flat epochs.
    gain = resample_poly(np.ones(len(samples_uv)), ratio.numerator, ratio.denominator)
    samples_uv = resample_poly(samples_uv, ratio.numerator, ratio.denominator) / gain
    if device in ("muse", "athena", "mind-monitor"):
        samples_uv /= 2  # AF7-TP9 is scored, and their TP9 is the negative of AF7.

    def finals():
        return [event["stage"] for event in scorer.events if event["status"] == "final"]

    with run(broker, "--mqtt", "--no-store") as scorer:
        scorer.says("ready")
        with play(device, samples_uv, folder, ("--to", "mqtt", "--broker", broker.url)) as bridge:
            wait_until(
                lambda: any(f'"epoch":{epochs - 1},' in line for line in scorer.lines[-30:]), 900, "the last epoch"
            )
            assert bridge.stop() == 0
        assert scorer.stop() == 0
    return finals()[:epochs]
