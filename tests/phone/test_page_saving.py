"""Review loses no work, and says "Saved" only of what is: with two tabs, restarts and a network that fails."""

import itertools
import json
import re

import pytest
from audience import Servers
from live_runs import EPOCH, eeg, write_edf
from page_visits import expect, fits_the_screen, press, review
from stored_nights import store_night

import streamsleep
from streamsleep.phone.library import Library


@pytest.fixture
def servers(store):
    with Servers(library=Library(store), live=False) as running:
        yield running


def says(page, words):
    expect(page.locator("#saved")).to_have_text(words)


def corrections(store):
    return streamsleep.load_night(1, store).corrections


def deafen(page):
    """Until its next edit, the page does not hear what others change."""
    is_deaf = [True]
    page.route(re.compile(r"/review\?"), lambda route: route.abort() if is_deaf else route.continue_())
    page.on("request", lambda request: request.method == "POST" and is_deaf.clear())


def test_each_of_two_tabs_marks_one_of_the_lights_and_both_show_both(page, servers, store):
    review(page, servers, 2)
    review(other := page.context.new_page(), servers, 9)
    deafen(other)
    for tab, key in [(page, "["), (other, "]")]:
        press(tab, key)
        says(tab, "Saved")
    assert streamsleep.load_night(1, store).review.lights_s == (60, 300)
    for tab in (page, other):
        expect(tab.locator("#overview .lit")).to_have_count(2)


def test_neither_a_stage_nor_an_undo_overwrites_what_another_tab_has_scored(page, servers, store):
    review(page, servers, 8)
    review(other := page.context.new_page(), servers, 8)
    deafen(other)
    press(page, "w")
    says(page, "Saved")
    press(other, "r", "ArrowLeft")
    expect(other.locator("#refused")).to_contain_text("epoch 8 as REM. Epoch 8 was changed meanwhile")
    expect(other.locator("#verdict")).to_contain_text("You: W")
    other.click("#dismiss")
    press(other, "r")
    says(other, "Saved")
    press(page, "z")
    says(page, "1 not saved")
    expect(page.locator("#verdict")).to_contain_text("You: REM")
    assert corrections(store) == {8: "REM"}


@pytest.mark.parametrize("lost", ["request", "answer"])
def test_quick_keys_fall_on_their_own_epochs_though_the_second_request_fails(page, servers, store, lost):
    turns = itertools.count(1)

    def fail_the_second(route):
        if next(turns) != 2:
            return route.continue_()
        if lost == "answer":
            route.fetch()
        return route.abort()

    page.route("**/review", fail_the_second)
    review(page, servers, 1)
    press(page, *"w123r12")
    says(page, "Saved")
    expect(page.locator("#epoch")).to_have_value("8")
    assert corrections(store) == dict(enumerate(["W", "N1", "N2", "N3", "REM", "N1", "N2"], 1))


def test_an_undo_while_offline_waits_in_plain_sight_even_over_a_reload_and_removes_only_its_own(page, servers, store):
    review(page, servers, 1)
    press(page, "3", "r", "w", "z", "y")
    says(page, "Saved")
    page.context.set_offline(True)
    press(page, "z", "[")
    says(page, "2 not saved")
    expect(page.locator("#waiting")).to_contain_text("no correction of epoch 3, lights off at epoch 3")
    assert fits_the_screen(page)
    assert corrections(store) == {1: "N3", 2: "REM", 3: "W"}
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto("about:blank")
    page.context.set_offline(False)
    review(page, servers)
    says(page, "Saved")
    night = streamsleep.load_night(1, store)
    assert (night.corrections, night.lights_off_s) == ({1: "N3", 2: "REM"}, 90)


def test_a_change_that_is_refused_or_discarded_holds_up_no_other(page, servers, store):
    review(page, servers, 5)
    press(page, "[", "Home", "]", "1")
    expect(page.locator("#refused")).to_contain_text("lights on at epoch 0. Lights off must come before")
    page.click("#dismiss")
    says(page, "Saved")
    page.context.set_offline(True)
    press(page, "Home", "3")
    page.click("#discard")
    page.context.set_offline(False)
    press(page, "2")
    says(page, "Saved")
    assert corrections(store) == {0: "N1", 1: "N2"}


def test_no_stage_is_saved_for_an_epoch_whose_waveform_could_not_be_shown(page, servers, store):
    page.route("**/epochs/3?*", lambda route: route.fulfill(status=500, body="The disk failed."))
    review(page, servers, 2)
    press(page, "1", "2", "3")
    expect(page.locator("#refused")).to_contain_text("epoch 3 as N2. The EEG could not be shown")
    page.click("#dismiss")
    says(page, "Saved")
    assert corrections(store) == {2: "N1", 4: "N3"}
    press(page, "ArrowLeft", "ArrowLeft")
    expect(page.locator("#problem")).to_contain_text("The disk failed.")
    page.unroute_all()
    expect(page.locator("#problem")).to_be_hidden()


def test_an_old_tab_changes_no_other_recording_and_an_edited_file_is_read_again(page, tmp_path):
    first, second = (write_edf(tmp_path / f"{name}.edf", eeg(3, seed)) for seed, name in enumerate("ab"))

    def view(recording, port=0):
        return Servers(library=Library(None, [streamsleep.score(recording)]), live=False, web_port=port)

    with view(first) as servers:
        review(page, servers, night="file1")
    with view(second, servers.web_port):
        press(page, "3")
        expect(page.locator("#waiting")).to_contain_text(re.compile(r"another night \(b.edf\).*epoch 0 as N3"))
        says(page, "1 not saved")
    assert not list(tmp_path.glob("*.json"))
    with view(first, servers.web_port):
        says(page, "Saved")
        content = json.loads((beside := tmp_path / "a.edf.review.json").read_text())
        assert content["corrections"] == {"0": "N3"}
        beside.write_text(json.dumps(content | {"corrections": {"1": "rem"}}))
        expect(page.locator("#verdict")).to_contain_text("You: REM")


def test_a_night_that_is_being_recorded_grows_on_the_page(page, tmp_path):
    store_night(tmp_path, eeg(6)[: 3 * EPOCH], finish=False)[1].close()
    with Servers(library=Library(tmp_path), live=False) as servers:
        review(page, servers)
        expect(page.locator("#when")).to_contain_text("of 3")
        store_night(tmp_path, eeg(6)[3 * EPOCH :], first=3 * EPOCH)
        expect(page.locator("#when")).to_contain_text("of 6")
        press(page, "End", "r")
        says(page, "Saved")
    assert corrections(tmp_path) == {5: "REM"}
