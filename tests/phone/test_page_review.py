"""Past nights and review, in real Chromium."""

import io
import re

import numpy as np
import pytest
from audience import TOKENS, Servers
from live_runs import Command, eeg, write_edf
from page_visits import expect, fits_the_screen, press, review, visit
from PIL import Image
from stored_nights import PSG, psg, store_night, write_psg

import streamsleep
from streamsleep.phone.invitation import latest_site
from streamsleep.phone.library import Library
from streamsleep.transport.tokens import token_path

EPOCHS = 20


@pytest.fixture
def servers(store):
    with Servers(library=Library(store), live=False) as running:
        yield running


def test_a_viewer_sees_past_nights_trends_and_reports_but_no_review(page, servers):
    visit(page, servers)
    expect(page.locator("#night-list li")).to_have_count(1)
    titles = ["Sleep time", "Efficiency", "Deep sleep", "REM sleep", "Regularity"]
    expect(page.locator("#charts figcaption span")).to_have_text(titles)
    expect(page.locator("#night-list a")).to_have_text(["Report"])
    assert fits_the_screen(page)
    link = page.locator("#night-list a").evaluate("link => link.href")
    assert TOKENS.viewer not in link
    for forged in (link.partition("?")[0], link.replace("reports/1", "reports/2")):
        assert page.request.get(forged).status == 403
    for path in ("", "/epochs/0", "/events"):
        asked = page.request.get(
            f"{servers.site}api/nights/1{path}", headers={"Authorization": f"Bearer {TOKENS.viewer}"}
        )
        assert asked.status == 403
    page.click("#night-list a")
    expect(page.locator("body")).to_contain_text("<img src=x>")
    assert page.title().startswith("Sleep report")


def test_a_page_that_missed_the_end_of_the_night_finds_it_once_view_has_taken_the_scorers_place(page, store):
    page.clock.install()
    with Servers() as scorer:
        visit(page, scorer)
        expect(page.locator("#state")).to_have_text("Waiting for a headband")
    expect(page.locator("#state")).to_contain_text("no connection")
    with Servers(library=Library(store), live=False, web_port=scorer.web_port):
        page.clock.fast_forward(5000)
        expect(page.locator("#greeting")).to_contain_text("Good morning")
        expect(page.locator("#state")).to_be_hidden()


def test_keys_correct_stages_and_mark_the_lights_and_the_models_labels_stay(page, servers, store):
    before = streamsleep.load_night(1, store)
    review(page, servers, 2)
    press(page, "[", "3", "r", "u", "1", "z")
    expect(page.locator("#epoch")).to_have_value("5")
    press(page, "ArrowLeft", "Backspace", "End", "ArrowLeft", "]")
    expect(page.locator("#lights-on")).to_have_attribute("aria-pressed", "true")
    expect(page.locator("#summary-title")).to_contain_text("with 2 corrected")
    expect(page.locator("#saved")).to_have_text("Saved")
    after = streamsleep.load_night(1, store)
    assert (after.corrections, after.lights_off_s, after.lights_on_s) == ({2: "N3", 3: "REM"}, 60, 570)
    assert after.labels == before.labels
    assert fits_the_screen(page)


@pytest.mark.parametrize("keys", [("3", "z"), ("3", "ArrowLeft", "Backspace")], ids=["undo", "restore"])
def test_a_correction_can_be_taken_back_while_it_is_still_being_saved(page, servers, store, keys):
    review(page, servers, 2)
    page.evaluate("""() => {
        const send = fetch, held = new Promise((resolve) => (window.release = resolve));
        window.fetch = (...request) => held.then(() => send(...request));
    }""")
    press(page, *keys)
    page.evaluate("release()")
    expect(page.locator("#epoch")).to_have_value("2")
    expect(page.locator("#saved")).to_have_text("Saved")
    assert streamsleep.load_night(1, store).corrections == {}


def test_the_least_certain_epochs_come_in_order(page, servers, store):
    labels = [label for label in streamsleep.load_night(1, store).labels if label.stage != "UNS"]
    first, second = (label.epoch for label in sorted(labels, key=lambda label: label.confidence)[:2])
    review(page, servers)
    for key, epoch in [("n", first), ("n", second), ("p", first)]:
        press(page, key)
        expect(page.locator("#epoch")).to_have_value(str(epoch))


def test_spindles_and_slow_waves_are_marked_where_the_detectors_found_them(page, servers, store):
    events = streamsleep.load_night(1, store).events
    page.set_viewport_size({"width": 1280, "height": 800})
    for kind, row in [("spindle", 1), ("slow_wave", -2)]:
        own = [event for event in events if event.kind == kind]
        epoch = int(own[0].onset_s // 30)
        review(page, servers, epoch)
        expect(page.locator("#wave")).not_to_have_attribute("aria-label", re.compile("Spindles: 0. Slow waves: 0"))
        line = np.asarray(Image.open(io.BytesIO(page.locator("#wave").screenshot())).convert("RGB"), int)[row]
        is_marked = (line[:, 1] > 120) & (line[:, 1] > line[:, 0])  # Green or blue; the trace is amber.
        times_s = 30 * (epoch + np.arange(len(line)) / len(line))
        is_event = np.any([(e.onset_s <= times_s) & (times_s < e.onset_s + e.duration_s) for e in own], axis=0)
        assert (is_marked & is_event).sum() > 0.8 * (is_marked | is_event).sum()


def test_every_stored_channel_is_shown_and_can_be_hidden(page, tmp_path):
    store_night(tmp_path, psg(2), channels=PSG)
    with Servers(library=Library(tmp_path), live=False) as servers:
        review(page, servers)
        expect(page.locator("#channels")).to_have_attribute("aria-label", f"Channels: {', '.join(PSG)}")
        assert fits_the_screen(page)
        press(page, "c")
        review(page, servers, 1)
        expect(page.locator("#channels")).to_be_hidden()


def test_view_reviews_a_recording_and_leaves_it_as_it_was(page, tmp_path):
    recording = write_edf(tmp_path / "night.edf", eeg(EPOCHS))
    content = recording.read_bytes()
    with Command("view", recording, "--web-port", 0) as view:
        view.says("ready")
        token = token_path("control").read_text().strip()
        page.goto(f"{latest_site()}#token={token}")
        expect(page.locator("#title")).to_have_text("night.edf")
        page.click("#stages [data-stage=N1]")
        expect(page.locator("#saved")).to_have_text("Saved")
        page.click("#back")
        expect(page.locator("#night-list")).to_contain_text("1 corrected")
        assert view.stop() == 0
    assert token not in view.stderr
    assert streamsleep.score(recording).corrections == {0: "N1"}
    assert recording.read_bytes() == content


def test_view_takes_a_folder_and_names_what_it_cannot_score(page, tmp_path):
    for subject in ("anna", "ben"):
        (tmp_path / "study" / subject).mkdir(parents=True)
        write_psg(tmp_path / "study" / subject / "night.edf", psg(2))
    (tmp_path / "study" / "broken.edf").write_bytes(b"0" * 300)
    with Command("view", tmp_path / "study", "--web-port", 0) as view:
        view.says("ready")
        page.goto(f"{latest_site()}#token={token_path('control').read_text().strip()}")
        expect(page.locator("#night-list li")).to_contain_text(["anna/night.edf", "ben/night.edf"])
        page.click("text=Review")
        expect(page.locator("#channels")).to_have_attribute("aria-label", re.compile("Chin"))
        assert view.stop() == 0
    assert re.search("passed over: .*broken.edf", view.stderr)
