"""What another machine can reach. Both machines are network namespaces, joined only to each other."""

import contextlib
import ctypes
import http.client
import os
import pty
import re
import socket
import stat
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from audience import Peer
from live_runs import Command, eeg, packets
from servers import system_program

from streamsleep.formats.folders import default_folder
from streamsleep.transport.tokens import Tokens, load_tokens, token_path, tokens_for_tonight

LAPTOP, PHONE = "10.77.0.1", "10.77.0.2"
BAND = "streamsleep/v1/band"


@pytest.fixture(scope="module")
def on():
    """`with on(LAPTOP):` makes this thread's new sockets and processes belong to that machine."""
    ip, names = system_program("ip"), {host: f"streamsleep-{uuid.uuid4().hex[:8]}" for host in (LAPTOP, PHONE)}
    setns = ctypes.CDLL(None).setns

    @contextlib.contextmanager
    def enter(host):
        with Path("/proc/thread-self/ns/net").open() as home, Path(f"/run/netns/{names[host]}").open() as there:
            assert setns(there.fileno(), 0) == 0
            try:
                yield
            finally:
                assert setns(home.fileno(), 0) == 0

    with contextlib.ExitStack() as stack:
        for name in names.values():
            if subprocess.run([ip, "netns", "add", name], capture_output=True).returncode:
                pytest.skip("needs the right to make network namespaces")
            stack.callback(subprocess.run, [ip, "netns", "delete", name])
        commands = [f"-n {names[LAPTOP]} link add eth0 type veth peer name eth0 netns {names[PHONE]}"]
        for host, name in names.items():
            commands += [f"-n {name} address add {host}/24 dev eth0"]
            commands += [f"-n {name} link set {link} up" for link in ("lo", "eth0")]
        for command in commands:
            subprocess.run([ip, *command.split()], check=True)
        yield enter


def status_of(headers):
    with contextlib.closing(http.client.HTTPConnection(LAPTOP, 8420, timeout=60)) as connection:
        connection.request("GET", "/", headers=headers)
        return connection.getresponse().status


def test_by_default_everything_listens_on_loopback_and_only_the_owner_reads_the_files(on, monkeypatch):
    monkeypatch.delenv("STREAMSLEEP_STORE")
    with on(LAPTOP), Command("run", "--mqtt", umask=0) as scorer:
        scorer.says("ready")
        with Path(f"/proc/{scorer.process.pid}/net/tcp").open() as table:
            listening = {row[1] for row in map(str.split, table) if row[3] == "0A"}
        assert listening == {f"0100007F:{port:04X}" for port in (1883, 8420)}
        with on(PHONE):
            for port in (1883, 8420):
                with pytest.raises(ConnectionRefusedError):
                    socket.create_connection((LAPTOP, port), timeout=60)
        modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in default_folder().iterdir()}
    assert {"nights.sqlite", "nights.sqlite-wal", "viewer.token", "device.token"} <= modes.keys()
    assert set(modes.values()) == {0o600}
    assert stat.S_IMODE(default_folder().stat().st_mode) == 0o700


def test_with_lan_each_token_opens_its_own_door_and_no_other(on, cli):
    with on(LAPTOP), Command("run", "--mqtt", "--lan") as scorer, contextlib.ExitStack() as stack:
        scorer.says("ready")
        tokens = load_tokens()
        assert cli("phone").stdout == f"http://{LAPTOP}:8420/#token={tokens.viewer}\n"
        local = stack.enter_context(Peer(1883))
        local.subscribe("#")
        stack.enter_context(on(PHONE))

        def peer(password, websocket=False, **options):
            port = 8420 if websocket else 1883
            return stack.enter_context(Peer(port, password, host=LAPTOP, websocket=websocket, **options))

        wrong = (None, "wrong", Tokens().limited_to("band"))
        assert not any(peer(word, websocket).accepted for word in wrong for websocket in (False, True))
        assert peer(tokens.limited_to("band")).accepted
        assert [status_of(headers) for headers in ({}, {"Host": PHONE}, {"Origin": f"http://{PHONE}"})] == [
            200,
            403,
            403,
        ]
        band, app, page = peer(tokens.device), peer(tokens.viewer), peer(tokens.viewer, True)
        for client in (band, app, page):
            assert not client.subscribe("streamsleep/v1/+/eeg")
            assert client.subscribe("#")
            client.publish("streamsleep/v1/forged/stage", retain=True)
        for client in (app, page):
            client.publish("streamsleep/v1/forged/eeg", packets(eeg(1))[0])
        for payload in packets(eeg(1)):
            band.publish(f"{BAND}/eeg", payload)
        for client in (band, app, page):
            assert client.until(f"{BAND}/stage") == [f"{BAND}/status"]
        assert set(local.until(f"{BAND}/stage")) == {f"{BAND}/eeg", f"{BAND}/status"}
        assert scorer.stop() == 0
    assert str(token_path("viewer")) in scorer.stderr
    assert not re.search(f"{tokens.viewer}|{tokens.device}", scorer.stderr + "".join(scorer.lines))


def test_a_terminal_gets_the_address_as_a_qr_code(on):
    import segno

    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "streamsleep", "run", "--mqtt", "--lan", "--json"]
    with on(LAPTOP), subprocess.Popen(command, stderr=terminal, env=os.environ | {"PYTHONUTF8": "1"}) as scorer:
        os.close(terminal)
        shown = b""
        try:
            while b"ready" not in shown:
                shown += os.read(screen, 4096)
        finally:
            scorer.kill()
            os.close(screen)
    address = f"http://{LAPTOP}:8420/#token={load_tokens().viewer}"
    assert address in shown.decode()
    lines = re.findall("[█▀▄][█▀▄ ]+", shown.decode())
    dark = [[cell not in lit for cell in line] for line in lines for lit in ("█▀", "█▄")]
    expected = [list(map(bool, row)) for row in segno.make(address, error="l").matrix_iter(border=2)]
    assert dark[: len(expected)] == expected


def test_tokens_last_until_they_are_renewed(cli):
    first = load_tokens()
    assert load_tokens() == first
    assert first.viewer != first.device
    assert first.viewer not in repr(first)
    printed = cli("phone", "--new-tokens", "--device-token").stdout
    second = load_tokens()
    assert printed == f"{second.device}\n"
    assert not {first.viewer, first.device} & {second.viewer, second.device}


def test_an_emptied_token_file_does_not_become_an_empty_password():
    load_tokens()
    token_path("viewer").write_text("\n")
    assert len(load_tokens().viewer) == 32


def test_a_night_goes_on_where_tokens_cannot_be_kept(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "file"))
    assert len(tokens_for_tonight().viewer) == 32
    assert "this run only" in caplog.text
