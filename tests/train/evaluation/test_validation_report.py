"""`evaluate --out`, as a user runs it."""

import csv
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import pytest
from boas_layout import START, write_boas, write_recording

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle, save_bundle


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_nights_row_has_the_statistics_that_score_gives(command, real_night, tmp_path):
    results = json.loads(command("evaluate", real_night, "--json", "--out", tmp_path / "nights.csv"))
    command("score", real_night, "--out", tmp_path / "labels.csv")
    (row,) = rows_of(tmp_path / "nights.csv")
    pairs = zip(rows_of(tmp_path / "labels.csv"), rows_of(real_night.with_suffix(".csv")), strict=True)
    pairs = [(ours["stage"], theirs["stage"]) for ours, theirs in pairs if theirs["stage"] in "W N1 N2 N3 REM"]
    for side, stages in zip(("", "_expert"), zip(*pairs, strict=True), strict=True):
        assert float(row[f"total_sleep_min{side}"]) == sum(stage not in ("W", "UNS") for stage in stages) / 2
    assert (row["night"], row["subject"]) == ("ucddb022", "ucddb022")
    assert float(row["kappa"]) == pytest.approx(results["final"]["kappa"], abs=1e-6)


def test_the_report_needs_no_torch_or_scipy_and_names_stay_text(tmp_path):
    names = ["=1+1", "<img src=x onerror=alert(1)> $\\frac{$ {{ 7 }}"]
    for name, gain in zip(names, (1, 0), strict=True):
        write_recording(tmp_path / f"{name}.edf", ["Fpz"], 4, START, gain)
        (tmp_path / f"{name}.txt").write_text("W\nN1\nN2\nN2\n")
    script = "import sys; sys.modules.update(torch=None, scipy=None, pandas=None); import streamsleep.__main__"
    outputs = ["--out", tmp_path / "r.html", "--out", tmp_path / "r.csv"]
    subprocess.run([sys.executable, "-c", f"{script} as m; m.main()", "evaluate", tmp_path, *outputs], check=True)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "&lt;img src=x" in page and "<img src=x" not in page
    assert "Intervals need at least 3 subjects" in page and "has a usable signal" in page
    rows = {row["night"]: (row["refused_percent"], bool(row["total_sleep_min"])) for row in rows_of(tmp_path / "r.csv")}
    assert rows == {"'=1+1": ("0.0", True), names[1]: ("100.0", False)}


def test_two_models_are_both_scored_and_compared(command, short_nights, tmp_path):
    shipped = load_bundle()
    with (tmp_path / "other.ssm").open("wb") as file:
        save_bundle(replace(shipped, manifest=replace(shipped.manifest, name="other", high_pass_hz=0.3)), file)
    models = ("--model", "default", "--model", tmp_path / "other.ssm")
    results = json.loads(command("evaluate", short_nights, *models, "--json", "--out", tmp_path / "n.csv"))
    assert [each["model"].split("@")[0] for each in (results["first"], results)] == ["default", "other"]
    assert results["comparison"]["agreement"]["kappa"]["difference"]["high"] == 0
    assert [row["model"][:5] for row in rows_of(tmp_path / "n.csv")] == ["defau"] * 6 + ["other"] * 6
    assert "higher for 0 and lower for 0 of 4 subjects" in command("evaluate", short_nights, *models)


@pytest.mark.parametrize(("late_min", "epochs"), [(1, 6), (-1, 6), (-0.5, 7)])
def test_a_hypnogram_of_a_psg_that_started_at_another_time_counts_where_both_ran(command, tmp_path, late_min, epochs):
    write_recording(tmp_path / "night.edf", ["Fpz"], 8, START)
    times = [START + timedelta(minutes=late_min, seconds=30 * epoch) for epoch in range(8)]
    (tmp_path / "night.csv").write_text("time,stage\n" + "".join(f"{time},N2\n" for time in times))
    command("evaluate", tmp_path / "night.edf", "--out", tmp_path / "n.tsv")
    row = dict(zip(*(line.split("\t") for line in (tmp_path / "n.tsv").read_text().splitlines()), strict=True))
    assert (int(row["epochs"]), float(row["time_in_bed_min"])) == (epochs, epochs / 2)


def test_nights_with_one_name_are_told_apart_and_no_foreign_file_is_replaced(command, tmp_path):
    shutil.copytree(write_boas(tmp_path / "a", [7], psg=False), tmp_path / "b")
    for _ in range(2):
        command("evaluate", tmp_path, "--out", tmp_path / "n.csv")
    assert [row["night"][:7] for row in rows_of(tmp_path / "n.csv")] == ["a/sub-1", "b/sub-1"]
    refusals = {
        "a/participants.tsv": "exists",
        "a/sub-1/eeg/sub-1_task-Sleep_acq-psg_events.tsv": "input",
        "n.pdf": "End",
    }
    for name, cause in refusals.items():
        with pytest.raises(StreamsleepError, match=cause):
            command("evaluate", tmp_path, "--out", tmp_path / name)


def test_a_signal_that_is_not_what_it_claims_is_named_in_the_report(command, shared_data, tmp_path):
    (tmp_path / "anna.edf").symlink_to(shared_data / "reports" / "says_mV.edf")
    (tmp_path / "anna.txt").write_text("W\n" * 3 + "N1\n" * 4 + "N2\n" * 3)
    command("evaluate", tmp_path / "anna.edf", "--out", tmp_path / "validation.html")
    assert re.search("Warning: [^<]*anna.edf: [^<]*--unit", (tmp_path / "validation.html").read_text())
