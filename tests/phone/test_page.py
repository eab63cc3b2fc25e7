"""Tonight's page in real Chromium."""

import io
import time
from dataclasses import replace

import numpy as np
from audience import TOKENS, Servers
from live_runs import RATE, Command, eeg, final_stages, score, write_edf
from page_visits import expect, fits_the_screen, shows_epochs, tell, tell_alarm, tell_night, visit
from PIL import Image
from stored_nights import store_night

from streamsleep.messages.events import Contact, DeviceStatus, Samples, State
from streamsleep.messages.payloads import contact_json, iso_time, status_json
from streamsleep.phone.eeg import EegSink
from streamsleep.phone.library import Library
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.tokens import token_path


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
    assert fits_the_screen(page)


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
    tell(
        servers,
        "band",
        status=status_json(DeviceStatus("band", State.SCORING, time.time(), replace(night, session="two"))),
    )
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
    assert fits_the_screen(page)


def test_noise_is_never_called_good_and_each_kind_has_its_own_advice(page, servers):
    visit(page, servers)
    for quality, advice in [("no_contact", "Put the band back on"), ("noisy", "Lie still"), ("novel", "unusable")]:
        tell_night(servers, quality=quality)
        expect(page.locator("#signal")).to_contain_text(advice)
        assert "good" not in page.inner_text("#tonight").lower()


def test_each_electrode_shows_its_contact_and_the_page_names_the_channel_that_took_over(page, servers):
    night = tell_night(servers)
    visit(page, servers)
    shows_epochs(page, 12)

    def tell_contact(channel, **poor):
        electrodes = dict.fromkeys(["TP9", "AF7", "AF8", "TP10"], "ok") | poor
        tell(servers, "band", contact=contact_json(Contact(night, electrodes, channel, time.time())))

    tell_contact("AF7-TP9", AF7="no_contact")  # The last label was good, and is 30 s old.
    expect(page.locator("#electrodes span")).to_have_text(["Good", "No contact", "Good", "Good"])
    expect(page.locator("#signal")).to_contain_text("Adjust AF7 (left brow)")
    tell_contact("AF8-TP10", AF7="no_contact")
    expect(page.locator("#channel")).to_have_text("Scoring AF8-TP10, without AF7")
    expect(page.locator("#signal")).to_have_text("Signal good")
    tell_contact("AF8-TP10", TP9="noisy", AF7="noisy", AF8="noisy", TP10="noisy")
    expect(page.locator("#signal")).to_contain_text("too noisy")
    tell_night(servers, quality="noisy")
    tell_contact("AF8-TP10")
    expect(page.locator("#signal")).to_contain_text("Contact is back")
    assert fits_the_screen(page)


def test_a_night_that_ended_says_good_morning_even_once_the_scorer_has_gone_but_a_crash_does_not(page, servers):
    stages = "W" * 20 + "2" * 900
    tell_night(servers, stages)
    tell(servers, "band", status={"device": "band", "status": "offline"})  # The last will.
    visit(page, servers)
    expect(page.locator("#state")).to_contain_text("Offline")
    expect(page.locator("#morning")).to_be_hidden()
    tell_night(servers, stages, state=State.OFFLINE)
    expect(page.locator("#slept")).to_have_text("You slept 7 h 30")
    with page.expect_websocket():  # Its attempt to connect again.
        servers.stop()
    expect(page.locator("#morning h2")).to_have_text("Good morning")
    expect(page.locator("#state")).to_be_hidden()
    expect(page.locator("#hypnogram")).to_be_visible()


def test_a_short_night_that_ends_while_the_scorer_stays_says_good_morning_at_any_hour(page, servers):
    tell_night(servers, device="simulated")
    visit(page, servers)
    expect(page.locator("#simulated")).to_be_visible()
    tell_night(servers, device="simulated", state=State.WAITING)
    expect(page.locator("#morning")).to_be_visible()
    expect(page.locator("#simulated")).to_be_visible()


def test_after_a_restart_the_page_shows_the_stored_night_and_past_nights_warns_of_an_outage(page, tmp_path):
    store_night(tmp_path, eeg(2), device="other", start=time.time() - 3 * 3600)
    store_night(tmp_path, eeg(5), finish=False)[1].close()
    with Servers(library=Library(tmp_path)) as servers:
        visit(page, servers)
        shows_epochs(page, 5)
        expect(page.locator("#state")).to_contain_text("stored night of band")
        expect(page.locator("#simulated")).to_be_hidden()
        tell_night(servers, session="next")
        shows_epochs(page, 12)
        page.click("#to-nights")
        expect(page.locator("#state")).to_be_hidden()
    expect(page.locator("#state")).to_be_visible()


def test_a_band_that_comes_off_is_a_warning_before_the_alarm_and_the_morning_after_it(page, servers):
    tell_night(servers, "2" * 900, state=State.NO_SIGNAL)
    tell_alarm(servers, "band", in_s=900)
    visit(page, servers)
    expect(page.locator("#state")).to_contain_text("no signal")
    tell_alarm(servers, "band", in_s=-3000, rang=iso_time(time.time() - 3000))
    expect(page.locator("#morning")).to_contain_text("the scorer is still running")


def test_the_trace_and_spectrogram_go_only_to_a_page_that_shows_them_and_night_mode_is_red(page):
    with Servers(eeg=(sink := EegSink())) as servers:
        night, asked = tell_night(servers, "2" * 8), []
        servers.call(sink.handle, Samples(night, Chunk(eeg(8)[None], RATE, 0), "AF7", True, 0.0))
        page.clock.install()
        page.on("request", lambda request: asked.append(request.url))
        page.set_viewport_size({"width": 360, "height": 50})  # Only the header, in every layout.
        visit(page, servers)
        shows_epochs(page, 8)
        page.wait_for_timeout(600)  # Over two turns of the trace.
        assert not [url for url in asked if "api/trace" in url or "api/spectrogram" in url]
        page.click("#night-mode")
        page.set_viewport_size({"width": 360, "height": 1200})
        page.reload()
        expect(page.locator("#trace")).to_have_attribute("data-samples", "1000")
        expect(page.locator("#spectrogram")).to_have_attribute("data-epochs", "7")
        pixels = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB"))
        assert pixels[..., 0].max() > 150
        assert pixels[..., 1:].max() < 48
        page.clock.fast_forward(61_000)
        expect(page.locator("#trace")).not_to_have_attribute("data-samples", "1000")
        page.clock.set_system_time(time.time())  # Or the status would be stale.
        page.click("#clock")
        expect(page.locator("#trace")).to_have_attribute("data-samples", "1000")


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
        page.click("#stop")
        expect(page.locator("#morning")).to_be_visible()
        assert demo.stop() == 0
