"""Follows docs/sleeping/study.md as it is printed: real EEG by LSL, PortAudio into a file, and Chromium."""

import json
import re
import shlex
import urllib.error
import urllib.request
from pathlib import Path

import edfio
import numpy as np
import pytest
from live_runs import Client, Command, csv_rows, unique_name, write_edf
from page_visits import expect
from servers import unused_port, wait_until
from sound_files import WORDS, alsa_into, sounds_in, write_words
from stored_nights import store_night

from streamsleep.cli.main import build_command
from streamsleep.transport.tokens import load_tokens

PAGE = (Path(__file__).parents[2] / "docs" / "sleeping" / "study.md").read_text(encoding="utf-8")
RATE, EPOCH = 128, 30 * 128
CHANNELS = {"C3-A2": "EEG", "LOC": "EOG", "Chin": "EMG"}
NOTE = '=1+1 <img src=x onerror="throw 1">'
INK = """() => {
  const canvas = document.getElementById("traces"), { width, height } = canvas;
  const red = canvas.getContext("2d").getImageData(0, 0, width, height).data.filter((_, n) => n % 4 === 0);
  const at = (share) => width * Math.round(height * share);
  return [0.24, 0.53, 0.82].every((middle) => red.slice(at(middle - 0.03), at(middle + 0.03)).some(Boolean));
}"""


def printed(start):
    """The arguments of the page's commands that begin so."""
    return [shlex.split(line.split(">")[0]) for line in re.findall(rf"^\$ streamsleep ({start}.*)", PAGE, re.MULTILINE)]


def here(arguments, capsys):
    build_command(arguments[0])(arguments, standalone_mode=False)
    return capsys.readouterr().out


def status_of(url, token, body=None):
    request = urllib.request.Request(url, body, {"Authorization": f"Bearer {token}"})
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
            return response.status
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code


class Amplifier:
    """The real EEG, with noise for an eye and the chin."""

    def __init__(self, eeg):
        import pylsl

        self.name, self.sent = unique_name(), 0
        info = pylsl.StreamInfo(self.name, "EEG", len(CHANNELS), RATE, "float32", self.name)
        info.set_channel_labels(list(CHANNELS))
        info.set_channel_types(list(CHANNELS.values()))
        info.set_channel_units("microvolts")
        self.rows = np.column_stack([eeg, *np.random.default_rng(0).normal(0, 10, (2, len(eeg)))])
        self.outlet = pylsl.StreamOutlet(info, max_buffered=4000)

    def send(self, count):
        self.outlet.push_chunk(self.rows[self.sent : self.sent + count], 1000 + (self.sent + count - 1) / RATE)
        self.sent += count

    def markers(self):
        import pylsl

        [info] = pylsl.resolve_byprop("name", f"streamsleep-{self.name}", timeout=60)
        (inlet := pylsl.StreamInlet(info)).open_stream(60)
        return inlet


def test_the_manual_leads_from_a_folder_of_words_to_the_groups_table(page, real_night, tmp_path, monkeypatch, capsys):
    variables = alsa_into(recording := tmp_path / "played.raw")
    monkeypatch.chdir(tmp_path)
    write_words(Path("words"))
    Path("rules.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    eeg = edfio.read_edf(real_night).signals[0].data[535 * EPOCH : 547 * EPOCH]  # Deep sleep.

    Path("P01.csv").write_text(here(*printed("sounds list"), capsys))
    cued = {row["sound"] for row in csv_rows(Path("P01.csv")) if row["cued"] == "1"}
    assert len(cued) == len(WORDS) / 2
    write_edf(Path("night.edf"), eeg[: 6 * EPOCH], RATE)
    with Command(*printed("demo")[0], "--port", 0, "--no-web") as desk:
        assert desk.wait() == 0 and 'the rule "words" fires' in desk.stderr

    amplifier, port, web_port = Amplifier(eeg), unused_port(), unused_port()
    arguments = [amplifier.name if word == "Amplifier" else word for word in printed("run")[0]]
    with Command(*arguments, "--port", port, "--web-port", web_port, env=variables).says("reading the LSL") as run:
        inlet, tokens, api = amplifier.markers(), load_tokens(), f"http://127.0.0.1:{web_port}/api/control"
        page.set_viewport_size({"width": 1280, "height": 720})
        page.goto(here(*printed("phone"), capsys).strip())
        with page.expect_popup() as tab:
            page.get_by_role("link", name="Control room").click()
        page, errors = tab.value, []
        page.on("pageerror", lambda error: errors.append(error))
        with Client(port) as subscriber:
            pressed = steer_the_nap(page, amplifier)
            [(body, action)] = re.findall(r"^curl .* -d '(.*)' \S+/api/control(\S+)", PAGE, re.MULTILINE)
            assert status_of(api + action, tokens.viewer, body.encode()) == status_of(api, tokens.viewer) == 403
            assert status_of(api + action, tokens.control, body.encode()) == 200
            expect(page.locator("#markers li").first).to_contain_text("door slammed")
            wait_until(lambda: any(marker.get("text") == "door slammed" for marker in subscriber.on("marker")))
            published = [marker for marker in subscriber.on("marker") if marker["action"] != "cue_dropped"]
        assert [marker["action"] for marker in published] == [*pressed, "note"] and not errors
        stamps = {}
        while published[-1]["id"] not in stamps:
            [text], stamp = inlet.pull_sample(60)
            stamps[json.loads(text).get("id")] = stamp
        assert stamps[published[-1]["id"]] == pytest.approx(1000 + published[-1]["at_s"], abs=0.1)
        assert stamps.keys() >= {marker["id"] for marker in published} and run.stop() == 0

    store_night(Path("study"), np.tile(eeg[: 2 * EPOCH], 2), participant="P02")
    for arguments in printed("nights export"):
        here(arguments, capsys)
    cues = csv_rows(Path("cues.csv"))
    assert {(row["participant"], row["sound"]) for row in cues} == {("P01", sound) for sound in cued}
    pitches = [round(abs(np.fft.rfft(sound, 48_000)).argmax() / 200) for sound in sounds_in(recording)]
    assert f"{WORDS[pitches[0] - 1]}.wav" == next(row["sound"] for row in cues if row["played"] == "1")
    assert max(abs(sound).max() for sound in sounds_in(recording)) <= 0.15
    assert sorted(row["participant"] for row in csv_rows(Path("group.csv"))) == ["P01", "P02"]
    assert any("door slammed" in path.read_text() for path in Path("dataset").rglob("*_events.tsv"))


def steer_the_nap(page, amplifier):
    """Returns the commands that it gave."""
    waiting, pressed = page.locator("#rules .waiting"), []

    def press(key, action):
        page.keyboard.press(key)
        expect(page.locator("#markers li")).to_have_count(len(pressed) + 1)
        pressed.append(action)

    amplifier.send(5 * RATE)
    expect(waiting).to_have_text("no stage yet")
    expect(page.locator("#channels li")).to_have_text(list(CHANNELS))
    press("[", "lights_off")
    press("p", "pause")
    amplifier.send(4 * EPOCH)
    expect(page.locator("#stage")).to_contain_text(re.compile("N[23]"))
    expect(waiting).to_have_text("paused")
    expect(page.locator("#rules .count")).to_have_text("0 cues")
    page.wait_for_function(INK)
    press("+", "louder")
    expect(page.locator("#rules .volume")).to_contain_text("up to 0.071")
    press("-", "quieter")
    press("c", "cue")
    expect(page.locator("#rules .last")).to_have_text(re.compile(r"last \d+ s ago$"))
    page.get_by_label("Show sham").check()
    expect(page.locator("#rules .last")).to_contain_text(re.compile(r": \w+\.wav$"))
    page.get_by_label("Show sham").uncheck()
    page.keyboard.press("m")
    page.keyboard.type(NOTE)
    press("Enter", "note")
    expect(page.locator("#markers li").first).to_contain_text(NOTE)
    press("r", "resume")
    amplifier.send(7 * EPOCH)
    expect(page.locator("#rules .count")).to_have_text(re.compile(r"\d\d cues"))
    expect(page.locator("#marks")).to_have_attribute("aria-label", re.compile(r"[1-9] cues and [1-9]\d* events"))
    assert ".wav" not in page.locator("aside").inner_text()
    press("]", "lights_on")
    return pressed
