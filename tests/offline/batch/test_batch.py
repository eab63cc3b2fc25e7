"""`streamsleep score` on many recordings."""

import gzip
import os
import shutil
from pathlib import Path

import edfio
import numpy as np
import pytest
from clusters import DaskCluster
from live_runs import RATE, Command, csv_rows, eeg, final_stages, score, write_edf
from typer.testing import CliRunner

import streamsleep
from streamsleep.cli.main import build_app
from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.offline.batch.finding import find_recordings
from streamsleep.offline.batch.record import RECORD_NAME
from streamsleep.offline.batch.scoring import Batch, choose_method
from streamsleep.transport import cluster


@pytest.fixture(autouse=True)
def _in_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(name, epochs=2):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    return write_edf(path, eeg(epochs))


def record_text(name, epochs=2):
    rows = np.c_[np.arange(len(eeg(epochs))) / RATE, eeg(epochs)]
    np.savetxt(name, rows, "%.6f", ",", header="time,Fpz (uV)", comments="")


def batch(*paths, out="out", unit=None):
    work = Batch(find_recordings(map(Path, paths)), Path(out), choose_method(None, "cpu", (), unit, None, False))
    work.run(None, 1, lambda _: None)
    return dict(+work.tally)


def results(out="out"):
    """Each file's number of epochs."""
    return {path.relative_to(out).as_posix(): len(csv_rows(path)) for path in Path(out).rglob("*.csv")}


def test_a_folder_is_mirrored_and_its_notes_and_hypnograms_are_passed_over():
    record("study/anna/night.edf", 1), record("study/ben/night.EDF", 2), record_text("study/cleo.csv", 3)
    Path("study/README.txt").write_text("Three nights.\n")
    Path("study/anna/night-Hypnogram.edf").write_bytes(b"0       no signals")
    Path("study/._night.edf").write_bytes(b"\0\5\26\7")
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "Sleep stage W")]).write("study/ben/scoring.edf")
    Path("study/anna/night.hea").write_text("night 1 256 7680\nnight.edf 16\n")
    Path("study/dora.csv.gz").write_bytes(gzip.compress(Path("study/cleo.csv").read_bytes()))
    assert batch("study") == {"scored": 4, "passed over": 3}
    assert results() == {"anna/night.csv": 1, "ben/night.csv": 2, "cleo.csv": 3, "dora.csv": 3}


def test_names_that_collide_get_their_folder_or_their_extension():
    paths = [record("anna/night.edf", 1), record("ben/Night.edf", 2), record("nap.edf", 3), record("nap.rec", 4)]
    assert batch(*paths, "anna/../anna/night.edf") == {"scored": 4}
    assert results() == {"anna_night.csv": 1, "ben_Night.csv": 2, "nap.edf.csv": 3, "nap.rec.csv": 4}


def test_a_later_recording_of_the_same_name_does_not_replace_an_earlier_result():
    batch(record("anna/night.edf", 1))
    batch(record("ben/night.edf", 2))
    assert batch("ben/night.edf", "anna/night.edf") == {"done": 2}
    assert results() == {"night.csv": 1, "ben_night.csv": 2}


def test_scoring_a_folder_into_itself_overwrites_no_recording_and_scores_no_result():
    Path("study").mkdir()
    record_text("study/night.csv")
    before = Path("study/night.csv").read_bytes()
    assert batch("study", out="study") == {"scored": 1}
    assert batch("study", out="study") == {"done": 1}
    assert Path("study/night.csv").read_bytes() == before


def replace_keeping_size_and_date():
    status = Path("study/a.edf").stat()
    write_edf(Path("study/a.edf"), -eeg(2))
    os.utime("study/a.edf", ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    "change",
    [
        replace_keeping_size_and_date,
        lambda: Path("out/a.csv").unlink(),
        lambda: os.truncate("out/a.csv", 120),
        lambda: os.truncate("out/a.csv", 0),
        lambda: os.truncate(f"out/{RECORD_NAME}", Path("out", RECORD_NAME).stat().st_size - 20),
    ],
    ids=["recording replaced", "result deleted", "result cut short", "result emptied", "record cut short"],
)
def test_a_rerun_scores_what_is_not_done_and_only_that(change):
    record("study/a.edf"), record("study/b.edf")
    batch("study")
    change()
    assert batch("study") == {"scored": 1, "done": 1}
    assert batch("study") == {"done": 2}
    assert results() == {"a.csv": 2, "b.csv": 2}


def test_other_options_score_again_and_a_moved_study_does_not():
    record("study/eeg/a.edf")
    batch("study/eeg", out="study/out")
    shutil.move("study", "moved")
    assert batch("moved/eeg", out="moved/out") == {"done": 1}
    assert batch("moved/eeg", out="moved/out", unit="mV") == {"scored": 1}


@pytest.mark.parametrize(("out", "cause"), [("out", "holds no recording"), ("a.edf", "it is a file")])
def test_an_empty_folder_and_a_file_for_a_folder_are_refused(out, cause):
    record("a.edf"), Path("empty").mkdir()
    with pytest.raises(StreamsleepError, match=cause):
        batch("empty" if out == "out" else "a.edf", out=out)


def check_bad_files_are_reported_and_the_rest_finish(*options, **settings):
    record("a.edf", 12), record("z.edf", 3), write_edf(Path("short.edf"), eeg(1)[:RATE])
    Path("junk.edf").write_bytes(bytes(range(256)))
    files = ["a.edf", "junk.edf", "missing.edf", "short.edf", "z.edf"]
    with Command("score", *files, "--out", "out", *options, **settings) as command:
        assert command.wait() == 1
    assert all(command.stderr.count(name) == 1 for name in files[1:4])
    assert "2 scored into out, 3 failed" in command.stderr
    assert results() == {"a.csv": 12, "z.csv": 3}
    assert [row["stage"] for row in csv_rows(Path("out/a.csv"))] == final_stages(score(eeg(12)))


def test_bad_files_are_reported_and_the_rest_finish_without_dask():
    check_bad_files_are_reported_and_the_rest_finish(prelude="import sys; sys.modules['distributed'] = None")


def test_bad_files_are_reported_and_the_rest_finish_on_local_workers():
    pytest.importorskip("distributed")
    check_bad_files_are_reported_and_the_rest_finish("--workers", 2)


def test_bad_files_are_reported_and_the_rest_finish_on_an_existing_cluster(tmp_path_factory):
    pytest.importorskip("distributed")
    with DaskCluster(tmp_path_factory.mktemp("dask"), 1) as dask:
        check_bad_files_are_reported_and_the_rest_finish("--scheduler", dask.address)


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{}", "http://127.0.0.1:{}", "tls://127.0.0.1:{}", "127.0.0.1:x{}"])
def test_a_scheduler_that_cannot_be_reached_is_named(form, free_port, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    with pytest.raises(StreamsleepError, match=f"cannot reach the Dask scheduler {form.format(free_port)}"):
        list(cluster.spread(pow, [2], form.format(free_port), None, 3))


def command(*arguments):
    return CliRunner().invoke(build_app("score"), ["score", *map(str, arguments)], catch_exceptions=False).exit_code


def test_one_recording_replaces_our_own_table_and_an_experts_only_when_told_to():
    record("a.edf")
    Path("a.csv").write_text("W\nN1\n")
    with pytest.raises(StreamsleepError, match="--overwrite"):
        command("a.edf", "--out", "a.csv")
    assert Path("a.csv").read_text() == "W\nN1\n"
    assert command("a.edf", "--out", "a.csv", "--overwrite") == command("a.edf", "--out", "a.csv") == 0
    assert [row["channel"] for row in csv_rows(Path("a.csv"))] == ["EEG Fpz-Cz"] * 2
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "a.edf"]


@pytest.mark.parametrize(
    "arguments",
    [
        "a.edf b.edf --out both.csv",
        "a.edf b.edf",
        "a.edf --format edf",
        "a.edf --out a.edf --overwrite",
        "a.edf --out x.csv --summary x.csv",
    ],
)
def test_an_output_that_cannot_be_meant_is_a_usage_error(arguments):
    before = record("a.edf").read_bytes()
    assert command(*arguments.split()) == 2
    assert Path("a.edf").read_bytes() == before


def test_a_result_that_somebody_has_edited_is_kept():
    batch(record("a.edf"))
    edited = Path("out/a.csv").read_text().replace(",ok,", ",checked,")
    Path("out/a.csv").write_text(edited)
    assert batch("a.edf") == {"scored": 1}
    assert Path("out/a.csv").read_text() == edited
    assert len(results()) == 2


def test_the_summary_has_a_row_for_each_recording_and_a_rerun_gives_the_same():
    record("study/a.edf", 12), record("study/=b.edf", 3), Path("study/broken.edf").write_bytes(bytes(range(256)))
    assert command("study", "--summary", "study/all.csv") == 1
    first = Path("study/all.csv").read_text()
    b, a, broken = csv_rows(Path("study/all.csv"))
    summary = streamsleep.score("study/a.edf").summary
    assert (a["recording"], a["epochs"], b["time_in_bed_min"]) == ("study/a.edf", "12", "1.5")
    assert (float(a["total_sleep_min"]), float(a["N2_min"])) == (summary.total_sleep_min, summary.stage_min["N2"])
    assert (broken["total_sleep_min"], "broken.edf" in broken["error"], a["error"]) == ("", True, "")
    for _ in range(2):
        command("study", "--out", "out", "--summary", "study/all.csv")
        assert Path("study/all.csv").read_text() == first
    command("study/a.edf", "--out", "a.tsv", "--summary", "one.tsv")
    assert all("\t" in Path(name).read_text() for name in ("a.tsv", "one.tsv"))


def test_the_summary_never_replaces_a_recording():
    Path("study").mkdir(), record_text("study/a.csv")
    with pytest.raises(StreamsleepError, match="is an input"):
        command("study", "--summary", "study/a.csv", "--overwrite")


def test_a_correction_reaches_a_cohort_that_was_done_before():
    record("study/a.edf")
    command("study", "--out", "out")
    streamsleep.score("study/a.edf").correct(0, "N3")
    command("study", "--out", "out", "--summary", "all.csv")
    assert csv_rows(Path("out/a.csv"))[0]["stage"] == "N3"
    assert [(row["N3_min"], row["corrected_epochs"]) for row in csv_rows(Path("all.csv"))] == [("0.5", "1")]


@pytest.mark.parametrize(
    ("kind", "name"),
    [("edf", "study_a_eeg.edf"), ("bdf", "a_eeg.bdf"), ("bids", "a_events.tsv"), ("yasa", "a_eeg.txt")],
)
def test_a_cohort_is_exported_beside_its_recordings_and_no_export_is_scored_again(kind, name):
    before = record("study/a_eeg.edf", 8).read_bytes()
    for _ in range(2):
        assert command("study", "--out", "study", "--format", kind, "--summary", "all.csv", "--overwrite") == 0
        assert len(csv_rows(Path("all.csv"))) == 1
    result = Path("study", name)
    assert [list(streamsleep.Stage)[code] for code in read_hypnogram(result)] == final_stages(score(eeg(8)))
    assert Path("study/a_eeg.edf").read_bytes() == before
