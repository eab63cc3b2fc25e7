import os
import shutil
from datetime import datetime

import numpy as np
import pytest

from streamsleep import Label, Stage, StreamsleepError
from streamsleep.formats import own_files
from streamsleep.formats.exports.edf import encode_night
from streamsleep.formats.exports.signals import Signals
from streamsleep.formats.output import Output
from streamsleep.scoring.bundle import SHIPPED
from streamsleep.stream.chunk import Chunk

# As version 0.1.0 wrote them.
HEADER = "epoch,onset_s,stage,provisional,confidence,p_W,p_N1,p_N2,p_N3,p_REM,quality"
SCORED = (
    f"{HEADER}\n0,0,N2,W,0.7000,0.1000,0.1000,0.7000,0.1000,0.0000,ok\n"
    "1,30,UNS,UNS,0.0000,0.0000,0.0000,0.0000,0.0000,0.0000,flat\n"
)
EVENTS = "onset\tduration\ttrial_type\tconfidence\tquality\n0.0\t30\tW\t0.9000\tok\n"
LABELS = own_files.label_table([*HEADER.split(","), "channel"])


def file_with(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        "onset_s,stage\n0,W\n",
        "epoch,onset_s,stage\n0,0,W\n",
        SCORED.replace("0,0,N2", "0,0,N3"),
        SCORED.replace("UNS,UNS", "W,UNS"),
        SCORED.replace("quality", "quality,expert").replace("ok", "ok,N2").replace("flat", "flat,W"),
        SCORED + "checked by Anna\n",
        EVENTS,
        b"\xff\xfe\0\1",
    ],
)
def test_a_file_that_is_not_our_untouched_table_is_kept_unless_overwrite_is_given(tmp_path, content):
    path = file_with(tmp_path / "night.csv", content)
    with pytest.raises(StreamsleepError, match="--overwrite"):
        Output(path, LABELS)
    Output(path, LABELS, overwrite=True).write("new")
    assert path.read_text() == "new"


@pytest.mark.parametrize("content", [SCORED, SCORED.replace(",", "\t"), SCORED.replace("\n", "\r\n"), ""])
def test_our_own_earlier_table_is_replaced(tmp_path, content):
    path = file_with(tmp_path / "night.csv", content)
    Output(path, LABELS).write("new")
    assert path.read_text() == "new"


def test_each_kind_recognises_its_own_files_and_no_other(tmp_path):
    label = Label(0, Stage.W, "final", 1, 1.0, {}, "ok")
    chunk = Chunk(np.zeros((1, 3000), np.float32), 100.0, 0, "uV")
    signals = Signals(lambda: [chunk], 100, 1, ["Fp1"], ["eeg"], ["uV"])
    edf = b"".join(encode_night(signals, start=datetime(2024, 1, 1), epochs=[label]))
    np.savez(tmp_path / "prepared.npz", version=1, front_end="bands", features=[], stages=[])
    np.savez(tmp_path / "samples.npz", eeg=[1.0])
    files = {
        LABELS: file_with(tmp_path / "a.csv", SCORED),
        own_files.BIDS_EVENTS: file_with(tmp_path / "a.tsv", EVENTS),
        own_files.EDF_EXPORT: file_with(tmp_path / "a.edf", edf),
        own_files.BUNDLE: shutil.copy(SHIPPED, tmp_path / "a.ssm"),
        own_files.PREPARED_NIGHT: tmp_path / "prepared.npz",
    }
    strangers = [
        tmp_path / "samples.npz",
        file_with(tmp_path / "b.edf", edf.replace(b"streamsleep", b"OtherDevice")),
        file_with(tmp_path / "b.tsv", "onset\tduration\ttrial_type\n0\t30\tW\n"),
        file_with(tmp_path / "b.json", '{"trial_type": {"Description": "Scored by Anna"}}'),
        file_with(tmp_path / "b.html", "<!doctype html><title>Sleep report: Anna</title>"),
    ]
    for kind in (LABELS, *(kind for kind in vars(own_files).values() if isinstance(kind, own_files.Kind))):
        matched = [path for path in (*files.values(), *strangers) if kind.matches(path)]
        assert matched == ([files[kind]] if kind in files else [])


def test_a_bare_list_of_stages_is_ours_only_if_we_wrote_those_very_stages(tmp_path):
    kind = own_files.remembered("a list of stages", earlier=lambda: [b"N3\n"])
    path = tmp_path / "night.txt"
    Output(path, kind).write("W\nN1\n")
    Output(path, kind).write("W\nN2\n")
    assert own_files.holds_model_labels(path)
    Output(file_with(path, "N3\n"), kind)
    with pytest.raises(StreamsleepError, match="--overwrite"):
        Output(file_with(path, "W\nREM\n"), kind)
    assert not own_files.holds_model_labels(path)


def test_an_input_is_never_replaced_under_any_of_its_names(tmp_path):
    header = file_with(tmp_path / "night.vhdr", "[Common Infos]\nDataFile=samples.bin\n")
    samples = file_with(tmp_path / "samples.bin", "1234")
    (tmp_path / "soft").symlink_to(header)
    (tmp_path / "hard").hardlink_to(header)
    for path in (header, samples, tmp_path / "soft", tmp_path / "hard"):
        with pytest.raises(StreamsleepError, match="is an input"):
            Output(path, LABELS, overwrite=True, inputs=[None, header])


def test_a_night_store_and_its_log_are_never_replaced(tmp_path):
    store = file_with(tmp_path / "nights.sqlite", b"SQLite format 3\0" + bytes(99))
    for path in (store, file_with(tmp_path / "nights.sqlite-wal", "")):
        with pytest.raises(StreamsleepError, match="night store"):
            Output(path, LABELS, overwrite=True)


def test_a_failure_midway_leaves_the_old_file_and_no_other(tmp_path):
    path = file_with(tmp_path / "night.csv", SCORED)
    with pytest.raises(StreamsleepError, match="No space"), Output(path, LABELS).open() as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == SCORED and list(tmp_path.iterdir()) == [path]


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    output = Output(tmp_path / "night.csv", LABELS)
    file_with(output.path, "W\n")
    with pytest.raises(StreamsleepError, match="--overwrite"):
        output.write(SCORED)
    assert output.path.read_text() == "W\n"


def test_a_missing_folder_is_refused_before_the_work_or_made(tmp_path):
    with pytest.raises(StreamsleepError, match="no folder"):
        Output(tmp_path / "new" / "night.csv", LABELS)
    Output(tmp_path / "new" / "night.csv", LABELS, make_folder=True).write(SCORED)
    assert (tmp_path / "new" / "night.csv").read_text() == SCORED


def test_a_replaced_file_keeps_its_permissions_and_a_link_keeps_its_target(tmp_path):
    path = file_with(tmp_path / "night.csv", SCORED)
    path.chmod(0o640)
    (tmp_path / "link.csv").symlink_to(path)
    Output(tmp_path / "link.csv", LABELS).write("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_a_pipe_is_written_to():
    reader, writer = os.pipe()
    Output(f"/dev/fd/{writer}", LABELS).write("new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)
    os.close(writer)
