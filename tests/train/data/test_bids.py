"""BIDS data sets in which a PSG ran beside the device, laid out as BOAS is."""

import json
import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest
from boas_layout import STAGES, START, write_boas, write_recording

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.pairing import find_nights
from streamsleep.train.data.prepare import Preparation, read_nights

EXPECTED = [-1 if code == 8 else code for code in STAGES]
NAME = "sub-1/eeg/sub-1_task-Sleep_acq-"


def read(*paths):
    return list(read_nights(find_nights(paths), Preparation("bands", wake_minutes=None)))


def test_the_headband_gets_the_experts_stages_and_one_persons_nights_one_subject(tmp_path):
    nights = read(write_boas(tmp_path, [7, 9, 7]))
    assert [night.path.name for night in nights] == [f"sub-{n}_task-Sleep_acq-headband_eeg.edf" for n in (1, 2, 3)]
    assert [night.subject for night in nights] == ["boas-7", "boas-9", "boas-7"]
    assert all(night.stages.tolist() == EXPECTED and night.channels == ("HB_1",) for night in nights)


def test_the_psg_is_read_when_it_is_named(tmp_path):
    (night,) = read(write_boas(tmp_path, [7]) / f"{NAME}psg_eeg.edf")
    assert (night.subject, night.channels, night.stages.tolist()) == ("boas-7", ("PSG_F3",), EXPECTED)


def test_the_real_events_file_gives_the_experts_column(tmp_path, shared_data):
    write_boas(tmp_path, [7], stages=[0] * 915, psg=False)
    shutil.copy(shared_data / "hypnograms" / "sub-1_task-Sleep_acq-psg_events.tsv", tmp_path / "sub-1" / "eeg")
    assert np.bincount(read(tmp_path)[0].stages + 1).tolist() == [1, 200, 57, 398, 172, 87]


def test_model_labels_never_stand_in_for_the_experts(tmp_path):
    (write_boas(tmp_path, [7], psg=False) / f"{NAME}psg_events.tsv").unlink()
    with pytest.raises(StreamsleepError, match="only stage_ai, which is model-labelled"):
        read(tmp_path)


def test_boas_without_its_participants_is_refused_since_people_would_leak_between_folds(tmp_path):
    (write_boas(tmp_path, [7]) / "participants.tsv").unlink()
    with pytest.raises(StreamsleepError, match=r"no participants\.tsv"):
        read(tmp_path)


@pytest.mark.parametrize("told_by", ["header", "scans"])
@pytest.mark.parametrize(
    ("late_s", "expected"), [(64, [-1, -1, *EXPECTED[:-2]]), (-85, [*EXPECTED[3:], -1, -1, -1]), (9, EXPECTED)]
)
def test_the_stages_of_a_psg_that_started_at_another_time_are_moved(tmp_path, told_by, late_s, expected):
    write_boas(tmp_path, [7], psg=False)
    theirs = START + timedelta(seconds=late_s)
    if told_by == "header":
        write_recording(tmp_path / f"{NAME}psg_eeg.edf", ["PSG_F3"], len(STAGES), theirs)
    else:
        starts = {"headband": START, "psg": theirs}
        rows = [f"eeg/sub-1_task-Sleep_acq-{name}_eeg.edf\t{start.isoformat()}\n" for name, start in starts.items()]
        (tmp_path / "sub-1" / "sub-1_scans.tsv").write_text("filename\tacq_time\n" + "".join(rows))
    assert read(tmp_path)[0].stages.tolist() == expected


def test_a_psg_of_another_length_and_no_known_start_is_refused(tmp_path):
    write_boas(tmp_path, [7], psg=False)
    write_recording(tmp_path / f"{NAME}headband_eeg.edf", ["HB_1"], 2 * len(STAGES), datetime(2024, 1, 1, 22))
    with pytest.raises(StreamsleepError, match="same night"):
        read(tmp_path)


def test_a_sidecar_at_the_root_explains_the_codes_of_every_night(tmp_path):
    (tmp_path / "sub-a" / "eeg").mkdir(parents=True)
    write_recording(tmp_path / "sub-a/eeg/sub-a_task-nap_eeg.edf", ["Fpz"], 3, START)
    rows = "onset\tduration\tstage\n0\t30\t1\n30\t30\t2\n60\t30\t3\n"
    (tmp_path / "sub-a/eeg/sub-a_task-nap_events.tsv").write_text(rows)
    (tmp_path / "task-nap_events.json").write_text(json.dumps({"stage": {"Levels": {1: "Wake", 2: "REM", 3: "N1"}}}))
    assert [(night.subject, night.stages.tolist()) for night in read(tmp_path)] == [("sub-a", [0, 4, 1])]


def test_a_night_without_signal_does_not_end_the_reading_of_the_others(tmp_path):
    write_boas(tmp_path, [7, 9], psg=False)
    write_recording(tmp_path / f"{NAME}headband_eeg.edf", ["HB_1"], len(STAGES), START, gain=0)
    assert [night.valid.any() for night in read(tmp_path)] == [False, True]
