"""The papers' bundles in `run`, on real liblsl and a real broker."""

import edfio
import pytest

pytest.importorskip("torch")

from live_runs import RATE, csv_rows, eeg, run, unique_name

LABELS = ("AF7", "TP9", "EOG")
CHANNELS = ("--channel", "EOG", "--channel", "AF7")  # not the recording's order


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("night") / "night.edf"
    signals = [
        edfio.EdfSignal(eeg(16, seed).astype(float), RATE, label=label, physical_dimension="uV")
        for seed, label in enumerate(LABELS)
    ]
    edfio.Edf(signals).write(path)
    stages = ("W", "N1", "N2", "N3")
    path.with_suffix(".csv").write_text("onset_s,stage\n" + "".join(f"{30 * n},{stages[n // 4]}\n" for n in range(16)))
    return path


def test_a_multi_channel_raw_bundle_gives_live_what_it_gives_offline(command, cli, recording, mosquitto, tmp_path):
    model, name = tmp_path / "hass.ssm", unique_name()
    command("train", recording, "--arch", "attnsleep", "--hass", "--passes", 1, *CHANNELS, "--out", model)
    command("score", recording, "--model", model, *CHANNELS, "--out", tmp_path / "scored.csv")
    with run(mosquitto, "--lsl-stream", name, "--model", model, *CHANNELS, "--exit-when-idle", 3) as scorer:
        every_channel = [f"--channel={label}" for label in LABELS]
        replay = cli("replay", recording, "--to", "lsl", "--name", name, "--speed", "max", *every_channel)
        assert (replay.returncode, scorer.wait()) == (0, 0)
    live = [event["probabilities"]["N2"] for event in scorer.events if event["status"] == "final"]
    assert live == pytest.approx([float(row["p_N2"]) for row in csv_rows(tmp_path / "scored.csv")], abs=2e-4)
    assert len(set(live)) > 1


def test_run_refuses_a_bidirectional_bundle_that_score_takes(command, recording, mosquitto, tmp_path):
    model = tmp_path / "both-ways.ssm"
    command(
        "train", recording, "--arch", "sam", "--front-end", "bands", "--bidirectional", "--passes", 1, "--out", model
    )
    command("score", recording, "--model", model, "--out", tmp_path / "scored.csv")
    assert len(csv_rows(tmp_path / "scored.csv")) == 16
    with run(mosquitto, "--mqtt", "--model", model) as scorer:
        assert scorer.wait() == 1
    assert "streamsleep score" in scorer.stderr
