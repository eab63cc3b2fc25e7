"""An alarm on one machine: its webhook, the system's player and the Enter key."""

import asyncio
import os
import socket
import subprocess
import sys
import threading
import time
import wave
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer

from streamsleep import StreamsleepError
from streamsleep.cues.bedside import open_cues
from streamsleep.cues.options import CueOptions
from streamsleep.messages.commands import CancelAlarm, SetAlarm
from streamsleep.messages.cue_events import AlarmsChanged, SavedRules, Trigger
from streamsleep.messages.events import Tick


class Machine:
    def __init__(self):
        self.now, self.events = 1_800_000_000.0, []

    def time(self):
        return self.now

    def last(self, kind):
        return [event for event in self.events if isinstance(event, kind)][-1]

    @asynccontextmanager
    async def ringing(self, **options):
        async with open_cues(CueOptions(**options), self, self.events.append) as self.engine:
            self.engine.execute(SetAlarm(None, self.now + 60, self.now + 60))
            self.now += 60
            self.engine.handle(Tick())
            yield

    async def tick_until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.02)
                self.engine.handle(Tick())


@asynccontextmanager
async def receiver(handler):
    (app := web.Application()).router.add_post("/{any}", handler)
    async with LocalServer(app, host="127.0.0.1") as server:
        yield f"http://me:password@127.0.0.1:{server.port}/secret"


def test_the_webhook_is_tried_again_without_holding_up_the_scorer_or_showing_its_address(caplog):
    machine, requests = Machine(), []

    async def receive(request):
        requests.append((request.headers, await request.json()))
        return web.Response(status=503 if len(requests) == 1 else 200)

    async def night():
        async with receiver(receive) as url, machine.ringing(webhook=url, ring=False):
            assert machine.last(Trigger) and not requests
            await machine.tick_until(lambda: len(requests) == 2)

    asyncio.run(night())
    sent = machine.last(Trigger).to_json() | {"message": "Time to wake up (alarm)"}
    assert [body for _, body in requests] == [sent] * 2
    assert requests[0][0]["Authorization"] == "Basic bWU6cGFzc3dvcmQ="
    assert machine.last(AlarmsChanged).rings_on == ("webhook",)
    ours = "".join(record.getMessage() for record in caplog.records if record.name.startswith("streamsleep"))
    assert "503" in ours and "secret" not in ours and "password" not in ours


def test_the_webhook_follows_no_redirect(caplog):
    machine, paths = Machine(), []

    async def receive(request):
        paths.append(request.path)
        return web.Response(status=307, headers={"Location": "/elsewhere"})

    async def night():
        async with receiver(receive) as url, machine.ringing(webhook=url, ring=False):
            await machine.tick_until(lambda: "Check --webhook" in caplog.text)

    asyncio.run(night())
    assert paths == ["/secret"]


def test_a_receiver_that_never_answers_does_not_hold_up_the_end():
    async def night(url):
        async with Machine().ringing(webhook=url, ring=False):
            began = time.monotonic()
        return time.monotonic() - began, len(asyncio.all_tasks())

    with socket.create_server(("127.0.0.1", 0)) as silent:
        seconds, tasks = asyncio.run(night(f"http://127.0.0.1:{silent.getsockname()[1]}/"))
    assert seconds < 9 and tasks == 1, "the call itself would wait for ten seconds"


@pytest.mark.parametrize("url", ["", "my-topic", "ftp://127.0.0.1/x", "http://", "http://127.0.0.1:port/"])
def test_what_is_no_web_address_is_refused_at_bedtime(url):
    with pytest.raises(StreamsleepError, match="--webhook"):
        CueOptions.parse(webhook=url)


def test_a_quiet_machine_starts_no_thread_and_an_error_counts_as_a_crash():
    machine, threads = Machine(), set(threading.enumerate())

    async def night():
        async with machine.ringing(ring=False):
            assert set(threading.enumerate()) <= threads
            raise StreamsleepError("broken")

    with pytest.raises(StreamsleepError, match="broken"):
        asyncio.run(night())
    assert machine.last(SavedRules).state["running"]


@pytest.mark.parametrize("has_player", [True, False])
def test_without_the_extra_the_machine_rings_by_its_player_or_else_its_bell(tmp_path, monkeypatch, capfd, has_player):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    if has_player:
        (tmp_path / "aplay").write_text(f'#!/bin/sh\n/bin/cp "$1" {tmp_path}/$$.wav\n')
        (tmp_path / "aplay").chmod(0o700)
    machine = Machine()

    def has_rung():
        return len(list(tmp_path.glob("*.wav"))) > 2 if has_player else "\a" in capfd.readouterr().err

    async def night():
        async with machine.ringing():
            await machine.tick_until(has_rung)
            machine.engine.execute(CancelAlarm(machine.last(Trigger).id))

    asyncio.run(night())
    for thread in (thread for thread in threading.enumerate() if thread.name == "player"):
        thread.join(60)
        assert not thread.is_alive()
    assert machine.last(AlarmsChanged).rings_on == ("machine",) * has_player
    for path in sorted(tmp_path.glob("*.wav"), key=lambda path: path.stat().st_size)[-1:]:
        with wave.open(str(path)) as sound:
            assert any(sound.readframes(sound.getnframes()))


ON_A_TERMINAL = """
import asyncio, fcntl, logging, sys, termios
from test_bedside import Machine

async def night():
    async with (machine := Machine()).ringing():
        await machine.tick_until(lambda: not machine.engine.ringing)

fcntl.ioctl(0, termios.TIOCSCTTY, 0)
sys.modules["sounddevice"] = None
logging.basicConfig(level="INFO", stream=sys.stdout)
asyncio.run(night())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_enter_stops_the_alarm():
    keyboard, terminal = os.openpty()
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parent), "PATH": ""}
    pipes = {"stdin": terminal, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ON_A_TERMINAL], env=variables, start_new_session=True, **pipes) as run:
        assert any("press Enter" in line for line in run.stdout)
        os.write(keyboard, b"\n")
        assert 'the alarm "alarm" is stopped' in run.stdout.read()
    os.close(keyboard)
    os.close(terminal)
    assert run.returncode == 0
