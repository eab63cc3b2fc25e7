import numpy as np
import pytest
from recording_files import edf_bytes, noise
from typer.testing import CliRunner

from streamsleep.cli.main import build_app
from streamsleep.errors import StreamsleepError
from streamsleep.offline.batch.finding import find_recordings, is_cohort
from streamsleep.offline.batch.results import stamp_of
from streamsleep.sources.recording import RecordingSource

LEFT, RIGHT = noise(128 * 300), noise(128 * 250, seed=1)


def save(path, label, samples=LEFT, per_record=128, **header):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(edf_bytes([{"label": label, "per_record": per_record, "samples": samples}], **header))


def night(folder, prefix=""):
    save(folder / f"{prefix}BATT.edf", "BATT", noise(300), 1)
    save(folder / f"{prefix}EEG L.edf", "EEG L")
    save(folder / f"{prefix}EEG R.edf", "EEG R", RIGHT, 1280, record_s=10)
    return folder


@pytest.mark.parametrize("prefix", ["", "anna_"])
def test_a_file_for_each_sensor_is_one_night_though_their_records_and_lengths_differ(tmp_path, prefix):
    source = RecordingSource(night(tmp_path, prefix))
    assert (source.montage.electrodes, source.duration_s) == (("EEG L", "EEG R"), 300)
    samples = np.hstack([chunk.samples for chunk in source.electrode_chunks()])
    np.testing.assert_array_equal(samples, [LEFT, np.append(RIGHT, np.full(128 * 50, np.nan))])


def test_such_folders_are_the_nights_of_a_cohort_beside_ordinary_files(tmp_path):
    anna, ben = night(tmp_path / "anna"), night(tmp_path / "site" / "ben")
    save(tmp_path / "carl.edf", "Fp1")
    (anna / "notes.txt").write_text("Slept well")
    found = [found.path for found in find_recordings([tmp_path]) if not found.doubtful]
    assert found == [tmp_path / "carl.edf", anna, ben]
    assert (is_cohort(tmp_path), is_cohort(anna), is_cohort(tmp_path / "carl.edf")) == (True, False, False)


@pytest.mark.parametrize(
    "files",
    [
        [("anna", "C3", "24.03.21"), ("ben", "C4", "24.03.21")],
        [("anna_C3", "C3", "24.03.21"), ("ben_C4", "C4", "24.03.21")],
        [("EEG 1", "EEG", "24.03.21"), ("EEG 2", "EEG", "24.03.21")],
        [("C3", "C3", "24.03.21"), ("C4", "C4", "25.03.21")],
    ],
)
def test_different_nights_of_one_channel_each_are_never_joined(tmp_path, files):
    for name, label, date in files:
        save(tmp_path / f"{name}.edf", label, date=date)
    assert len(find_recordings([tmp_path])) == 2
    with pytest.raises(StreamsleepError, match="does not hold one night"):
        RecordingSource(tmp_path)


def test_a_folder_is_scored_again_when_a_sensors_file_changes_and_not_for_a_note(tmp_path):
    before = stamp_of(night(tmp_path), "")
    (tmp_path / "notes.txt").write_text("Slept well")
    assert stamp_of(tmp_path, "") == before
    save(tmp_path / "EEG L.edf", "EEG L", RIGHT)
    assert stamp_of(tmp_path, "") != before


def test_score_writes_such_a_night_to_a_file_or_a_folder_and_never_over_a_sensor(tmp_path):
    def command(*arguments):
        return CliRunner().invoke(build_app("score"), list(map(str, arguments)))

    anna = night(tmp_path / "anna")
    assert len(command("score", anna).stdout.splitlines()) == 11
    command("score", anna, "--out", tmp_path / "one.csv")
    command("score", anna, "--out", tmp_path / "scored")
    assert (tmp_path / "one.csv").read_text() == (tmp_path / "scored" / "anna.csv").read_text()
    before = (anna / "EEG L.edf").read_bytes()
    command("score", anna, "--out", anna / "EEG L.edf", "--overwrite")
    assert (anna / "EEG L.edf").read_bytes() == before
