"""The page's alarm in real Chromium."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from audience import TOKENS, Servers
from page_visits import expect, shows_epochs, tell_alarm, tell_night, visit
from servers import wait_until

from streamsleep.messages.commands import CancelAlarm, SnoozeAlarm
from streamsleep.messages.events import State
from streamsleep.messages.payloads import iso_time
from streamsleep.phone.https import Https, load_certificate
from streamsleep.phone.routes import guard

COUNT_TONES = """window.tones = 0; const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (...given) { window.tones++; start.apply(this, given); };"""
TAP_WHEN_SHOWN = """selector => {
  window.hasTapped = false;
  const button = document.querySelector(selector), observer = new MutationObserver(() => {
    if (!button.checkVisibility() || document.querySelector("#ringing").open) return;
    observer.disconnect();
    button.click();
    window.hasTapped = true;
  });
  observer.observe(document.body, { attributes: true, subtree: true });
}"""


def double_tap(page, first, then):
    """The second tap comes as soon as the button `then` has appeared. The page makes it, so it cannot be late."""
    page.wait_for_selector(first)
    page.evaluate(TAP_WHEN_SHOWN, then)
    page.click(first)
    wait_until(lambda: page.evaluate("hasTapped"), what="the second tap")


def requests_of(page):
    sent = []
    page.on("request", lambda request: request.method == "POST" and sent.append(request.url.rsplit("/")[-1]))
    return sent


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
    (alarm,) = bedside.listed
    assert (bedside.device, alarm.deadline - alarm.opens) == ("band", 900)
    assert f"{datetime.fromtimestamp(alarm.deadline, ZoneInfo('Asia/Tokyo')):%H:%M}" == "06:45"
    page.click("#cancel")
    expect(page.locator("#alarm-form")).to_be_visible()
    assert not bedside.listed


def test_snooze_and_stop_reach_the_scorer_and_an_answer_elsewhere_silences_the_page(page, bedside):
    visit(page, bedside, TOKENS.control)
    shows_epochs(page, 12)
    bedside.ring_now()
    page.click("#snooze")
    wait_until(lambda: all(alarm.snoozed for alarm in bedside.listed))
    expect(page.locator("#alarm-name")).to_contain_text("Snoozed")
    bedside.skip(541)
    page.click("#stop")
    wait_until(lambda: not bedside.is_ringing)
    for answer in (SnoozeAlarm, CancelAlarm):
        bedside.ring_now()
        expect(page.locator("#ringing")).to_be_visible()
        bedside.call(bedside.engine.execute, answer(bedside.listed[0].id))
        expect(page.locator("#ringing")).to_be_hidden()


def test_a_double_tap_does_not_reach_the_button_that_comes_up_under_the_finger(page, bedside):
    sent = requests_of(page)
    visit(page, bedside, TOKENS.control)
    shows_epochs(page, 12)
    double_tap(page, "#set", "#cancel")
    bedside.ring_now()
    double_tap(page, "#snooze", "#cancel")
    bedside.skip(541)
    double_tap(page, "#stop", "#set")
    expect(page.locator("#set")).to_be_enabled()
    assert sent == ["set", "snooze", "cancel"]


@pytest.mark.parametrize("button", ["#stop", "#snooze"])
def test_an_answer_during_an_outage_reaches_the_computer_afterwards_even_over_a_reload(page, bedside, button):
    visit(page, bedside, TOKENS.control)
    shows_epochs(page, 12)
    bedside.ring_now()
    expect(page.locator("#ringing")).to_be_visible()
    page.context.set_offline(True)
    page.click(button)
    expect(page.locator("#computer-rings")).to_contain_text("keeps trying")
    assert bedside.is_ringing
    page.goto("about:blank")
    page.context.set_offline(False)
    visit(page, bedside, TOKENS.control)
    expect(page.locator("#cancel" if button == "#snooze" else "#set")).to_be_visible()
    assert not bedside.is_ringing
    assert [(alarm.snoozed, alarm.stopped) for alarm in bedside.listed] == [(button == "#snooze", button == "#stop")]


def test_a_phone_that_skipped_the_alarm_during_an_outage_can_still_stop_the_computer(page, bedside):
    bedside.set_alarm(600)
    visit(page, bedside, TOKENS.control)
    expect(page.locator("#cancel")).to_be_visible()
    page.context.set_offline(True)
    page.click("#skip")
    page.context.set_offline(False)
    expect(page.locator("#cancel")).to_be_visible()
    page.clock.install()
    bedside.skip(601)
    page.clock.fast_forward(603_000)
    page.click("#stop-computer")
    wait_until(lambda: not bedside.is_ringing)


def test_a_page_that_is_reloaded_while_the_scorer_is_down_still_rings(page, servers):
    page.clock.install()
    tell_alarm(servers, "band", in_s=300)
    visit(page, servers)
    expect(page.locator("#alarm-name")).to_contain_text("wake up")
    page.evaluate("navigator.serviceWorker.ready.then(() => {})")
    servers.stop()
    page.reload()
    expect(page.locator("#alarm-advice")).to_contain_text("This phone cannot ring yet")
    page.clock.fast_forward(300_000)
    expect(page.locator("#ringing")).to_contain_text("wake up")


def test_change_shows_the_alarm_that_is_set_and_overwrites_no_later_one(page, bedside):
    bedside.set_alarm(7200, early_s=1200)
    visit(page, bedside, TOKENS.control)
    page.click("#change")
    deadline = datetime.fromtimestamp(bedside.listed[0].deadline, ZoneInfo("Asia/Tokyo"))
    assert (page.input_value("#wake-by"), page.input_value("#wake-early")) == (f"{deadline:%H:%M}", "20")
    bedside.set_alarm(3600)
    elsewhere = bedside.listed
    page.click("#set")
    expect(page.locator("#alarm-error")).to_contain_text("changed meanwhile")
    expect(page.locator("#alarm-form")).to_be_hidden()
    assert bedside.listed == elsewhere


def test_a_viewer_cannot_set_the_alarm_and_snoozes_only_its_own_phone(page, bedside):
    page.clock.install()
    visit(page, bedside)
    expect(page.locator("#alarm")).to_contain_text("phone --control", use_inner_text=True)
    expect(page.locator("#set")).to_be_hidden()
    bedside.ring_now()
    page.click("#snooze")
    expect(page.locator("#ringing")).to_be_hidden()
    assert bedside.is_ringing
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
