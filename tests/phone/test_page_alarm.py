"""The page's alarm in real Chromium."""

import json
import time
from datetime import datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from audience import TOKENS, Peer, Servers
from page_visits import expect, shows_epochs, tell_alarm, tell_night, visit
from servers import wait_until

from streamsleep.cues.firing import TriggerSink
from streamsleep.messages.news import State, iso_time
from streamsleep.messages.topics import topic
from streamsleep.phone.https import Https, load_certificate
from streamsleep.phone.routes import guard

COUNT_TONES = """window.tones = 0; const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (...given) { window.tones++; start.apply(this, given); };"""


@pytest.fixture
def bedside():
    """The page with a scorer's real alarms, whose clock `ahead_s` moves."""

    def announce(leaf):
        return lambda message: peer.paho.publish(
            topic(message["device"], leaf), json.dumps(message), 1, leaf == "alarm"
        )

    def now():
        return time.time() + servers.ahead_s

    servers = Servers()
    servers.ahead_s, firings = 0, SimpleNamespace(earlier=[], write=lambda _: None)
    servers.alarms = servers.offered["alarms"] = TriggerSink([], firings, announce("trigger"), announce("alarm"), now)
    with servers, Peer(servers.port) as peer:
        tell_night(servers)
        yield servers


def ring_now(servers):
    servers.call(servers.alarms.set_alarm, "band", *[time.time() + servers.ahead_s + 60] * 2)
    servers.ahead_s += 61
    servers.call(servers.alarms.tick)


def test_the_page_rings_at_the_deadline_though_the_scorer_has_died(page, servers):
    page.add_init_script(COUNT_TONES)
    page.clock.install()
    tell_alarm(servers, "scorer", in_s=300)
    visit(page, servers)
    expect(page.locator("#alarm-advice")).to_contain_text("This phone cannot ring")
    page.click("#sound")
    expect(page.locator("#alarm-advice")).to_contain_text("This phone can ring")
    tones = page.evaluate("tones")
    servers.stop()
    expect(page.locator("#ringing")).to_be_hidden()
    page.clock.fast_forward(300_000)
    expect(page.locator("#ringing")).to_contain_text("wake up")
    assert page.evaluate("tones") > tones


def test_an_alarm_rings_once_for_its_own_sleeper_even_if_the_phone_was_away(page, servers):
    tell_night(servers)
    tell_alarm(servers, "partner", in_s=-1)
    visit(page, servers)
    shows_epochs(page, 12)
    expect(page.locator("#ringing")).to_be_hidden()
    page.goto("about:blank")
    tell_alarm(servers, "band", in_s=900, rang=iso_time(time.time() - 5))
    visit(page, servers)
    page.click("#stop")
    wait_until(lambda: page.evaluate("localStorage.stopped"))
    page.reload()
    shows_epochs(page, 12)
    expect(page.locator("#ringing")).to_be_hidden()


def test_the_alarm_of_a_band_that_never_came_or_has_gone_rings_too(page, servers):
    tell_alarm(servers, "band", in_s=900)
    visit(page, servers)
    expect(page.locator("#alarm-name")).to_contain_text("wake up")
    tell_night(servers)
    shows_epochs(page, 12)
    tell_night(servers, state=State.OFFLINE)
    tell_night(servers, device="partner")
    expect(page.locator("#device option")).to_have_count(2)
    tell_alarm(servers, "band", in_s=-1)
    expect(page.locator("#ringing")).to_be_visible()


def test_the_alarm_is_set_by_the_phones_clock_and_cancelled_from_the_page(page, bedside):
    visit(page, bedside, TOKENS.control)
    shows_epochs(page, 12)
    page.fill("#wake-by", "06:45")
    page.select_option("#wake-early", "15")
    page.click("#set")
    expect(page.locator("#alarm-time")).to_have_text("6:30 – 6:45")
    expect(page.locator("#alarm-advice")).to_contain_text("This phone can ring")
    (alarm,) = bedside.alarms.alarms
    assert (alarm.device, alarm.deadline - alarm.opens) == ("band", 900)
    assert f"{datetime.fromtimestamp(alarm.deadline, ZoneInfo('Asia/Tokyo')):%H:%M}" == "06:45"
    page.click("#cancel")
    expect(page.locator("#alarm-form")).to_be_visible()
    assert not any(alarm.is_pending for alarm in bedside.alarms.alarms)


def test_snooze_and_stop_reach_the_scorer_and_an_answer_elsewhere_silences_the_page(page, bedside):
    visit(page, bedside, TOKENS.control)
    shows_epochs(page, 12)
    ring_now(bedside)
    page.click("#snooze")
    wait_until(lambda: all(alarm.snoozed for alarm in bedside.alarms.alarms))
    expect(page.locator("#alarm-name")).to_contain_text("Snoozed")
    bedside.ahead_s += 541
    bedside.call(bedside.alarms.tick)
    page.click("#stop")
    wait_until(lambda: not bedside.alarms.ringing)
    for answer in (bedside.alarms.snooze, bedside.alarms.cancel):
        ring_now(bedside)
        expect(page.locator("#ringing")).to_be_visible()
        bedside.call(answer, bedside.alarms.ringing[0].id)
        expect(page.locator("#ringing")).to_be_hidden()


def test_a_viewer_cannot_set_the_alarm_and_snoozes_only_its_own_phone(page, bedside):
    page.clock.install()
    visit(page, bedside)
    expect(page.locator("#alarm")).to_contain_text("phone --control", use_inner_text=True)
    expect(page.locator("#set")).to_be_hidden()
    ring_now(bedside)
    page.click("#snooze")
    expect(page.locator("#ringing")).to_be_hidden()
    assert bedside.alarms.ringing
    page.clock.fast_forward(541_000)
    expect(page.locator("#ringing")).to_be_visible()


def test_over_plain_http_a_video_that_suits_the_browsers_rules_keeps_the_screen_on(page, monkeypatch):
    monkeypatch.setattr(guard, "own_names", lambda lan: {"laptop.test"})
    with Servers() as servers:
        tell_alarm(servers, "scorer", in_s=900)
        page.goto(f"http://laptop.test:{servers.web_port}/#token={TOKENS.viewer}")
        assert page.evaluate("[isSecureContext, 'wakeLock' in navigator]") == [False, False]
        page.click("#sound")
        expect(page.locator("#alarm-advice")).to_contain_text("This phone can ring")
    video = page.locator("#awake")
    assert video.bounding_box() == {"x": 0, "y": 0, "width": 360, "height": 740}
    video.evaluate("video => { video.currentTime = 15 }")
    wait_until(lambda: video.evaluate("video => video.currentTime < 5"), what="the rewinding")
    facts = "video => [video.paused, video.loop, video.videoWidth, video.captureStream().getAudioTracks().length]"
    assert video.evaluate(facts) == [False, False, 64, 1]
    video.evaluate("video => { video.removeAttribute('src'); video.load() }")
    expect(page.locator("#alarm-advice")).to_contain_text("cannot ring once it locks")


def test_over_https_the_page_is_live_and_has_the_wake_lock(page, monkeypatch):
    monkeypatch.setattr(guard, "own_names", lambda lan: {"laptop.test"})
    with Servers(certificate=load_certificate(Https(), lan=False)) as servers:
        tell_night(servers)
        page.goto(f"https://laptop.test:{servers.web_port}/#token={TOKENS.viewer}")
        shows_epochs(page, 12)
        assert page.evaluate("'wakeLock' in navigator")
