"""Real EEG in layouts that users of other tools have reported, against the same samples in a plain layout."""

import csv

import numpy as np
import pytest
from recording_files import read_whole
from typer.testing import CliRunner

from streamsleep.cli.main import build_app
from streamsleep.dsp.signal_check import UNIT
from streamsleep.offline.batch.summary import COLUMNS
from streamsleep.sources.recording import RecordingSource
from streamsleep.train.data.pairing import find_nights
from streamsleep.train.data.stages import read_stages


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("connected.zip", "mind_monitor.zip"),
        ("ahead.csv", "muse.csv"),
        ("muse_direct.csv", "muse_direct.csv"),
        ("packets.csv", "muse.csv"),
    ],
)
def test_a_recording_gives_the_samples_of_its_plain_twin(shared_data, name, plain):
    (ours, samples), (theirs, expected) = (read_whole(shared_data / "reports" / at) for at in (name, f"right/{plain}"))
    assert (ours.rate_hz, ours.channel_names, ours.start) == (theirs.rate_hz, theirs.channel_names, theirs.start)
    np.testing.assert_array_equal(samples, expected)


@pytest.mark.parametrize(("name", "plain"), [("nox", "hour.edf"), ("lights", "lights")])
def test_a_hypnogram_gives_the_stages_of_its_plain_twin(shared_data, name, plain):
    assert stages_of(shared_data / "reports" / name) == stages_of(shared_data / "reports" / "right" / plain)


def test_the_annotations_of_a_cropped_fif_count_from_its_old_start(shared_data):
    expected = [int(word[1]) for word in (shared_data / "reports" / "right" / "cropped.txt").read_text().split()]
    assert stages_of(shared_data / "reports" / "cropped_raw.fif") == expected


def stages_of(path):
    (night,) = find_nights([path])
    return read_stages(night.hypnogram, RecordingSource(night.path), None, None).tolist()


def test_microvolts_under_the_unit_mv_are_marked_in_a_summary_that_replaces_an_older_one(shared_data, tmp_path):
    (summary := tmp_path / "all.csv").write_text(",".join(COLUMNS[: COLUMNS.index("error") + 1]) + "\n")
    command = ["score", str(shared_data / "reports" / "says_mV.edf"), "--summary", str(summary)]
    CliRunner().invoke(build_app("score"), command, catch_exceptions=False)
    assert [row["warnings"] for row in csv.DictReader(summary.read_text().splitlines())] == [UNIT]
