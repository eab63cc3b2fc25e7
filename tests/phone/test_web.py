import http.client
import json
import re
import time
from pathlib import Path

import pytest
from audience import TOKENS, Peer, Servers
from servers import wait_until

import streamsleep
from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.messages.cue_events import AlarmsChanged
from streamsleep.phone.eeg import EegSink
from streamsleep.stream.clock import Clock
from streamsleep.transport.address import BrokerAddress

BAND = "streamsleep/v1/band"
APP = Path(streamsleep.__file__).parent / "phone" / "static"
EVENTS = []
UPGRADE = {
    "Upgrade": "websocket",
    "Connection": "Upgrade",
    "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Protocol": "mqtt",
}


@pytest.fixture(scope="module")
def servers():
    alarms = RuleEngine(CueOptions(), Clock(), EVENTS.append)
    with Servers(alarms=alarms, eeg=EegSink()) as running:
        yield running


def get(servers, path, headers=()):
    connection = http.client.HTTPConnection("127.0.0.1", servers.web_port, timeout=60)
    connection.request("GET", path, headers=dict(headers))
    response = connection.getresponse()
    body = response.read() if response.status != 101 else b""
    connection.close()
    return response.status, body


def post(servers, path, body, token, headers=()):
    connection = http.client.HTTPConnection("127.0.0.1", servers.web_port, timeout=60)
    connection.request("POST", path, body, {"Authorization": f"Bearer {token}"} | dict(headers))
    status = connection.getresponse().status
    connection.close()
    return status


def viewer(servers, password=TOKENS.viewer, **options):
    return Peer(servers.web_port, password, websocket=True, **options)


def test_every_file_of_the_page_is_served_and_none_names_another_host(servers):
    for path in APP.rglob("*.*"):
        assert get(servers, f"/{path.relative_to(APP).as_posix()}") == (200, path.read_bytes())
        assert set(re.findall(rb"https?://[\w.]+", path.read_bytes())) <= {b"http://www.w3.org"}


def test_the_worker_keeps_all_that_tonights_page_loads():
    kept = set(re.findall(r'"([\w.]+\.(?:js|css|mp4))"', (APP / "worker.js").read_text()))
    files = [path for path in APP.rglob("*") if path.suffix in (".js", ".css", ".mp4")]
    loaded = [path for path in files if path.parent.name not in ("review", "control")]
    assert kept == {path.name for path in loaded} - {"worker.js"}


@pytest.mark.parametrize(
    "path",
    ["/../errors.py", "/%2e%2e/errors.py", "/..%2ferrors.py", "/..%5cerrors.py", f"/{APP.parent}/errors.py", "/%00"],
)
def test_no_path_leaves_the_static_folder(servers, path):
    assert get(servers, path)[0] == 404


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "127.0.0.1.other.example"},
        {"Host": "other.example@localhost"},
        {"Host": "["},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_foreign_host_or_origin_is_refused(servers, headers):
    assert get(servers, "/", headers)[0] in (400, 403)
    assert get(servers, "/mqtt", UPGRADE | headers)[0] in (400, 403)


def test_only_the_control_token_on_our_own_page_changes_the_alarm(servers):
    def deadlines():
        return {alarm.deadline for event in EVENTS if isinstance(event, AlarmsChanged) for alarm in event.alarms}

    moment = time.time() + 600
    body = json.dumps({"device": None, "opens": moment, "deadline": moment, "id": "any"})
    for path in ("/api/alarm/set", "/api/alarm/snooze", "/api/alarm/cancel"):
        tokens = ["", "wrong", TOKENS.device, TOKENS.viewer]
        assert [post(servers, path, body, token) for token in tokens] == [401, 401, 401, 403]
        for foreign in ({"Origin": "http://other.example"}, {"Origin": "null"}, {"Host": "other.example"}):
            assert post(servers, path, body, TOKENS.control, foreign) == 403
        assert get(servers, path, {"Authorization": f"Bearer {TOKENS.control}"})[0] == 404
    assert not deadlines()
    assert post(servers, "/api/alarm/set", body, TOKENS.control) == 200
    assert deadlines() == {moment}


@pytest.mark.parametrize(
    "body",
    [
        "",
        "[]",
        '{"device": null, "opens": 0}',
        '{"device": null, "opens": NaN, "deadline": NaN}',
        '{"device": null, "opens": true, "deadline": "07:00"}',
        '{"device": null, "opens": 1e300, "deadline": 1e300}',
        '{"device": null, "opens": 0, "deadline": 0}',
    ],
)
def test_an_alarm_that_makes_no_sense_is_refused(servers, body):
    assert post(servers, "/api/alarm/set", body, TOKENS.control) == 400


@pytest.mark.parametrize("path", ["/api/site", "/api/trace?device=band", "/api/spectrogram?device=band"])
def test_the_data_routes_need_a_token_even_on_loopback(servers, path):
    assert get(servers, path)[0] == get(servers, path, {"Authorization": f"Bearer {TOKENS.device}"})[0] == 401


def test_the_pages_own_origin_is_let_in(servers):
    for host in (f"127.0.0.1:{servers.web_port}", f"localhost:{servers.web_port}"):
        assert get(servers, "/mqtt", UPGRADE | {"Host": host, "Origin": f"http://{host}"})[0] == 101


@pytest.mark.parametrize("password", [None, "", "wrong", TOKENS.viewer[:-1], TOKENS.device, "é"])
def test_without_the_viewers_token_the_websocket_is_refused_even_on_loopback(servers, password):
    with viewer(servers, password) as stranger:
        assert not stranger.accepted


@pytest.mark.parametrize("outside", [False, True], ids=["embedded", "Mosquitto"])
def test_a_viewer_reads_labels_but_no_samples_and_publishes_nothing(request, outside):
    broker = BrokerAddress(port=request.getfixturevalue("mosquitto").port) if outside else None
    with Servers(broker=broker) as servers, Peer(servers.port) as local:
        local.publish(f"{BAND}/hypnogram", retain=True)
        local.subscribe("#")
        with viewer(servers) as phone, viewer(servers, will=(f"{BAND}/status", b"{}")) as meddler:
            assert not phone.subscribe(f"{BAND}/eeg")
            assert phone.subscribe("#")
            meddler.publish(f"{BAND}/stage", retain=True)
            meddler.publish(f"{BAND}/eeg")
            meddler.vanish()
            for topic in (f"{BAND}/eeg", f"{BAND}/eeg/7", "house/door", f"{BAND}/revision"):
                local.publish(topic)
            assert phone.until(f"{BAND}/revision") == [f"{BAND}/hypnogram"]
        assert local.until(f"{BAND}/revision") == [f"{BAND}/hypnogram", f"{BAND}/eeg", f"{BAND}/eeg/7", "house/door"]


def test_a_late_viewer_gets_the_newest_retained_messages_only(servers):
    with Peer(servers.port) as local, viewer(servers) as early:
        early.subscribe(f"{BAND}/#")
        for leaf, payload in [("stage", b"1"), ("stage", b"2"), ("trigger", b"3")]:
            local.publish(f"{BAND}/{leaf}", payload, retain=leaf == "stage")
        early.until(f"{BAND}/trigger")
        with viewer(servers) as late:
            late.subscribe(f"{BAND}/#")
            local.publish(f"{BAND}/revision", b"4")
            late.until(f"{BAND}/revision")
    assert [(message.payload, message.retain) for message in late.messages] == [(b"2", True), (b"4", False)]


def test_viewers_are_disconnected_while_the_outside_broker_is_away(mosquitto):
    with Servers(broker=BrokerAddress(port=mosquitto.port)) as servers:
        with viewer(servers) as phone:
            mosquitto.stop()
            wait_until(lambda: not phone.paho.is_connected(), what="the viewer's disconnection")
        mosquitto.start()
        wait_until(lambda: get(servers, "/mqtt", UPGRADE)[0] == 101, what="the WebSocket's return")
