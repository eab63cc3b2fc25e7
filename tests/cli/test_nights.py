import csv
import json
import sqlite3
from contextlib import closing
from datetime import datetime

import edfio
import numpy as np
import pytest
from live_runs import EPOCH, RATE, csv_rows, eeg, final_stages, score
from stored_nights import store_night
from typer.testing import CliRunner

from streamsleep import StreamsleepError
from streamsleep.cli.main import build_app
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.stages import Stage
from streamsleep.store.firings import FiringLog

GAP = slice(5 * EPOCH, 6 * EPOCH + 2 * RATE)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "default-store"


@pytest.fixture
def night(store):
    """The samples, with a dropout and an electrode's offset, and their final stages. One cue fired."""
    samples = eeg(24) + 40_000
    samples[GAP] = np.nan
    stages = final_stages(store_night(store, samples))
    with closing(FiringLog(store)) as firings:
        firings.write({"device": "band", "session": "tonight", "rule": "=N3\tcue", "at_s": 65.0})
    return samples, stages


def nights(*arguments):
    result = CliRunner().invoke(build_app("nights"), ["nights", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def listed():
    return json.loads(nights("--json"))


def codes(stages):
    return [-1 if stage is Stage.UNS else list(Stage).index(stage) for stage in stages]


def test_an_empty_store_lists_nothing_and_is_not_created(store):
    assert listed() == []
    assert not store.exists()


def test_the_list_tells_finished_live_and_interrupted_nights_apart(store):
    store_night(store, eeg(4), device="done\x1b[2J")
    store_night(store, eeg(2), device="dead", finish=False)[1].close()
    with closing(store_night(store, eeg(3), device="live", finish=False)[1]):
        assert [(row["night"], row["state"], row["epochs"]) for row in listed()] == [
            (1, "finished", 4),
            (2, "interrupted", 2),
            (3, "recording", 3),
        ]
        assert "\x1b" not in nights("list", "--store", store)
        for action in ("delete", "rescore"):
            with pytest.raises(StreamsleepError, match="being recorded"):
                nights(action, 3)
        nights("export", 3, "--out", "live.txt")


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
def test_mne_reads_the_signal_stages_gaps_and_cues(night, suffix):
    mne = pytest.importorskip("mne")
    samples, stages = night
    nights("export", "last", "--out", f"night.{suffix}")
    raw = mne.io.read_raw(f"night.{suffix}", verbose="error")
    assert (raw.ch_names, raw.info["sfreq"]) == (["AF7"], RATE)
    start = datetime.fromisoformat(listed()[0]["start"]).astimezone().replace(tzinfo=None)
    assert abs((raw.info["meas_date"].replace(tzinfo=None) - start).total_seconds()) <= 1
    came = ~np.isnan(samples)
    np.testing.assert_allclose(raw.get_data(units="uV")[0][came], samples[came], atol=0.02)
    notes = [(note["onset"], note["duration"], note["description"]) for note in raw.annotations]
    names = {Stage.REM: "R", Stage.UNS: "?"}
    expected = [(30 * n, 30, f"Sleep stage {names.get(stage, stage)}") for n, stage in enumerate(stages)]
    assert sorted(notes) == sorted([*expected, (150, 32, "BAD_missing"), (65, 0, "trigger: =N3 cue")])
    assert read_hypnogram(f"night.{suffix}").tolist() == codes(stages)


@pytest.mark.parametrize("rate", [199.8, 250.0371, 1000 / 3])
def test_a_fractional_rate_keeps_its_samples_and_its_time(store, rate):
    samples = eeg(3)
    store_night(store, samples, rate=rate)
    nights("export", "--out", "night.edf")
    [signal] = edfio.read_edf("night.edf").signals
    assert abs(signal.sampling_frequency / rate - 1) * 8 * 3600 < 0.1
    np.testing.assert_allclose(signal.data[: len(samples)], samples, atol=0.02)


def test_a_spike_does_not_cost_the_night_its_resolution(store, caplog):
    samples = eeg(2).copy()
    samples[100] = 3e6
    store_night(store, samples)
    nights("export", "--out", "night.edf")
    np.testing.assert_allclose(edfio.read_edf("night.edf").signals[0].data[101:], samples[101:], atol=0.3)
    assert "1 extreme samples are clipped" in caplog.text


def test_csv_bids_and_yasa_exports_hold_the_final_labels(night, tmp_path):
    _, stages = night
    for name in ("night.csv", "sub-01_events.tsv", "night.txt"):
        nights("export", 1, "--out", name)
        assert read_hypnogram(name).tolist() == codes(stages)
    assert [row["stage"] for row in csv_rows(tmp_path / "night.csv")] == stages
    events = list(csv.reader((tmp_path / "sub-01_events.tsv").read_text().splitlines(), delimiter="\t"))
    assert events[0][:3] == ["onset", "duration", "trial_type"]
    assert events[4] == ["65.0", "0", "trigger: =N3 cue", "n/a", "n/a"]
    levels = json.loads((tmp_path / "sub-01_events.json").read_text())["trial_type"]["Levels"]
    assert {row[2] for row in events[1:]} <= levels.keys()
    hypnogram = pytest.importorskip("yasa").Hypnogram((tmp_path / "night.txt").read_text().split())
    assert hypnogram.as_int().tolist() == [-2 if code < 0 else code for code in codes(stages)]


@pytest.mark.parametrize("device", ["<script>", "../x", "a/#", "=1+1"])
def test_a_devices_name_stays_out_of_paths_and_cells(store, tmp_path, device):
    store_night(store, eeg(1), device=device)
    (folder := tmp_path / "deep" / "out").mkdir(parents=True)
    for kind in ("csv", "bids", "edf"):
        nights("export", "--format", kind, "--out", folder)
    files = [path for path in (tmp_path / "deep").rglob("*") if path.is_file()]
    assert len(files) == 4
    for path in files:
        assert path.parent == folder
        assert not set(path.name) & set("<>#=+")
        assert path.stat().st_mode & 0o077 == 0
        assert path.suffix == ".edf" or device not in path.read_text()
    assert listed()[0]["device"] == device


def test_rescoring_with_another_model_adds_a_night_and_keeps_the_first(store, tmp_path, request):
    other = request.config.rootpath / "tests" / "fixtures" / "bundle-v1.ssm"
    stages = final_stages(store_night(store, eeg(24)))
    assert nights("rescore", "tonight", "--model", other) == "2\n"
    for number in (1, 2):
        nights("export", number, "--out", f"{number}.txt")
    assert (tmp_path / "1.txt").read_text().split() == stages
    assert (tmp_path / "2.txt").read_text().split() == final_stages(score(eeg(24), model=other))
    first, second = listed()
    assert (second["rescored_from"], second["start"]) == (1, first["start"])
    assert second["model"] != first["model"]


def test_deleting_leaves_no_trace_of_a_night_and_spares_the_others(store):
    store_night(store, eeg(24), device="secret-sleeper", session="7")
    store_night(store, eeg(2, seed=1))
    before = (store / "nights.sqlite").stat().st_size
    with pytest.raises(StreamsleepError, match='no night "7"'):
        nights("delete", 2, 7)
    nights("delete", 1)
    assert [row["night"] for row in listed()] == [2]
    left = b"".join(path.read_bytes() for path in store.iterdir())
    assert len(left) < before / 4
    assert b"secret-sleeper" not in left
    assert eeg(24)[:8].tobytes() not in left


def test_the_hours_after_the_last_sample_are_no_time_in_bed(store):
    store_night(store, eeg(3))
    with closing(sqlite3.connect(store / "nights.sqlite")) as connection, connection:
        connection.execute("INSERT INTO labels VALUES (1, 200, 1, 'final', 'UNS', 'missing', 0, 0, 0, 0, 0, 0, '')")
    assert listed()[0]["time_in_bed_min"] == 1.5


def test_bad_requests_get_one_line_and_harm_nothing(store, night, cli, tmp_path):
    (tmp_path / "damaged").mkdir()
    (tmp_path / "damaged" / "nights.sqlite").write_bytes(b"not a database" * 100)
    for arguments, words in [
        (["export", "--format", "csv", "--out", store / "nights.sqlite"], "the night store itself"),
        (["export", "--out", "nowhere/night.txt"], "nowhere/night.txt: No such file"),
        (["--store", "damaged"], "not a database"),
    ]:
        result = cli("nights", *arguments)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert words in result.stderr
    assert len(listed()) == 1
