"""The phone page in real Chromium."""

import json
import time
from dataclasses import replace

import pytest
from audience import TOKENS, Peer, Servers
from live_runs import Command, eeg, final_stages, score, write_edf
from servers import system_program, wait_until

from streamsleep import Label, Stage
from streamsleep.messages import news
from streamsleep.messages.news import NightInfo, State, Status, Update, iso_time
from streamsleep.messages.topics import topic
from streamsleep.transport.tokens import token_path

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=45_000)

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
SHARES = {"W": 0.01, "N1": 0.03, "N2": 0.91, "N3": 0.04, "REM": 0.01}
COUNT_TONES = """window.tones = 0; const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (...given) { window.tones++; start.apply(this, given); };"""


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=system_program("chromium"), args=FLAGS)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 360, "height": 740}) as context:
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert not errors


@pytest.fixture
def servers():
    with Servers() as running:
        yield running


def tell(servers, device, **messages):
    with Peer(servers.port) as scorer:
        for leaf, message in messages.items():
            scorer.publish(topic(device, leaf), json.dumps(message), retain=leaf != "trigger")


def tell_night(servers, stages="WW1222332222", device="band", session="one", state=State.SCORING, age_s=0):
    """Its last three epochs are open, and the first of those was revised."""
    night = NightInfo(device, session, time.time() - 30 * len(stages), 256, ("AF7",), "model")
    label = Label(len(stages) - 1, Stage.N2, "provisional", 0, 0.91, SHARES, "ok")
    update = Update(night, [label], stages, len(stages) - 3, [1, 0, 0], len(stages))
    status = news.status_json(Status(device, state, night)) | {"time": iso_time(time.time() - age_s)}
    hypnogram, summary = news.hypnogram_json(update), news.summary_json(update)
    tell(servers, device, stage=news.label_json(night, label), hypnogram=hypnogram, summary=summary, status=status)
    return night


def tell_alarm(servers, device, *, in_s, rang=None):
    alarm = {"id": f"for {device}", "rule": "wake up", "deadline": iso_time(time.time() + in_s), "rang": rang}
    tell(servers, device, alarm={"device": device, "alarms": [alarm]})


def visit(page, servers):
    page.goto(f"{servers.site}#token={TOKENS.viewer}")


def shows_epochs(page, count):
    expect(page.locator("#hypnogram")).to_have_attribute("aria-label", f"Hypnogram of {count} epochs")


def test_a_whole_night_fits_360_pixels_and_open_epochs_differ_by_more_than_colour(page, servers):
    tell_night(servers, "W" * 20 + "1222333322RR" * 80 + "222")
    visit(page, servers)
    expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#now")).to_contain_text("N2 Light sleep 91% confident", use_inner_text=True)
    expect(page.locator("#probabilities b")).to_have_text(["1%", "3%", "91%", "4%", "1%"])
    expect(page.locator("#signal")).to_have_text("Signal good")
    expect(page.locator("#summary dd")).to_have_text(["8 h 01", "8 h 11", "98%", "10 min", "5 min", "0×, 0 min"])
    style = "e => { const s = getComputedStyle(e); return [s.borderTopStyle, s.backgroundImage != 'none'].join() }"
    cells = [page.locator(f"#latest .{status}").first for status in ("final", "revised", "provisional")]
    assert [cell.evaluate(style) for cell in cells] == ["solid,false", "solid,true", "dashed,false"]
    expect(page.locator("#hypnogram .revised")).to_have_attribute("data-epochs", "1")
    expect(page.locator("#hypnogram .provisional")).to_have_attribute("data-epochs", "2")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_wrong_token_shows_nothing_until_the_right_one_is_pasted(page, servers):
    tell_night(servers)
    page.goto(servers.site)
    expect(page.locator("#state")).to_have_text("This page needs its token")
    page.goto(f"{servers.site}#token=wrong")
    expect(page.locator("#state")).to_have_text("The token was refused")
    assert "band" not in page.locator("#device").text_content()
    page.fill("#token", f"{servers.site}#token={TOKENS.viewer}")
    page.click("#sign-in button")
    expect(page.locator("#stage")).to_have_text("N2")
    page.goto(servers.site)  # As the installed page starts.
    expect(page.locator("#stage")).to_have_text("N2")


def test_every_kind_of_staleness_shows_whatever_the_phones_clock_says(page, servers):
    page.add_init_script("const real = Date.now; Date.now = () => real() + 3600e3;")
    visit(page, servers)
    for options, words in [
        ({}, "Live"),
        ({"state": State.NO_SIGNAL}, "Stale: no signal"),
        ({"state": State.OFFLINE}, "Offline"),
        ({"age_s": 120}, "Stale: no news since"),
        ({}, "Live"),
    ]:
        tell_night(servers, **options)
        expect(page.locator("#state")).to_contain_text(words)
    wake = servers.freeze()
    expect(page.locator("#state")).to_contain_text("Stale: no connection")
    expect(page.locator("#stage")).to_have_css("text-decoration-line", "line-through")
    wake()


def test_the_whole_night_is_back_after_the_connection_was_lost(page, servers):
    tell_night(servers)
    visit(page, servers)
    shows_epochs(page, 12)
    servers.stop()
    expect(page.locator("#state")).to_contain_text("Stale")
    with Servers(web_port=servers.web_port) as again:
        tell_night(again, "2" * 900)
        shows_epochs(page, 900)
        expect(page.locator("#state")).to_have_text("Live")


def test_a_new_session_does_not_show_the_last_nights_stage(page, servers):
    night = tell_night(servers)
    visit(page, servers)
    shows_epochs(page, 12)
    tell(servers, "band", status=news.status_json(Status("band", State.SCORING, replace(night, session="two"))))
    shows_epochs(page, 0)
    expect(page.locator("#stage")).to_have_text("–")


def test_devices_can_be_chosen_and_their_names_stay_text(page, servers):
    names = ["../x", "<img src=x onerror=alert(1)>", "<script>", "=1+1", "a/#", "w" * 128]
    for count, name in enumerate(names, 4):
        tell_night(servers, "2" * count, device=name)
    visit(page, servers)
    expect(page.locator("#device option")).to_have_text(names)
    for count, name in enumerate(names, 4):
        page.select_option("#device", label=name)
        shows_epochs(page, count)
    assert page.locator("body img, body script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_page_rings_at_the_deadline_though_the_scorer_has_died(page, servers):
    page.add_init_script(COUNT_TONES)
    page.clock.install()
    tell_alarm(servers, "scorer", in_s=300)
    visit(page, servers)
    page.click("#sound")
    expect(page.locator("#alarm-advice")).to_contain_text("Sound is on")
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
    expect(page.locator("#alarm-time")).to_contain_text("wake up")
    tell_night(servers)
    shows_epochs(page, 12)
    tell_night(servers, state=State.OFFLINE)
    tell_night(servers, device="partner")
    expect(page.locator("#device option")).to_have_count(2)
    tell_alarm(servers, "band", in_s=-1)
    expect(page.locator("#ringing")).to_be_visible()


def test_the_installed_page_opens_without_the_scorer(page, servers):
    visit(page, servers)
    page.evaluate("navigator.serviceWorker.ready.then(() => true)")
    devtools = page.context.new_cdp_session(page)
    assert devtools.send("Page.getAppManifest")["errors"] == []
    obstacles = {error["errorId"] for error in devtools.send("Page.getInstallabilityErrors")["installabilityErrors"]}
    assert obstacles <= {"in-incognito"}
    servers.stop()
    page.reload()
    expect(page.locator("#state")).to_contain_text("Stale: no connection")


def test_the_demo_draws_the_labels_of_score_and_rings_its_alarm(page, tmp_path, free_port):
    rules = tmp_path / "rules.toml"
    rules.write_text('[[rule]]\nname = "<b>nap</b>"\nstage = "N2"\nalarm = true\nbefore_min = 10\n')
    recording = write_edf(tmp_path / "night.edf", eeg(24))
    options = ["--speed", "max", "--port", 0, "--web-port", free_port, "--rules", rules, "--exit-when-idle", 200]
    with Command("demo", recording, *options) as demo:
        demo.says("page: ")
        page.goto(f"http://127.0.0.1:{free_port}/#token={token_path('viewer').read_text().strip()}")
        expect(page.locator("#ringing-name")).to_have_text("<b>nap</b>")
        expect(page.locator("#latest .final")).to_have_count(12)
        bars = page.locator("#hypnogram rect").evaluate_all("bars => bars.map(bar => ({...bar.dataset}))")
        assert [bar["stage"] for bar in bars for _ in range(int(bar["epochs"]))] == final_stages(score(eeg(24)))
        assert demo.stop() == 0
