import os
import re
import shutil
import signal
import socket
from pathlib import Path

import numpy as np
import pylsl
import wire_formats as wire
from live_runs import EPOCH, RATE, Command, Outlet, eeg, unique_name
from servers import wait_until

from streamsleep.offline.stored import list_nights
from streamsleep.scoring.model import Model
from streamsleep.tonight.settings_file import read_settings, settings_path

PORTS = ("--port", 0, "--web-port", 0)


def children(command):
    tasks = Path(f"/proc/{command.process.pid}/task").iterdir()
    return [int(pid) for task in tasks for pid in (task / "children").read_text().split()]


def has_scored(command, epoch):
    wait_until(lambda: any(label["epoch"] >= epoch for label in command.events), what=f"epoch {epoch}")


def test_a_second_start_needs_no_options_goes_on_with_the_night_and_ends_with_its_report(tmp_path):
    name, samples = unique_name(), eeg(8)
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "bundle-v1.ssm", tmp_path / "mine.ssm")
    chosen = ("--alarm", "06:30-07:00", "--model", "mine.ssm", "--participant", "P01", "--hop", 10, "--lsl-markers")
    with Command("tonight", "--lsl-stream", name, *chosen, "--json", *PORTS, cwd=tmp_path) as first:
        outlet = Outlet(name)
        outlet.push(samples[: 4 * EPOCH + RATE])
        has_scored(first, 3)
        first.says("your choices are saved")
        assert first.stop(signal.SIGINT) == 0
    outlet.close()
    assert "Night 1: asleep for" in first.stderr and "closing its lid" in first.stderr

    assert "participant" not in read_settings(settings_path())
    with Command("tonight", "--json") as second:
        outlet = Outlet(name)
        assert pylsl.resolve_byprop("name", f"streamsleep-{name}", timeout=60)
        outlet.push(samples[4 * EPOCH + RATE :], 4 * EPOCH + RATE)
        has_scored(second, 6)
        assert second.stop(signal.SIGINT) == 0
    assert "alarm: 06:30-07:00" in second.stderr
    (night,) = list_nights(os.environ["STREAMSLEEP_STORE"])
    assert night["epochs"] >= 7 and "Night 1:" in second.stderr
    assert (night["model"], night["participant"]) == (Model(tmp_path / "mine.ssm").name, "P01")
    assert night["model"] != Model().name
    assert "Sleep report" in Path(re.search("The report is (.+)", second.stderr)[1]).read_text()


def test_the_bridge_is_restarted_when_it_dies_and_never_outlives_tonight_and_needs_no_lsl(tmp_path):
    def stream_until(peer, condition):
        assert peer.recv(99) == b"HELLO\n"
        pieces = iter(np.tile(eeg(8), 20).reshape(-1, RATE))
        wait_until(lambda: peer.sendall(wire.zmax_packets(next(pieces)).tobytes()) or condition(), what="signal")

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        (tmp_path / "pylsl.py").write_text("raise RuntimeError('as on a Raspberry Pi, there is no liblsl')")
        options = ("--headband", "zmax", "--address", server.getsockname()[1], *PORTS)
        with Command("tonight", *options, env=os.environ | {"PYTHONPATH": str(tmp_path)}) as tonight:
            with server.accept()[0] as peer:
                stream_until(peer, lambda: "contact: " in tonight.stderr)
                os.kill(children(tonight)[0], signal.SIGKILL)
                tonight.says("the bridge stopped, and is started again")
            wait_until(lambda: "no signal" in "".join(tonight.lines), what="the silence")
            with server.accept()[0] as peer:
                stream_until(peer, lambda: "".join(tonight.lines).count("scoring") == 2)
                tonight.process.kill()
                peer.settimeout(60)
                assert peer.recv(99) == b""
    assert len(list_nights(os.environ["STREAMSLEEP_STORE"])) == 1


def test_a_night_that_ends_in_silence_gets_its_report_while_tonight_runs_on(tmp_path):
    name, flat = unique_name(), tmp_path / "the battery is flat"
    hours_pass = (
        "import os; from streamsleep.stream.clock import Clock; now = Clock.now\n"
        f"Clock.now = lambda clock: now(clock) + 7300 * os.path.exists({str(flat)!r})"
    )
    with Command("tonight", "--lsl-stream", name, "--json", *PORTS, prelude=hours_pass) as tonight:
        (outlet := Outlet(name)).push(eeg(8))
        has_scored(tonight, 7)
        outlet.close()
        flat.touch()
        tonight.says("`streamsleep view")
        assert tonight.process.poll() is None
        assert tonight.stop(signal.SIGINT) == 0
    (report,) = re.findall("The report is (.+)", tonight.stderr)
    assert "Sleep report" in Path(report).read_text() and "of 4 min in bed" in tonight.stderr
