import datetime
import json
import shutil
from pathlib import Path

import edfio
import numpy as np
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.train.data.pairing import NightFiles, find_recordings, subject_of
from streamsleep.train.data.prepared import load_night


def write_night(folder, stages, *, name="night", epochs=None, flat_epoch=None):
    samples = np.resize(simulated_eeg(240, 100).astype(float), (epochs or len(stages), 3000))
    if flat_epoch is not None:
        samples[flat_epoch] = 0
    signal = edfio.EdfSignal(samples.ravel(), 100, label="EEG Fpz-Cz", physical_dimension="uV")
    edfio.Edf([signal], starttime=datetime.time(23, 59)).write(folder / f"{name}.edf")
    rows = "".join(f"{30 * epoch},{stage}\n" for epoch, stage in enumerate(stages))
    (folder / f"{name}.csv").write_text(f"onset_s,stage\n{rows}")


@pytest.mark.parametrize(
    ("recording", "hypnogram", "other", "subject"),
    [
        ("SC4012E0-PSG.edf", "SC4012EC-Hypnogram.edf", "SC4011EH-Hypnogram.edf", "SC401"),
        ("ucddb002.rec", "ucddb002_stage.txt", "ucddb002_lifecard.edf", "ucddb002"),
        ("sub-1_ses-2_task-Sleep_eeg.edf", "sub-1_ses-2_task-Sleep_events.tsv", "sub-1_channels.tsv", "sub-1"),
        ("my [1] night.EDF", "my [1] night.csv", "._my [1] night.EDF", "my [1] night"),
    ],
)
def test_recordings_pair_with_hypnograms_as_each_corpus_names_them(tmp_path, recording, hypnogram, other, subject):
    folder = tmp_path / "deep" / "down"
    folder.mkdir(parents=True)
    for name in (recording, hypnogram, other):
        (folder / name).touch()
    expected = [NightFiles(folder / recording, folder / hypnogram)]
    assert find_recordings([tmp_path]) == expected
    assert find_recordings([folder / hypnogram, folder / recording, folder]) == expected
    assert subject_of(Path(recording)) == subject


def test_a_pattern_gives_a_persons_nights_one_subject():
    assert subject_of(Path("ann_monday.edf"), "^[^_]+") == subject_of(Path("ann_friday.edf"), "^[^_]+") == "ann"


def test_stages_3_and_4_merge_and_movement_unscored_and_flat_epochs_are_masked(command, tmp_path):
    write_night(tmp_path, ["W", "Sleep stage 3", "Sleep stage 4", "Movement time", "?", "N2", "REM"], flat_epoch=5)
    command("dataset", "prepare", tmp_path, "--out", tmp_path / "out")
    night = load_night(tmp_path / "out" / "night.npz")
    assert night.stages.tolist() == [0, 3, 3, -1, -1, -1, 4]
    assert night.valid.tolist() == [True] * 5 + [False, True]
    assert (night.front_end, night.features.shape) == ("bands", (7, 20))


@pytest.mark.parametrize(("options", "wake"), [((), 60), (("--wake-minutes", "inf"), 70)])
def test_half_an_hour_of_wake_is_kept_at_each_end(command, tmp_path, options, wake):
    write_night(tmp_path, ["W"] * 70 + ["N2", "W", "N2"] + ["W"] * 70)
    command("dataset", "prepare", tmp_path, "--out", tmp_path / "out", *options)
    assert load_night(tmp_path / "out" / "night.npz").stages.tolist() == [0] * wake + [2, 0, 2] + [0] * wake


def test_a_real_thinned_night_needs_the_flag_and_a_front_end_for_it(command, shared_data, tmp_path):
    prepare = ("dataset", "prepare", shared_data / "thinned" / "SC4051E0-PSG.edf", "--out", tmp_path)
    with pytest.raises(StreamsleepError, match=r"SC4051E0-PSG\.edf.*--thinned"):
        command(*prepare, "--front-end", "thinned")
    with pytest.raises(StreamsleepError, match="cannot give raw"):
        command(*prepare, "--thinned", "--front-end", "raw")
    command(*prepare, "--thinned", "--channel", "fpz-cz", "--channel", "pz-oz")
    night = load_night(tmp_path / "SC4051E0-PSG.npz")
    assert (night.subject, night.features.shape) == ("SC405", (672, 1, 2, 600))


def test_ucddbs_own_files_give_the_stages_of_the_copy(command, shared_data, real_night, tmp_path):
    shutil.copy(real_night, tmp_path / "ucddb022.rec")
    shutil.copy(shared_data / "hypnograms" / "ucddb022_stage.txt", tmp_path)
    command("dataset", "prepare", tmp_path, "--out", tmp_path / "own")
    command("dataset", "prepare", real_night, "--out", tmp_path / "copy")
    own, copy = (load_night(tmp_path / folder / "ucddb022.npz") for folder in ("own", "copy"))
    np.testing.assert_array_equal(own.stages, copy.stages)


@pytest.mark.parametrize(
    ("stages", "options", "message"),
    [
        (None, (), r"night\.edf has no hypnogram"),
        (["W"] * 3, (), r"night\.csv has 3 epochs.*night\.edf has 8"),
        (["W"] * 12, (), r"night\.csv has 12 epochs.*night\.edf has 8"),
        (["W"] * 7 + ["dozing"], (), r"night\.csv.*dozing"),
        (["W"] * 8, ("--channel", "O2"), r"night\.edf.*Fpz-Cz"),
        (["W"] * 8, ("--front-end", "handcrafted"), r"night\.edf.*3 or 4 channels"),
    ],
)
def test_a_bad_night_gets_a_message_with_the_file_and_the_cause(command, tmp_path, stages, options, message):
    write_night(tmp_path, stages or [], epochs=8)
    if stages is None:
        (tmp_path / "night.csv").unlink()
    with pytest.raises(StreamsleepError, match=message):
        command("dataset", "prepare", tmp_path, "--out", tmp_path / "out", *options)


def test_a_folder_also_yields_tables_and_recordings_with_odd_names_but_no_half_download(command, tmp_path):
    write_night(tmp_path, ["W", "N2"], name="odd")
    (tmp_path / "odd.edf").rename(tmp_path / "odd.dat")
    shutil.copy(tmp_path / "odd.dat", tmp_path / "half.edf.part")
    np.savetxt(tmp_path / "table.csv", simulated_eeg(60, 100), header="EEG", comments="")
    shutil.copy(tmp_path / "odd.csv", tmp_path / "table-hypnogram.csv")
    command("dataset", "prepare", tmp_path, "--rate", 100, "--unit", "uV", "--out", tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["odd.npz", "table.npz"]


def test_an_array_is_a_recording_if_it_has_a_hypnogram_and_a_guessed_unit_is_noted(command, tmp_path):
    np.savez(tmp_path / "array.npz", eeg=simulated_eeg(60, 100))
    (tmp_path / "array.txt").write_text("W\nN2\n")
    command("dataset", "prepare", tmp_path, "--rate", 100, "--out", tmp_path / "out")
    night = load_night(tmp_path / "out" / "array.npz")
    assert (night.stages.tolist(), night.unit_known) == ([0, 2], False)


def test_a_hypnogram_that_starts_late_is_placed_by_the_clock_across_midnight(command, tmp_path):
    write_night(tmp_path, [], epochs=6)
    (tmp_path / "night.csv").write_text("time,stage\n00:00:30,W\n00:01:00,N2\n00:01:30,REM\n")
    command("dataset", "prepare", tmp_path, "--out", tmp_path / "out")
    assert load_night(tmp_path / "out" / "night.npz").stages.tolist() == [-1, -1, -1, 0, 2, 4]


def test_stage_seconds_says_how_long_each_line_of_a_list_lasts(command, tmp_path):
    write_night(tmp_path, [], epochs=4)
    (tmp_path / "night.csv").write_text("W\n" * 3 + "N3\n" * 9)
    results = json.loads(command("evaluate", tmp_path, "--stage-seconds", 10, "--json"))
    assert [sum(row) for row in results["final"]["confusion"]] == [1, 0, 0, 3, 0]


def test_evaluate_warns_when_the_experts_file_is_our_own(command, tmp_path, caplog):
    write_night(tmp_path, [], epochs=4)
    command("score", tmp_path / "night.edf", "--out", tmp_path / "night.csv", "--overwrite")
    command("evaluate", tmp_path / "night.edf")
    assert "written by streamsleep" in caplog.text


def test_prepare_replaces_its_own_nights_and_no_other_array(command, tmp_path):
    write_night(tmp_path, ["W", "N2"])
    prepare = ("dataset", "prepare", tmp_path / "night.edf", "--out", tmp_path / "out")
    command(*prepare)
    command(*prepare)
    np.savez(tmp_path / "out" / "night.npz", mine=[1])
    with pytest.raises(StreamsleepError, match="--overwrite"):
        command(*prepare)


def test_one_bad_night_does_not_cost_the_others(command, tmp_path):
    write_night(tmp_path, ["W"], name="a", epochs=8)
    write_night(tmp_path, ["W"] * 8, name="b")
    with pytest.raises(StreamsleepError, match=r"a\.csv"):
        command("dataset", "prepare", tmp_path, "--out", tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b.npz"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"stages": np.zeros(3)}, "one row for each epoch"),
        ({"stages": np.array([0, 5])}, "stage code 5"),
        ({"subject": np.array({}, object)}, "damaged"),
    ],
)
def test_a_prepared_night_is_checked_as_it_is_read(tmp_path, change, message):
    fields = {"version": 1, "front_end": "bands", "subject": "a", "features": np.ones((2, 20)), "stages": np.zeros(2)}
    np.savez(tmp_path / "a.npz", **fields | change)
    with pytest.raises(StreamsleepError, match=rf"a\.npz.*{message}"):
        load_night(tmp_path / "a.npz")


@pytest.mark.parametrize("hypnogram", ["zmax.csv", "zmax/hypnogram.txt", "zmax/EEG L.csv", "zmax/scored by Ann.txt"])
def test_a_folder_with_a_file_for_each_sensor_is_one_night(shared_data, tmp_path, hypnogram):
    shutil.copytree(shared_data / "reports" / "zmax", tmp_path / "zmax")
    (tmp_path / hypnogram).write_text("W\nN1\n")
    for named in (tmp_path, tmp_path / "zmax"):
        assert find_recordings([named]) == [NightFiles(tmp_path / "zmax", tmp_path / hypnogram)]
