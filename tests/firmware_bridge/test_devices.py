"""Each transport under the real relay, with a sender that only keeps what it gets."""

import asyncio
import contextlib
import socket
import threading

import numpy as np
import pytest
import wire_formats as wire
from brainflow.board_shim import BoardIds, BoardShim
from pythonosc.osc_message_builder import build_msg
from recording_files import noise
from servers import wait_until
from stand_in_devices import FakeMuse, Pty

from firmware_bridge.devices.brainflow_board import BrainFlowBoard, board_parameters
from firmware_bridge.devices.cyton import Cyton
from firmware_bridge.devices.mind_monitor import MindMonitor
from firmware_bridge.devices.muse import Muse
from firmware_bridge.devices.serial_port import SerialPort
from firmware_bridge.devices.thinkgear import ThinkGear
from firmware_bridge.devices.zmax import ZMax
from firmware_bridge.relay import Relay
from streamsleep.errors import StreamsleepError

SIGNAL = noise(120)


class Relaying:
    def __init__(self, device, channels=()):
        self.chunks, self._relay = [], Relay(device, self._open, channels)
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._relay.run())
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[asyncio.wait([self._task])])

    def _open(self, names, rate_hz):
        self.names, self.rate_hz = names, rate_hz
        return contextlib.nullcontext(self)

    def send(self, chunk):
        self.chunks.append(chunk)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self._loop.close()

    def samples(self, count):
        wait_until(lambda: self._task.done() or sum(chunk.samples.shape[1] for chunk in self.chunks) >= count)
        if self._task.done():
            self._task.result()
        return np.hstack([chunk.samples for chunk in self.chunks])[:, :count]

    def gap_s(self):
        return (self.chunks[-1].end - sum(chunk.samples.shape[1] for chunk in self.chunks)) / self.rate_hz


def test_a_command_is_still_written_if_its_sender_is_cancelled_while_it_waits_for_a_read(tmp_path):
    async def cancel_while_writing(path):
        async with SerialPort(path, 115_200) as port:
            jobs = [asyncio.create_task(job) for job in (port.read(), port.write(b"s"))]
            await asyncio.sleep(0)
            jobs[1].cancel()
            await asyncio.wait(jobs)

    with contextlib.closing(Pty(tmp_path)) as pty:
        asyncio.run(cancel_while_writing(str(pty.path)))
        pty.expect(b"s")


def test_a_cyton_that_is_unplugged_is_started_again_and_the_time_between_is_a_gap(tmp_path, caplog):
    with contextlib.closing(Pty(tmp_path)) as pty:
        with Relaying(Cyton(str(pty.path))) as relaying:
            pty.start_as_cyton()
            pty.write(wire.cyton_packets(SIGNAL[:21]))
            relaying.samples(20)
            pty.close()
            wait_until(lambda: "no such port" in caplog.text)
            pty.plug_in()
            pty.start_as_cyton()
            pty.write(wire.cyton_packets(SIGNAL[20:41]))
            np.testing.assert_allclose(relaying.samples(40)[0], SIGNAL[:40], atol=0.02)
            assert relaying.gap_s() > 1.9
        pty.expect(b"s")


def test_a_cyton_that_falls_silent_is_reset_and_a_daisy_is_noticed(tmp_path):
    with contextlib.closing(Pty(tmp_path)) as pty:
        cyton = Cyton(str(pty.path))
        cyton.silence_limit_s = 2
        with Relaying(cyton) as relaying:
            pty.expect(b"v")  # Unanswered, as by a board that is switched off.
            pty.start_as_cyton(daisy=True)
            pty.write(wire.cyton_packets(SIGNAL))
            assert (relaying.samples(50).shape, relaying.rate_hz) == ((16, 50), 125)


def test_a_muse_is_started_kept_alive_found_again_and_halted(monkeypatch):
    muse = FakeMuse(SIGNAL).install(monkeypatch.setattr)
    with Relaying(Muse(None, keep_alive_s=0.1), ["AF7-TP9"]) as relaying:
        wait_until(lambda: len(muse.commands) >= 4)
        assert muse.commands[:4] == [b"\x04p21\n", b"\x02d\n", b"\x02k\n", b"\x02k\n"]
        muse.in_sight = FakeMuse(SIGNAL, names=["Muse-1A2B", "Muse-Next-Bed"]).in_sight[::-1]
        muse.is_connected = False
        np.testing.assert_allclose(relaying.samples(240)[0], 2 * np.tile(SIGNAL, 2), atol=0.5)
    assert muse.connections == ["00:55:DA:00:00:00"] * 2
    assert muse.commands[-1] == b"\x02h\n"


def test_an_athena_is_started_without_its_optics_and_halted(monkeypatch):
    muse = FakeMuse(SIGNAL, athena=True).install(monkeypatch.setattr)
    with Relaying(Muse(None)) as relaying:
        np.testing.assert_allclose(relaying.samples(120), np.outer([-1, 1, -1, -1], SIGNAL), atol=0.05)
        assert (relaying.names, relaying.rate_hz) == (["TP9", "AF7", "AF8", "TP10"], 256)
    assert b" ".join(command[1:-1] for command in muse.commands) == b"v6 s h p21 s dc001 dc001 L1 s h"


@pytest.mark.parametrize(
    ("athena", "percent", "level"), [(False, 15, "WARNING"), (True, 15, "WARNING"), (False, 95, "INFO")]
)
def test_a_muses_battery_is_told_once_and_a_low_one_is_a_warning(monkeypatch, caplog, athena, percent, level):
    caplog.set_level("INFO")
    FakeMuse(SIGNAL, athena=athena, battery_percent=percent).install(monkeypatch.setattr)
    with Relaying(Muse(None)) as relaying:
        relaying.samples(120)
    (told,) = (record for record in caplog.records if "battery" in record.message)
    assert told.levelname == level and f"{percent}%" in told.message


@pytest.mark.parametrize(
    ("surroundings", "complaint"),
    [
        ({"names": ["Kettle", None]}, "no Muse is in sight"),
        ({"names": ["Muse-1", "MuseS-2"]}, "Muse-1.*MuseS-2.*--address"),
    ],
)
def test_a_muse_that_cannot_be_used_is_explained(monkeypatch, surroundings, complaint):
    FakeMuse(SIGNAL, **surroundings).install(monkeypatch.setattr)
    with Relaying(Muse(None)) as relaying, pytest.raises(StreamsleepError, match=complaint):
        relaying.samples(1)


def test_an_hdserver_that_hangs_up_is_greeted_again(caplog):
    with socket.create_server(("127.0.0.1", 0)) as server, Relaying(ZMax(str(server.getsockname()[1]))) as relaying:
        server.settimeout(60)
        for part in (SIGNAL[:20], SIGNAL[20:40]):
            with server.accept()[0] as peer:
                assert peer.recv(99) == b"HELLO\n"
                peer.sendall(wire.zmax_packets(part, battery_v=3.6).tobytes() + b"D.06-80")
        np.testing.assert_allclose(relaying.samples(40)[0], SIGNAL[:40], atol=0.04)
        assert relaying.names == ["F7-Fpz", "F8-Fpz"]
        assert relaying.gap_s() > 0.9
    assert caplog.text.count("battery is low (3.60 V)") == 1


def test_a_second_phone_is_not_mixed_into_the_first(free_port, caplog):
    caplog.set_level("INFO")
    with Relaying(MindMonitor(str(free_port))) as relaying, contextlib.ExitStack() as stack:
        phones = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2)]
        phones[1].bind(("127.0.0.2", 0))
        wait_until(lambda: "listening" in caplog.text)
        phones[0].sendto(build_msg("/muse/batt", [1250, 3700, 3700, 30]).dgram, ("127.0.0.1", free_port))
        for message in wire.mind_monitor_packets(SIGNAL[:50]):
            for phone in phones:
                phone.sendto(bytes(message), ("127.0.0.1", free_port))
        np.testing.assert_array_equal(relaying.samples(50)[1], 840 + SIGNAL[:50])
    assert "ignoring 127.0.0.2" in caplog.text and "battery is low (12%)" in caplog.text


def test_the_synthetic_brainflow_board_streams():
    with Relaying(BrainFlowBoard("synthetic", None, [])) as relaying:
        assert relaying.samples(100).std(axis=1).all()
        assert (len(relaying.names), relaying.names[0], relaying.rate_hz) == (16, "Fz", 250)


def test_a_brainflow_file_is_played_with_its_masters_layout_and_its_gaps(tmp_path):
    data = np.zeros((32, 120))
    data[0], data[1], data[30] = (200 + np.arange(120)) % 256, SIGNAL, 1.7e9 + np.arange(120) / 250
    np.savetxt(tmp_path / "night", np.delete(data, range(50, 60), axis=1).T, "%.6f", "\t")
    board = BrainFlowBoard("-3", None, [f"file={tmp_path / 'night'}", "master_board=synthetic"])
    with Relaying(board, ["Fz"]) as relaying:
        np.testing.assert_array_equal(relaying.samples(110)[0], np.delete(SIGNAL, range(50, 60)))
        assert round(relaying.gap_s() * 250) % 256 == 10


@pytest.mark.parametrize(
    ("device", "complaint"),
    [
        (lambda folder, port: Cyton(None), "name the serial port with --port"),
        (lambda folder, port: ThinkGear(str(folder / "ttyUSB9")), "there is no such port"),
        (lambda folder, port: ZMax(f"127.0.0.1:{port}"), "no HDServer answers"),
        (lambda folder, port: ZMax("127.0.0.1:99999"), "is no network address"),
        (lambda folder, port: BrainFlowBoard("sinthetic", None, []), "such as synthetic"),
        (lambda folder, port: BrainFlowBoard("playback_file", None, []), "master_board=NAME"),
        (lambda folder, port: BrainFlowBoard("synthetic", None, ["colour=red"]), 'no setting "colour"'),
        (lambda folder, port: BrainFlowBoard("-3", None, ["master_board=-1", f"file={folder}/none"]), "cannot run"),
    ],
)
def test_what_is_wrong_at_bedtime_ends_the_bridge_with_its_cause(tmp_path, free_port, device, complaint):
    with pytest.raises(StreamsleepError, match=complaint), Relaying(device(tmp_path, free_port)) as relaying:
        relaying.samples(1)


def test_mind_monitor_listens_beyond_loopback_only_when_allowed():
    with pytest.raises(StreamsleepError, match="--lan"):
        MindMonitor("0.0.0.0:5000")


@pytest.mark.parametrize(
    ("board", "address", "field"),
    [
        ("MUSE_2", "Muse-1A2B", "serial_number"),
        ("MUSE_S_ATHENA", "00:55:DA:B9:FA:20", "mac_address"),
        ("MUSE_S", "8C1D3F0A-52B7-4E69-9A41-7D0E6B2C95F3", "mac_address"),
        ("MUSE_2_BLED", "COM3", "serial_port"),
        ("MUSE_2_BLED", "Muse-1A2B", "serial_number"),
        ("GANGLION", "/dev/ttyACM0", "serial_port"),
        ("GANGLION_NATIVE", "Ganglion-77c1", "serial_number"),
        ("CYTON", "/dev/serial/by-path/pci-0000:00:14.0-usb-0:2:1.0:0-port0", "serial_port"),
        ("CYTON_WIFI", "192.168.4.1", "ip_address"),
        ("UNICORN", "UN-2021.05.36", "serial_number"),
        ("PLAYBACK_FILE", "night.csv", "file"),
        ("IRONBCI_32", "/dev/ttyACM0", "serial_port"),
    ],
)
def test_an_address_goes_to_the_field_that_the_brainflow_board_reads(board, address, field):
    parameters = board_parameters(BoardIds[f"{board}_BOARD"], address, [])
    assert [name for name, value in vars(parameters).items() if value == address] == [field]


def test_an_address_that_brainflow_would_ignore_is_refused_and_a_missing_one_is_pointed_out(caplog):
    with pytest.raises(StreamsleepError, match="serial port, which the BrainFlow board muse_2 would ignore"):
        BrainFlowBoard("muse_2", "/dev/ttyACM0", [])
    BrainFlowBoard("muse_2", None, ["serial_number=Muse-1A2B"])
    assert not caplog.text
    BrainFlowBoard("muse_2", None, [])
    assert "first muse_2 in sight" in caplog.text


def test_a_brainflow_built_for_another_processor_is_explained(monkeypatch):
    def load():
        raise OSError("libBoardController.so: cannot open shared object file")

    monkeypatch.setattr(BoardShim, "disable_board_logger", load)
    with pytest.raises(StreamsleepError, match="Build BrainFlow from its source"):
        BrainFlowBoard("synthetic", None, [])


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ("", "preset=p21"),
        ("low_latency=false", "preset=p21;low_latency=false"),
        ("p1041", "p1041"),
        ("preset=p50",) * 2,
    ],
)
def test_brainflow_leaves_an_athenas_optics_off_unless_a_preset_is_named(given, sent):
    assert board_parameters(BoardIds.MUSE_S_ATHENA_BOARD, "MuseS-1A2B", [f"other_info={given}"]).other_info == sent


def test_a_brainflow_that_scales_an_athena_wrongly_is_refused(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "5.22.2")
    with pytest.raises(StreamsleepError, match=r"Install 5\.23"):
        BrainFlowBoard("muse_s_athena", "MuseS-1A2B", [])
