"""An alarm on one scorer: its file, its webhook and the system's player."""

import asyncio
import json
import sys
import time
import wave

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer
from servers import wait_until

from streamsleep import StreamsleepError
from streamsleep.cues import webhook as webhook_module
from streamsleep.cues.bedside import BedsideSink
from streamsleep.cues.ringer import Ringer
from streamsleep.cues.rules import own_alarm
from streamsleep.cues.times import parse_window
from streamsleep.cues.webhook import Webhook
from streamsleep.store.firings import FiringLog

IN_TWO_HOURS = own_alarm(*parse_window(time.strftime("%H:%M", time.localtime(time.time() + 7200))))


class Scorer:
    def __init__(self, folder, *rules, make_ringer=None, webhook=None):
        self.fired, self.news = [], []
        outputs = {"folder": folder, "make_ringer": make_ringer, "webhook": webhook}
        self.sink = BedsideSink(rules, FiringLog(None), self.fired.append, self.news.append, **outputs)
        self.sink.tick()

    @property
    def alarms(self):
        return self.news[-1]["alarms"] if self.news else []

    def set_alarm(self, in_s):
        deadline = time.time() + in_s
        self.sink.set_alarm(None, deadline, deadline)

    def ring(self):
        self.set_alarm(600)
        self.sink.alarms.change(*self.sink.alarms, deadline=time.time() - 1)
        self.sink.tick()

    def crash(self):
        self.sink._file._lock.release()  # As the system does for a process that dies.


@pytest.mark.parametrize("end", ["crash", "stop"])
def test_an_alarm_that_was_moved_is_still_moved_after_a_restart(tmp_path, end):
    before = Scorer(tmp_path, IN_TWO_HOURS)
    before.set_alarm(600)
    assert Scorer(tmp_path).alarms == [], "a second scorer has alarms of its own"
    before.crash() if end == "crash" else before.sink.close()
    assert Scorer(tmp_path, IN_TWO_HOURS).alarms == before.alarms


@pytest.mark.parametrize(("end", "alarms"), [("crash", 0), ("stop", 1)])
def test_a_cancellation_survives_a_crash_but_not_a_fresh_start(tmp_path, end, alarms):
    before = Scorer(tmp_path, IN_TWO_HOURS)
    before.sink.cancel(before.alarms[0]["id"])
    before.crash() if end == "crash" else before.sink.close()
    assert len(Scorer(tmp_path, IN_TWO_HOURS).alarms) == alarms


@pytest.mark.parametrize(("end", "rings"), [("crash", 1), ("stop", 0)])
def test_a_deadline_that_passes_during_a_crash_rings_on_the_restart(tmp_path, end, rings):
    before = Scorer(tmp_path)
    before.set_alarm(600)
    before.crash() if end == "crash" else before.sink.close()
    saved = json.loads((path := tmp_path / "alarms-0.json").read_text())
    saved["alarms"][0]["deadline"] -= 700
    path.write_text(json.dumps(saved))
    assert len(Scorer(tmp_path).fired) == rings


def test_a_damaged_file_of_alarms_costs_only_a_warning(tmp_path):
    (tmp_path / "alarms-0.json").write_text('{"version": 1, "running": true, "alarms": [3]}')
    assert len(Scorer(tmp_path, IN_TWO_HOURS).alarms) == 1


def test_the_webhook_is_tried_again_without_holding_up_the_scorer_or_showing_its_address(monkeypatch, caplog):
    monkeypatch.setattr(webhook_module, "_PAUSES_S", (0, 0))
    requests = []

    async def receive(request):
        requests.append((request.headers, await request.json()))
        return web.Response(status=503 if len(requests) == 1 else 200)

    async def night():
        (app := web.Application()).router.add_post("/secret", receive)
        async with LocalServer(app, host="127.0.0.1") as server:
            webhook = Webhook(f"http://me:password@127.0.0.1:{server.port}/secret")
            (scorer := Scorer(None, webhook=webhook)).ring()
            assert scorer.fired and not requests
            await asyncio.gather(*webhook._calls)
        return scorer

    scorer = asyncio.run(night())
    assert [body for _, body in requests] == [scorer.fired[0] | {"message": "Time to wake up (alarm)"}] * 2
    assert requests[0][0]["Authorization"] == "Basic bWU6cGFzc3dvcmQ="
    assert scorer.news[-1]["rings_on"] == ["webhook"]
    ours = "".join(record.getMessage() for record in caplog.records if record.name.startswith("streamsleep"))
    assert "503" in ours and "secret" not in ours and "password" not in ours


def test_the_webhook_follows_no_redirect():
    paths = []

    async def receive(request):
        paths.append(request.path)
        return web.Response(status=307, headers={"Location": "/elsewhere"})

    async def night():
        (app := web.Application()).router.add_post("/{any}", receive)
        async with LocalServer(app, host="127.0.0.1") as server:
            (webhook := Webhook(f"http://127.0.0.1:{server.port}/hook")).call({"rule": "alarm"})
            await asyncio.gather(*webhook._calls)

    asyncio.run(night())
    assert paths == ["/hook"]


@pytest.mark.parametrize("url", ["", "my-topic", "ftp://127.0.0.1/x", "http://", "http://127.0.0.1:port/"])
def test_what_is_no_web_address_is_refused_at_bedtime(url):
    with pytest.raises(StreamsleepError, match="--webhook"):
        Webhook(url)


@pytest.mark.parametrize("has_player", [True, False])
def test_without_the_extra_the_machine_rings_by_its_player_or_else_its_bell(tmp_path, monkeypatch, capfd, has_player):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    if has_player:
        (tmp_path / "aplay").write_text(f'#!/bin/sh\n/bin/cp "$1" {tmp_path}/$$.wav\n')
        (tmp_path / "aplay").chmod(0o700)
    scorer = Scorer(None, make_ringer=lambda: Ringer(None, None))
    scorer.ring()
    if has_player:
        wait_until(lambda: len(list(tmp_path.glob("*.wav"))) > 2, what="the chime")
    else:
        wait_until(lambda: "\a" in capfd.readouterr().err, what="the bell")
    wait_until(lambda: scorer.sink._ringer.works is not None, what="the trial")
    scorer.sink.cancel(scorer.fired[0]["id"])
    wait_until(lambda: not any(thread.is_alive() for thread in scorer.sink._ringer._threads), what="silence")
    assert scorer.news[-1]["rings_on"] == ["machine"] * has_player
    for path in sorted(tmp_path.glob("*.wav"), key=lambda path: path.stat().st_size)[-1:]:
        with wave.open(str(path)) as sound:
            assert any(sound.readframes(sound.getnframes()))
