"""After a study: the tables of cues and of the group, and the BIDS data set."""

import csv
import json
import os
import shutil
import subprocess
from datetime import datetime
from pathlib import Path

import edfio
import numpy as np
import pytest
from engines import cue, write_records
from live_runs import EPOCH, RATE, csv_rows, eeg
from stored_nights import PSG, nights, psg, store_night
from wave_runs import phase_errors

from streamsleep import StreamsleepError, load_night
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.messages.cue_events import Action, Marker

BEDTIME = 1.7e9
TEXTS = ["trigger: words", "trigger: words (sham)", "trigger: words (not played)", "marker: =lamp\N{DEGREE SIGN} 'on'"]


def marker(session, at_s, action, **details):
    return Marker(
        device="band", session=session, action=action, time=BEDTIME + at_s, id=f"m{at_s}", at_s=at_s, **details
    )


@pytest.fixture(scope="module")
def samples():
    samples = psg(4)
    samples[:, 100 * RATE : 103 * RATE] = np.nan
    return samples


@pytest.fixture(scope="module")
def recorded(tmp_path_factory, samples):
    """P-01 has every channel, a real, a sham and a dropped cue, and a note. Zoë's night of EEG was rescored."""
    folder = tmp_path_factory.mktemp("study")
    store_night(folder, samples, session="a", channels=PSG, participant="P-01", start=BEDTIME)
    store_night(folder, eeg(2), session="b", participant="Zoë", start=BEDTIME + 86_400)
    real = {"rule": "words", "phase_deg": -30.0, "volume": 0.2, "sham": False, "block": 0, "played": True}
    write_records(
        folder,
        cue("a", 40.25, **real, sound="=apple.wav"),
        cue("a", 61.0, **real | {"sham": True, "played": False, "block": 1}, sound="pear.wav"),
        dropped := cue("a", 99.0, **real, sound="plum.wav"),
        marker("a", 99.5, Action.CUE_DROPPED, cue=dropped.id),
        marker("a", 110.0, Action.NOTE, text='=lamp\N{DEGREE SIGN}\t"on"'),
    )
    nights("rescore", 2, "--store", folder)
    return folder


@pytest.fixture
def store(recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "default-store").mkdir()
    shutil.copy(recorded / "nights.sqlite", folder)
    return folder


def test_the_table_of_cues_says_what_was_played_and_where_on_the_wave(store, samples):
    load_night(1).correct(2, "REM")
    nights("export", "all", "--format", "cues", "--out", "cues.csv")
    rows, night = csv_rows(Path("cues.csv")), load_night(1)
    columns = ("participant", "sound", "onset_s", "stage", "phase_aimed_deg", "played", "sham", "block", "volume")
    assert [tuple(row[column] for column in columns) for row in rows] == [
        ("P-01", "'=apple.wav", "40.25", night.labels[1].stage, "-30.0", "1", "0", "0", "0.2"),
        ("P-01", "pear.wav", "61.0", "REM", "-30.0", "0", "1", "1", "0.2"),
        ("P-01", "plum.wav", "99.0", night.labels[3].stage, "-30.0", "0", "0", "0", "0.2"),
    ]
    assert datetime.fromisoformat(rows[0]["time"]).timestamp() == pytest.approx(BEDTIME + 40.25, abs=0.01)
    scored = (samples[PSG.index("AF7")] - samples[PSG.index("TP9")])[: 3 * EPOCH]
    reached = np.array([float(row["phase_reached_deg"]) for row in rows[:2]])
    assert np.degrees(np.abs(phase_errors(scored, RATE, [40.25, 61.0], reached))).max() < 1
    assert rows[2]["phase_reached_deg"] == ""  # A gap begins a second later.
    frame = night.to_dataframe("cues")
    assert (list(frame), frame["played"].tolist()) == (list(rows[0]), [True, False, False])
    assert night.cues[0]["sound"] == "=apple.wav"


def test_the_phase_reached_counts_on_the_flipped_signal_where_the_rule_did(store):
    write_records(store, cue("a", 40.25, rule="flipped", inverted=True))
    plain, flipped = (row["phase_reached_deg"] for row in load_night(1).cues[:2])
    assert abs(plain - flipped) == pytest.approx(180, abs=0.2)


def test_every_export_tells_played_cues_from_silent_ones_and_has_the_markers(store):
    for name in ("night.edf", "night_events.tsv"):
        nights("export", 1, "--out", name)
    notes = [note.text for note in edfio.read_edf("night.edf").annotations]
    assert [text for text in notes if text.startswith(("trigger", "marker"))] == TEXTS
    assert [text for text in notes if text.startswith("sound")] == ["sound: =apple.wav"]
    rows = csv.DictReader(Path("night_events.tsv").read_text().splitlines(), delimiter="\t")
    moments = [(row["trial_type"], row["played"]) for row in rows if row["duration"] == "0"]
    assert moments == list(zip(TEXTS, ["1", "0", "0", "n/a"], strict=True))
    annotations = load_night(1).to_annotations()
    moments = [(note["description"], note["extras"].get("played")) for note in annotations if not note["duration"]]
    assert moments == list(zip(TEXTS, [True, False, False, None], strict=True))


def test_the_groups_table_counts_a_rescored_night_once(store):
    nights("export", "all", "--format", "summary", "--out", "group.csv")
    rows = csv_rows(Path("group.csv"))
    columns = ("participant", "night", "time_in_bed_min", "cues_delivered", "cues_sham", "cues_not_played")
    assert [[row[column] for column in columns] for row in rows] == [
        ["P-01", "1", "2.0", "1", "1", "1"],
        ["Zoë", "3", "1.0", "0", "0", "0"],
    ]
    load_night(2).correct(0, "N3")
    nights("export", "all", "--format", "summary", "--out", "group.csv")
    assert [row["night"] for row in csv_rows(Path("group.csv"))] == ["1", "2"]


def test_several_nights_go_into_a_folder_and_never_over_each_other(store):
    nights("export", 1, 2, "--format", "csv", "--out", "tables")
    assert sorted(path.name[10:] for path in Path("tables").iterdir()) == ["_band_night1.csv", "_band_night2.csv"]
    assert "need a folder" in nights("export", "all", "--out", "night.csv", exit_code=2)


def test_a_participant_is_named_afterwards_and_never_replaced_by_an_export(store):
    store_night(store, eeg(1), session="c")
    nights("export", 4, "--participant", "P03", "--out", "night.edf")
    assert edfio.read_edf("night.edf").patient.code == "P03"
    with pytest.raises(StreamsleepError, match='night 1 is that of "P-01"'):
        nights("export", "all", "--participant", "P03")
    nights("assign", 1, 4, "--participant", "P04")
    assert [row["participant"] for row in json.loads(nights("--json"))] == ["P04", "Zoë", "Zoë", "P04"]
    assert "Zoë" in nights()


def test_mne_bids_reads_back_the_channels_samples_and_events(store, samples):
    mne_bids = pytest.importorskip("mne_bids")
    nights("export", "all", "--format", "bids-dataset", "--out", "study")
    assert mne_bids.get_entity_vals("study", "subject") == ["P01", "Zoe"]
    [path] = mne_bids.find_matching_paths("study", subjects="P01", extensions=".edf")
    raw = mne_bids.read_raw_bids(path, verbose="error")
    assert (raw.ch_names, raw.get_channel_types()) == (list(PSG), ["eog", *["eeg"] * 4, "emg", "misc"])
    assert raw.info["meas_date"].timestamp() == pytest.approx(BEDTIME, abs=0.01)
    came = ~np.isnan(samples[0])
    np.testing.assert_allclose(raw.get_data()[:-1, came] * 1e6, samples[:-1, came], atol=0.02)
    np.testing.assert_allclose(raw.get_data()[-1, came], samples[-1, came], atol=1e-4)
    stages = load_night(1).stages
    assert sorted(raw.annotations.description) == sorted([*stages, *TEXTS, "BAD_missing"])
    events = path.copy().update(suffix="events", extension=".tsv").fpath
    assert read_hypnogram(events).tolist() == read_hypnogram(path.fpath).tolist()


def test_the_bids_validator_finds_no_error(store, tmp_path):
    # As its own command runs it, but without the permission to use the network.
    script = Path(pytest.importorskip("bids_validator_deno").__file__).with_name("bids-validator.js")
    permissions = ["--allow-read", "--allow-env", "--allow-write", "--allow-run=git", "--no-prompt"]
    command = [pytest.importorskip("deno").find_deno_bin(), "run", *permissions, script, "study", "--format", "json"]
    store_night(store, eeg(1) * 1000, session="too wide for 16 bits", channels=("A name of more than 16 letters",))
    nights("export", "all", "--format", "bids-dataset", "--out", "study")
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")}
    run = subprocess.run(command, capture_output=True, env=environment, check=False)
    result = json.loads(run.stdout)
    assert [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"] == []
    assert sorted(result["summary"]["subjects"]) == ["P01", "Zoe", "night4"]
    assert len(list(Path("study").glob("sub-night4/*/eeg/*.bdf"))) == 1


def test_nights_are_added_to_a_data_set_without_losing_what_a_researcher_wrote(store):
    nights("export", 1, "--format", "bids-dataset", "--out", "study")
    (people := Path("study/participants.tsv")).write_bytes(b"\xef\xbb\xbfparticipant_id\tage\r\nsub-P01\t31\r\n")
    [sidecar] = Path("study").rglob("*_eeg.json")
    sidecar.write_text(edited := sidecar.read_text().replace('Frequency": "n/a"', 'Frequency": 50'))
    nights("export", "all", "--format", "bids-dataset", "--out", "study")
    assert people.read_text() == "participant_id\tage\nsub-P01\t31\nsub-Zoe\tn/a\n"
    assert (sidecar.read_text(), "50" in edited) == (edited, True)


def test_two_nights_of_one_person_with_one_start_stay_two_sessions(store):
    store_night(store, eeg(1), session="c", participant="Zoë", start=BEDTIME + 86_400)
    for number in (4, 2, 3):
        nights("export", number, "--format", "bids-dataset", "--out", "study")
    assert sorted(path.name[19:] for path in Path("study/sub-Zoe").iterdir()) == ["", "n4"]


def test_a_data_set_is_refused_before_two_people_or_two_nights_become_one(store):
    Path("notes.txt").write_text("mine")
    for arguments, words in [(["all"], "holds other files"), ([2, 3, "--out", "study"], "are both sub-Zoe_ses-")]:
        with pytest.raises(StreamsleepError, match=words):
            nights("export", *arguments, "--format", "bids-dataset")
    for name, words in [("p01", "would both be"), ("../\N{GREEK SMALL LETTER ALPHA}", "would have no name")]:
        nights("assign", 3, "--participant", name)
        with pytest.raises(StreamsleepError, match=words):
            nights("export", "all", "--format", "bids-dataset", "--out", "study")
    assert not Path("study").exists()
