import json
import shutil
import time
from datetime import datetime
from functools import partial

import pytest
from api_client import ask, request
from audience import TOKENS, Peer, Servers
from engines import cue, write_records
from live_runs import Client, Command, eeg, packets
from servers import unused_port, wait_until
from stored_nights import store_night

import streamsleep
from streamsleep.errors import StreamsleepError
from streamsleep.phone.library import Library
from streamsleep.phone.origins import allowed_origins
from streamsleep.store.archive import delete_nights, open_archive
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.tokens import Tokens, load_tokens

ANNA = "Anna's/bänd"
LIMITED = TOKENS.limited_to(ANNA)
APP = "capacitor://localhost"
UPGRADE = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec_WebSocket_Version": "13"}
UPGRADE |= {"Sec_WebSocket_Key": "MDEyMzQ1Njc4OWFiY2RlZg==", "Sec_WebSocket_Protocol": "mqtt"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Its nights are numbered in this order, which is not that of their dates."""
    folder = tmp_path_factory.mktemp("store")
    starts = [("band", 3, 23), (ANNA, 1, 23), ("band", 3, 1), (ANNA, 4, 22), ("band", 4, 22)]
    for number, (device, day, hour) in enumerate(starts, 1):
        store_night(
            folder, eeg(12), device=device, session=f"s{number}", start=datetime(2026, 3, day, hour).timestamp()
        )
    write_records(folder, cue("s1", 65.0))
    return folder


@pytest.fixture(scope="module")
def servers(store):
    with Servers(library=Library(store), origins=(APP,)) as running:
        yield running


@pytest.fixture
def viewer(servers):
    return partial(ask, servers.web_port, TOKENS.viewer)


def numbers(page):
    return [night["night"] for night in page["nights"]]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({}, [5, 4, 1, 3, 2]),
        ({"device": ANNA}, [4, 2]),
        ({"device": "nobody"}, []),
        ({"from": "2026-03-02", "to": "2026-03-03"}, [1, 3]),
        ({"to": "2026-03-02", "device": "band"}, [3]),  # One in the morning belongs to the evening before.
    ],
)
def test_nights_come_newest_first_by_device_and_date(viewer, query, expected):
    assert numbers(page := viewer("nights", **query)) == expected
    assert page["next"] is None


def test_paging_gives_each_night_once_while_nights_come_and_go(store, tmp_path):
    with Servers(library=Library(copy := shutil.copytree(store, tmp_path / "copy")), live=False) as servers:
        pages = [ask(servers.web_port, TOKENS.viewer, "nights", limit=1)]
        with open_archive(copy) as archive:
            listed = archive.find(5)
        store_night(copy, eeg(2), session="newer")
        delete_nights(copy, [listed])
        while cursor := pages[-1]["next"]:
            pages.append(ask(servers.web_port, TOKENS.viewer, "nights", limit=2, cursor=cursor))
    assert list(map(numbers, pages)) == [[5], [4, 1], [3, 2]]


def test_a_viewer_gets_a_nights_corrected_stages_its_summary_and_its_cues(viewer, store):
    (night := streamsleep.load_night(1, store)).correct(0, "N3")
    detail = viewer("nights/1")
    assert (detail["stages"], detail["summary"]) == (night.hypnogram, dict(night.summary))
    assert detail["stages"][0] == "3" != detail["model_stages"][0]
    assert detail["confidence"] == [label.confidence for label in night.labels]
    assert (detail["final"], detail["quality"]) == (12, ["ok"] * 12)
    assert [(each["rule"], each["onset_s"]) for each in detail["cues"]] == [("cue", 65)]
    assert viewer("nights", device="band")["nights"][1].items() <= detail.items()
    assert "no night 99" in viewer("nights/99", 404)["error"]


def test_trends_are_of_one_device(viewer):
    assert [day["nights"] for day in viewer("trends", device="band")["days"]] == [[3], [1], [5]]
    assert [day["date"] for day in viewer("trends", device=ANNA, days=2)["days"]] == ["2026-03-04"]
    assert viewer("trends", device="nobody")["days"] == []


@pytest.mark.parametrize(
    ("route", "query", "cause"),
    [
        ("nights", {"devise": "band"}, 'no parameter "devise"'),
        ("nights", {"device": ""}, "one value"),
        ("nights", {"device": "\0"}, "one value"),
        ("nights", {"device": ["band", ANNA]}, "one value"),
        ("nights", {"from": "01/03/2026"}, "a date such as"),
        ("nights", {"from": "2026-03-02", "to": "2026-03-01"}, "Swap"),
        ("nights", {"limit": 0}, "from 1 to 200"),
        ("nights", {"limit": "²"}, "from 1 to 200"),
        ("nights", {"cursor": "2"}, "earlier answer"),
        ("trends", {"days": -1}, "from 1 to 3660"),
        ("status", {"device": "x" * 129}, "128 characters"),
    ],
)
def test_a_query_that_is_not_understood_is_refused(viewer, route, query, cause):
    assert cause in viewer(route, 400, **query)["error"]


def test_a_store_that_is_empty_absent_or_broken_is_told_apart(tmp_path):
    with Servers(library=Library(tmp_path), live=False) as servers:
        viewer = partial(ask, servers.web_port, TOKENS.viewer)
        assert (viewer("nights")["nights"], viewer("trends")["device"]) == ([], None)
        assert viewer("status") == {"scorer": False, "devices": []}
        (tmp_path / "nights.sqlite").write_bytes(b"not a database" * 100)
        viewer("nights", 503)
    with Servers() as servers:
        assert "no night store" in ask(servers.web_port, TOKENS.viewer, "nights", 404)["error"]


@pytest.mark.parametrize("route", ["nights", "nights/2", "trends", "status"])
def test_every_route_needs_a_token_that_reads(servers, route):
    renamed = b"band".hex() + LIMITED[LIMITED.index(".") :]
    for token in (None, TOKENS.device, renamed, Tokens().limited_to(ANNA), "ff." + "0" * 32):
        ask(servers.web_port, token, route, 401)
    ask(servers.web_port, TOKENS.control, route)


def test_a_limited_token_reads_its_own_device_only(servers):
    limited = partial(ask, servers.web_port, LIMITED)
    assert numbers(limited("nights")) == numbers(limited("nights", device=ANNA)) == [4, 2]
    assert limited("nights/2")["device"] == limited("trends")["device"] == ANNA
    limited("nights/1", 404)
    for route in ("nights", "trends", "status"):
        limited(route, 403, device="band")
    for path in ("/api/nights/2", "/api/nights/2/epochs/0", "/api/trace?device=band", "/api/trends?device=band"):
        assert request(servers.web_port, path, LIMITED)[0].status == 403
    assert request(servers.web_port, "/api/alarm/cancel", LIMITED, "POST")[0].status == 403


def test_the_pages_own_routes_keep_to_one_device_too(servers):
    def get(path, token):
        return json.loads(request(servers.web_port, path, token)[1])

    assert len(get("/api/nights", TOKENS.viewer)) == 5
    assert {night["device"] for night in get("/api/nights?device=band", TOKENS.viewer)} == {"band"}
    assert {night["device"] for night in get("/api/nights", LIMITED)} == {ANNA}
    assert get("/api/trends", LIMITED)["devices"] == [ANNA]


@pytest.mark.parametrize("websocket", [False, True], ids=["TCP", "WebSocket"])
def test_over_mqtt_a_limited_token_hears_one_device_and_publishes_nothing(websocket):
    hers, his = "streamsleep/v1/Anna's%2Fbänd", "streamsleep/v1/band"
    with Servers() as servers, Peer(servers.port) as local:
        connect = partial(Peer, servers.web_port if websocket else servers.port, websocket=websocket, name="app")
        for topic in (f"{his}/stage", f"{hers}/stage", "homeassistant/sensor/band/config"):
            local.publish(topic, retain=True)
        local.subscribe(f"{hers}/alarm")
        with connect(LIMITED) as app, connect(TOKENS.limited_to("band")) as namesake:
            assert app.subscribe("#") and namesake.subscribe("#")
            app.publish(f"{hers}/alarm")
            for topic in (f"{his}/revision", f"{hers}/eeg", f"{hers}/revision"):
                local.publish(topic)
            assert app.until(f"{hers}/revision") == [f"{hers}/stage"]
            assert namesake.until(f"{his}/revision") == [f"{his}/stage"]
        assert not local.topics


def test_the_status_is_unknown_while_the_broker_is_away(mosquitto):
    with Servers(broker=BrokerAddress(port=mosquitto.port)) as servers:
        with Peer(mosquitto.port) as stranger:
            stranger.publish("streamsleep/v1/band/status", b"not JSON", retain=True)
        assert ask(servers.web_port, TOKENS.viewer, "status") == {"scorer": True, "devices": []}
        mosquitto.stop()
        wait_until(lambda: request(servers.web_port, "/api/v1/status", TOKENS.viewer)[0].status != 200)
        ask(servers.web_port, TOKENS.viewer, "status", 503)


def test_an_app_follows_a_live_night_and_its_alarm(cli, tmp_path):
    port, web_port, alarm = unused_port(), unused_port(), time.strftime("%H:%M", time.localtime(time.time() + 7200))
    arguments = ["--port", port, "--web-port", web_port, "--store", tmp_path, "--alarm", alarm, "--no-ring", "--json"]
    arguments += ["--allow-origin", APP]
    with Command("run", "--mqtt", *arguments).says("page:") as scorer, Client(port) as client:
        app = partial(ask, web_port, cli("phone", "--read-token", "band").stdout.strip())
        wait_until(lambda: client.on("alarm"), what="the scorer")
        for device in ("band", "other"):
            client.publish(device, packets(eeg(3)))
            client.await_epoch(2, device)
        wait_until(lambda: client.on("alarm", "band"), what="the alarm, which passes to a device at the next tick")
        [band] = app("status")["devices"]
        assert (band["stage"], band["status"]["status"]) == (client.on("stage", "band")[-1], "scoring")
        assert len(band["alarm"]["alarms"]) == 1
        [night] = app("nights")["nights"]
        assert (night["state"], night["stages"]) == ("recording", band["hypnogram"]["stages"])
        assert app(f"nights/{night['night']}")["final"] == 0
        assert request(web_port, "/api/v1/status", None, "OPTIONS", Origin=APP)[0].status == 204
        scorer.process.terminate()
        wait_until(lambda: app("status")["devices"][0]["status"]["status"] == "offline", what="the last status")


def test_view_serves_a_fleets_store_and_broker(postgres_url, mosquitto, free_port):
    for device in ("band", ANNA):
        store_night(postgres_url, eeg(12), device=device)
    with Peer(mosquitto.port) as fleet:
        fleet.publish("streamsleep/v1/band/status", b'{"device": "band", "status": "offline"}', retain=True)
    arguments = ["--store", postgres_url, "--broker", mosquitto.url, "--web-port", free_port, "--allow-origin", APP]
    with Command("view", *arguments).says("ready"):
        app = partial(ask, free_port, token := load_tokens().limited_to("band"))
        assert numbers(app("nights")) == app("trends")["days"][0]["nights"] == [1]
        assert len(app("nights/1")["stages"]) == 12
        app("nights/2", 404)
        assert app("status")["devices"][0]["status"]["status"] == "offline"
        assert request(free_port, "/api/v1/nights", token, Origin=APP)[0].status == 200


def test_starscream_and_an_allowed_app_open_the_websocket(servers):
    origins = [f"ws://127.0.0.1:{servers.web_port}", APP, "ws://127.0.0.1:1", f"{APP}.example", "ionic://localhost"]
    answers = [request(servers.web_port, "/mqtt", None, Origin=origin, **UPGRADE)[0] for origin in origins]
    assert [answer.status for answer in answers] == [101, 101, 403, 403, 403]
    assert not any("Access-Control-Allow-Origin" in answer.headers for answer in answers[2:])


def test_origins_are_taken_as_people_type_them():
    typed = ["Capacitor://localhost/", "https://app.example:443, http://[::1]:5173"]
    assert allowed_origins(typed) == (APP, "https://app.example", "http://[::1]:5173")
    for text in ("*", "null", "localhost:5173", "https://*.example", "https://app.example/index.html", "file://"):
        with pytest.raises(StreamsleepError, match="is not an origin"):
            allowed_origins([text])


def test_in_chromium_only_an_allowed_origin_reads_answers_and_refusals(page, servers, store):
    fetch = """([url, token]) => fetch(url, { headers: { Authorization: `Bearer ${token}` } })
        .then((answer) => answer.json()).catch(() => "blocked")"""
    with Servers(library=Library(store), origins=(f"http://localhost:{servers.web_port}",)) as api:
        url = f"{api.site}api/v1/nights"
        page.goto(f"http://localhost:{servers.web_port}/nothing")
        assert numbers(page.evaluate(fetch, [url, LIMITED])) == [4, 2]
        assert page.evaluate(fetch, [url, "wrong"]) == {"error": "The token was refused."}
        page.goto(f"{servers.site}nothing")
        assert page.evaluate(fetch, [url, LIMITED]) == "blocked"
