"""The page in Chromium, with the faults that are reported of Safari on an iPhone."""

import io
import socket
import time

import pytest
from audience import TOKENS, Servers
from page_visits import expect, shows_epochs, tell, tell_night, visit

from streamsleep.phone.invitation import show_address

BLOCKED = {
    "fails": "WebSocket = class { constructor() { setTimeout(() => this.onclose?.()) } close() {} }",
    "hangs": "WebSocket = class { close() {} }",
    "throws": "WebSocket = class { constructor() { throw new DOMException('', 'SecurityError') } }",
}


@pytest.mark.parametrize("way", ["hangs", "throws"])
def test_without_websockets_the_page_shows_the_night(page, servers, way):
    page.add_init_script(BLOCKED[way])
    tell_night(servers)
    visit(page, servers)
    shows_epochs(page, 12)
    expect(page.locator("#state")).to_have_text("Live")


def test_without_websockets_the_page_follows_each_device_and_an_outage(page, servers):
    page.add_init_script(BLOCKED["fails"])
    tell_night(servers)
    tell_night(servers, "222", device="Anna/Ben")
    visit(page, servers)
    for name, count in [("Anna/Ben", 3), ("band", 12), ("Anna/Ben", 3)]:
        page.select_option("#device", label=name)
        shows_epochs(page, count)
    servers.stop()
    expect(page.locator("#state")).to_contain_text("no connection")
    with Servers(web_port=servers.web_port) as again:
        tell_night(again, "2" * 90, device="Anna/Ben")
        shows_epochs(page, 90)
        expect(page.locator("#state")).to_have_text("Live")


def test_without_websockets_an_alarm_is_set_rings_and_is_stopped(page, bedside):
    page.add_init_script(BLOCKED["fails"])
    visit(page, bedside, TOKENS.control)
    shows_epochs(page, 12)
    page.click("#set")
    expect(page.locator("#alarm-others")).to_contain_text("the computer will ring")
    bedside.ring_now()
    page.click("#stop")
    expect(page.locator("#set")).to_be_visible()
    assert not bedside.is_ringing


def test_without_websockets_an_old_trigger_does_not_ring(page, servers):
    def age(route):
        answer = route.fetch().json()
        for device in answer["devices"]:
            device["age_s"] = dict.fromkeys(device["age_s"], age_s)
        route.fulfill(json=answer)

    age_s = 3600
    page.add_init_script(BLOCKED["fails"])
    page.route("**/api/v1/status", age)
    tell_night(servers)
    visit(page, servers)
    shows_epochs(page, 12)
    tell(servers, "band", trigger={"device": "band", "kind": "alarm", "id": "1", "rule": "nap", "time": time.time()})
    tell_night(servers, "2" * 13)
    shows_epochs(page, 13)
    expect(page.locator("#ringing")).to_be_hidden()
    age_s = 1
    expect(page.locator("#ringing")).to_be_visible()
    page.unroute_all(behavior="ignoreErrors")


def test_audio_whose_clock_has_frozen_is_not_promised_to_ring_until_a_touch_renews_it(page, bedside):
    page.add_init_script("""AudioContext = class extends AudioContext {
        constructor() { super(); window.audio = this }
        get currentTime() { return this.frozenAt ?? super.currentTime }
    }""")
    bedside.set_alarm(900)
    visit(page, bedside)
    for _ in range(2):
        page.click("#sound")
        expect(page.locator("#alarm-advice")).to_contain_text("This phone can ring")
        page.evaluate("audio.frozenAt = audio.currentTime")
        expect(page.locator("#alarm-advice")).to_contain_text("This phone cannot ring yet")
        assert page.evaluate("audio.state") == "running"


@pytest.mark.parametrize(("host", "is_offered"), [("192.0.2.7", True), ("127.0.0.1", False), ("a.example", False)])
def test_the_local_name_is_offered_beside_an_address_on_the_network(host, is_offered):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    show_address(f"http://{host}:8420/", "secret", terminal := Terminal())
    name = socket.gethostname().lower().partition(".")[0]
    assert (f"http://{name}.local:8420/#token=secret" in terminal.getvalue()) == is_offered
