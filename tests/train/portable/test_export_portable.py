import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import browser_example
import numpy as np
import onnxruntime
import pytest
from live_runs import write_edf

import streamsleep
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle, save_bundle
from streamsleep.scoring.model import Model
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.train.portable.files import read_recording

RATE_HZ = 128


@pytest.fixture(scope="module")
def exported(command, tmp_path_factory):
    out = tmp_path_factory.mktemp("app") / "scorer.onnx"
    assert "stages equal those of score" in command("export", "default", "--portable", "--rate", RATE_HZ, "--out", out)
    return out


@pytest.fixture(scope="module")
def page(exported):
    browser_example.install(exported.parent)
    with browser_example.opened(exported.parent) as page:
        yield page


def test_onnx_runtime_alone_gets_the_test_vectors_from_the_file(exported):
    session = onnxruntime.InferenceSession(exported)
    metadata = session.get_modelmeta().custom_metadata_map
    vectors = json.loads(exported.with_suffix(".vectors.json").read_text())
    assert vectors["metadata"] == metadata
    assert (metadata["model"], metadata["rate_hz"]) == (Model().name, "128")
    assert json.loads(metadata["stages"]) == ["W", "N1", "N2", "N3", "REM"]
    state, qualities = np.zeros((1, int(metadata["state_size"])), np.float32), set()
    for epoch in vectors["epochs"]:
        inputs = {"samples": np.array([epoch["samples"]], np.float32), "state": state}
        probabilities, [quality], state = session.run(["probabilities", "quality", "next_state"], inputs)
        assert quality == epoch["quality"]
        assert probabilities[0] == pytest.approx(np.array(epoch["probabilities"]), abs=1e-4)
        qualities.add(json.loads(metadata["quality_codes"])[quality])
    assert qualities >= {"ok", "missing", "flat"}


def test_a_bundle_is_exported_over_our_own_files_and_verified_on_a_recording(command, exported, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for earlier in exported.parent.glob("scorer.[ov]*"):
        (tmp_path / earlier.name).write_bytes(earlier.read_bytes())
    write_edf(tmp_path / "mine.edf", simulated_eeg(300))
    bundle = load_bundle()
    save_bundle(replace(bundle, manifest=replace(bundle.manifest, name="mine", high_pass_hz=1.0)), Path("mine.ssm"))
    said = command("export", "mine.ssm", "--portable", "--rate", 256, "--out", "scorer.onnx", "--verify-on", "mine.edf")
    assert "On mine.edf, 10 of 10 stages equal" in said
    assert onnxruntime.InferenceSession("scorer.onnx").get_modelmeta().custom_metadata_map["model"].startswith("mine@")


def test_the_extra_portable_is_enough():
    modules = ", ".join(f"streamsleep.train.portable.{name}" for name in ("files", "vectors", "verification"))
    script = f"import sys; sys.modules.update(torch=None, scipy=None, onnxscript=None); import {modules}"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", ["scorer.onnx", "scorer.vectors.json"])
def test_a_users_file_is_not_replaced(command, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(StreamsleepError, match="--overwrite"):
        command("export", "default", "--portable", "--rate", RATE_HZ, "--out", tmp_path / "scorer.onnx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_recording_at_another_rate_is_refused(command, tmp_path):
    write_edf(mine := tmp_path / "mine.edf", simulated_eeg(60))
    with pytest.raises(StreamsleepError, match="is at 256 Hz, and --rate is 128"):
        command("export", "default", "--portable", "--rate", 128, "--out", tmp_path / "s.onnx", "--verify-on", mine)


def test_chromium_gives_the_labels_of_python_on_a_real_night(page, exported, real_night):
    samples = read_recording(real_night, [], RATE_HZ)
    python = streamsleep.Scorer(RATE_HZ)
    expected = {(label.epoch, label.status, label.stage) for label in python.push(samples)}
    night = browser_example.push(page, exported.parent, samples)
    got = {(label["epoch"], label["status"], label["stage"]) for label in night["labels"]}
    assert len(got & expected) >= 0.995 * len(got | expected)
    assert {status for _, status, _ in got} == {"provisional", "revised", "final"}
    assert (len(night["stages"]), night["final"]) == (787, 777)
    assert night["stages"][:777] == [label["stage"] for label in night["labels"] if label["status"] == "final"]


def test_the_page_passes_the_test_vectors(page):
    page.click("#check")
    assert browser_example.status(page) == "This browser gives what the test vectors expect."


def test_the_page_draws_a_file_of_samples_and_refuses_a_table(page, tmp_path):
    samples = simulated_eeg(150, RATE_HZ)
    samples[30 * RATE_HZ : 60 * RATE_HZ] = np.nan
    np.savetxt(path := tmp_path / "night.txt", samples, newline="\r\n", encoding="utf-8-sig")
    page.set_input_files("#file", path)
    assert browser_example.status(page).startswith("5 epochs at 128 Hz, 1 of them unscored")
    assert page.get_attribute("#hypnogram", "aria-label") == "Hypnogram of 5 epochs"
    for text in ("1.5\n0.01,2.5\n", "1.5\n\n2.5\n"):
        path.write_text(text)
        page.set_input_files("#file", path)
        assert browser_example.status(page).startswith("Line 2 is not a number")
