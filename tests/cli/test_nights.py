import csv
import json
import sqlite3
from contextlib import closing
from datetime import datetime

import edfio
import numpy as np
import pytest
from engines import cue, write_records
from live_runs import EPOCH, RATE, csv_rows, eeg, final_stages, score
from stored_nights import MUSE, muse, nights, store_night
from typer.testing import CliRunner

from streamsleep import StreamsleepError, load_night
from streamsleep.cli.main import build_app
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.stages import Stage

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
    write_records(store, cue("tonight", 65.0, rule="=N3\tcue"))
    return samples, stages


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
    assert (store / "nights.sqlite").stat().st_size < before / 4
    assert b"secret-sleeper" not in left
    assert eeg(24)[:8].tobytes() not in left


def test_the_hours_after_the_last_sample_are_no_time_in_bed(store):
    store_night(store, eeg(3))
    with closing(sqlite3.connect(store / "nights.sqlite")) as connection, connection:
        connection.execute("INSERT INTO labels VALUES (1, 200, 1, 'final', 'UNS', 'missing', 0, 0, 0, 0, 0, 0, '')")
    assert listed()[0]["time_in_bed_min"] == 1.5


def test_bad_requests_get_one_line_and_harm_nothing(store, night, tmp_path):
    (tmp_path / "damaged").mkdir()
    (tmp_path / "damaged" / "nights.sqlite").write_bytes(b"not a database" * 100)
    for arguments, words in [
        (["export", "--format", "csv", "--overwrite", "--out", store / "nights.sqlite"], "the night store itself"),
        (["export", "--out", "nowhere/night.txt"], "there is no folder"),
        (["--store", "damaged"], "not a database"),
        (["--store", "mysql://anna:secret@localhost/nights"], "cannot be at mysql://. Give"),
        (["export", "9" * 30], "has no night"),
        (["rescore", "--channel", "Oz"], 'no channel is named "Oz". Present: "AF7"'),
    ]:
        with pytest.raises(StreamsleepError, match=words):
            nights(*arguments)
    assert len(listed()) == 1


@pytest.mark.parametrize("name", ["night.edf", "night.bdf", "night.csv", "night_events.tsv", "night.txt"])
def test_an_export_replaces_our_own_earlier_one_and_a_strangers_file_only_when_told_to(night, tmp_path, name):
    (path := tmp_path / name).write_text("W\nN1\n")
    with pytest.raises(StreamsleepError, match="--overwrite"):
        nights("export", "--out", name)
    assert path.read_text() == "W\nN1\n"
    nights("export", "--out", name, "--overwrite")
    ours = path.read_bytes()
    load_night().correct(0, "N3")
    nights("export", "--out", name)
    assert path.read_bytes() != ours
    nights("export", "--out", name)


def test_every_export_has_the_corrections_and_the_models_labels_stay(night, tmp_path, caplog):
    _, stages = night
    reviewed = load_night()
    reviewed.correct(1, "REM")
    reviewed.set_lights(30, 600)
    caplog.set_level("INFO", "streamsleep")
    for name in ("night.edf", "night.csv", "night_events.tsv", "night.txt"):
        caplog.clear()
        nights("export", "--out", name)
        assert read_hypnogram(name).tolist() == codes([stages[0], Stage.REM, *stages[2:]]), name
        assert "1 corrected epoch, lights off at" in caplog.text
    rows = csv_rows(tmp_path / "night.csv")
    assert [row["model_stage"] for row in rows] == stages
    assert [row["epoch"] for row in rows if row["corrected"] == "1"] == ["1"]
    assert [int(row["epoch"]) for row in rows if row["in_bed"] == "1"] == list(range(1, 20))
    notes = {(note.onset, note.text) for note in edfio.read_edf("night.edf").annotations}
    assert {(30, f"corrected: from {stages[1]}"), (30, "Lights off"), (600, "Lights on")} <= notes
    assert "corrected by a person in 1 " in (tmp_path / "night_events.json").read_text()
    assert (listed()[0]["corrected_epochs"], listed()[0]["time_in_bed_min"]) == (1, 9.5)
    assert "1 corrected; lights marked" in nights()


def test_a_table_whose_name_ends_in_tsv_has_tabs(night, tmp_path):
    nights("export", "--format", "csv", "--out", "night.tsv")
    assert (tmp_path / "night.tsv").read_text().splitlines()[0].split("\t")[-2:] == ["quality", "channel"]


def test_all_electrodes_are_kept_and_rescoring_repeats_the_live_choice_or_takes_another(store, tmp_path):
    samples = muse(12)
    samples[MUSE.index("AF7"), 6 * EPOCH :] = 0
    live = [label for label in store_night(store, samples, channels=MUSE) if label.status == "final"]
    assert (live[0].channel, live[-1].channel) == ("AF7-TP9", "AF8-TP10")
    nights("export", "--out", "night.bdf")
    exported = edfio.read_bdf("night.bdf")
    assert exported.labels == MUSE
    np.testing.assert_allclose([signal.data for signal in exported.signals], samples, atol=0.01)
    assert "channel: AF8-TP10" in [note.text for note in exported.annotations]

    assert load_night(int(nights("rescore", 1))).labels == live
    other = load_night(int(nights("rescore", 1, "--channel", "TP10")))
    assert other.stages == final_stages(score(samples[3]))
    assert {label.channel for label in load_night(int(nights("rescore", other.number))).labels} == {"TP10"}


def test_a_channels_name_is_no_formula_in_a_table(store, tmp_path):
    store_night(store, eeg(1), channels=("=1+1",))
    nights("export", "--out", "night.csv")
    assert csv_rows(tmp_path / "night.csv")[0]["channel"] == "'=1+1"


def test_merging_leaves_one_night_and_prints_its_number(store):
    store_night(store, eeg(2), session="a", start=1.7e9)
    store_night(store, eeg(3), session="b", start=1.7e9 + 120)
    assert nights("merge", "last", 1) == "1\n"
    assert [(row["epochs"], row["merged_from"]) for row in listed()] == [(7, [2])]


def test_the_commands_take_a_postgresql_address(store, postgres_url, tmp_path):
    stages = final_stages(store_night(postgres_url, eeg(1)))
    assert [row["epochs"] for row in json.loads(nights("--store", postgres_url, "--json"))] == [1]
    nights("--store", postgres_url, "export", "--out", "night.txt")
    assert (tmp_path / "night.txt").read_text().split() == stages
    arguments = ["report", "1", "--store", postgres_url, "--out", "night.html"]
    assert CliRunner().invoke(build_app("report"), arguments, catch_exceptions=False).exit_code == 0
    assert "Sleep report: band" in (tmp_path / "night.html").read_text()
    nights("delete", 1, "--store", postgres_url)
    assert json.loads(nights("list", "--store", postgres_url, "--json")) == []
