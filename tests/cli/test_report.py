import base64
import io
import math
import re
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from live_runs import EPOCH, eeg, final_stages, score, write_edf
from scipy import signal
from stored_nights import MUSE, muse, store_night
from typer.testing import CliRunner

import streamsleep
from streamsleep import StreamsleepError, load_night
from streamsleep.cli.main import build_app
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.offline.report.comparison import compare, read_expert
from streamsleep.offline.report.spectra import measure_spectra, welch
from streamsleep.offline.report.waves import measure_waves
from streamsleep.stages import Stage


def report(folder, *arguments):
    command = ["report", *map(str, arguments), "--out", str(folder / "report.html")]
    assert CliRunner().invoke(build_app("report"), command, catch_exceptions=False).exit_code == 0
    return (folder / "report.html").read_text()


def figures(page, row):
    """The first number in each cell; NaN for a dash."""
    cells = re.findall("<td>([^ %<]*)", re.search(f'<tr id="{row}">(.*?)</tr>', page, re.DOTALL)[1])
    return [math.nan if cell == "–" else float(cell) for cell in cells]


def assert_agrees_with_yasa(page, column, stages):
    theirs = pytest.importorskip("yasa").Hypnogram([str(stage) for stage in stages]).sleep_statistics()
    rows = {"time_in_bed_min": "TIB", "total_sleep_min": "TST", "efficiency_percent": "SE", "sleep_latency_min": "SOL"}
    rows |= {"rem_from_start_min": "Lat_REM", "wake_after_onset_min": "WASO", "W": "WAKE"}
    for row, key in (rows | {stage: stage for stage in ("N1", "N2", "N3", "REM")}).items():
        assert figures(page, row)[column] == pytest.approx(theirs[key], abs=0.056, nan_ok=True), row


def test_a_stored_nights_report_is_one_file_in_which_the_name_stays_text(tmp_path):
    from matplotlib.image import imread

    samples = eeg(24).copy()
    samples[8 * EPOCH : 10 * EPOCH] = 0
    stages = final_stages(store_night(tmp_path / "default-store", samples, device="<script>$\\x$"))
    page = report(tmp_path)
    assert "<script" not in page
    assert "Sleep report: &lt;script&gt;" in page
    assert figures(page, "flat") == [2]
    sources = re.findall('(?:src|srcset|href)="([^"]*)"', page)
    assert len(sources) == 4 and "Spindles per minute of N2" in page
    for source in sources:
        assert imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.05
    assert "N3: deep sleep" in page and page.count('class="meaning"') == 14
    assert_agrees_with_yasa(page, 0, stages)


def test_a_real_nights_report_agrees_with_yasa_and_scikit_learn(tmp_path, real_night):
    import edfio

    metrics = pytest.importorskip("sklearn.metrics")
    [channel] = edfio.read_edf(real_night).signals
    ours = final_stages(score(channel.data, channel.sampling_frequency))
    expert = [list(Stage)[code] for code in read_hypnogram(real_night.with_suffix(".csv"))]
    page = report(tmp_path, real_night, "--hypnogram", real_night.with_suffix(".csv"))
    expert += [Stage.UNS] * (len(ours) - len(expert))
    assert_agrees_with_yasa(page, 0, ours)
    assert_agrees_with_yasa(page, 1, expert)
    pairs = [(str(a), str(b)) for a, b in zip(expert, ours, strict=True) if Stage.UNS not in (a, b)]
    assert figures(page, "kappa")[0] == pytest.approx(metrics.cohen_kappa_score(*zip(*pairs, strict=True)), abs=6e-4)


def test_one_flat_epoch_still_gets_a_report_but_no_agreement(tmp_path):
    recording = write_edf(tmp_path / "flat.edf", np.zeros(EPOCH))
    assert figures(report(tmp_path, recording), "total_sleep_min") == [0]
    (tmp_path / "expert.txt").write_text("W\n")
    with pytest.raises(StreamsleepError, match="scores none of the epochs"):
        report(tmp_path, recording, "--hypnogram", tmp_path / "expert.txt")


def test_a_report_never_overwrites_its_recording(tmp_path):
    recording = write_edf(tmp_path / "report.html", eeg(1))
    with pytest.raises(StreamsleepError, match="never overwritten"):
        report(tmp_path, recording, "--overwrite")


def test_the_spectrogram_is_welchs():
    samples = np.random.default_rng(0).normal(size=3000)
    np.testing.assert_allclose(welch(samples, 100)[1:-1], signal.welch(samples, 100, nperseg=400)[1][1:-1])


def test_a_hypnogram_that_starts_late_is_aligned_with_a_stored_night_by_the_clock(tmp_path):
    bedtime = datetime(2026, 3, 1, 23, 57)
    stages = final_stages(store_night(tmp_path / "default-store", eeg(16), start=bedtime.timestamp()))
    rows = [f"{bedtime + timedelta(seconds=30 * epoch):%H:%M:%S},{stages[epoch]}" for epoch in range(4, 16)]
    (tmp_path / "expert.csv").write_text("\n".join(["time,stage", *rows]))
    assert stages[4:] != stages[:-4]
    page = report(tmp_path, "--hypnogram", tmp_path / "expert.csv")
    assert figures(page, "accuracy")[0] == 1 and "On the 12 of 16 epochs" in page


@pytest.mark.parametrize(
    ("rows", "is_read"),
    [(range(16), True), (range(52), True), (range(0, 40, 2), False), (np.arange(0, 40, 0.4).astype(int), False)],
    ids=["the scoring stops early", "the recording stops early", "a stage a minute", "a stage every 12 s"],
)
def test_a_list_of_another_length_is_compared_only_if_its_stages_last_an_epoch(tmp_path, rows, is_read):
    stages = np.repeat(["W", "N1", "N2", "N3", "N2", "REM", "W"], [5, 4, 8, 9, 7, 11, 16])
    night = streamsleep.score(eeg(1), rate=EPOCH / 30)
    night.provisional = [Stage(stage) for stage in stages[:40]]
    night.labels = [replace(night.labels[0], stage=stage) for stage in night.provisional]
    (tmp_path / "expert.txt").write_text("\n".join(stages[list(rows)]))
    expert = read_expert(tmp_path / "expert.txt", None, 1200, stage_codes=None, stage_seconds=None)
    if is_read:
        assert compare(night, expert).final["kappa"] == 1
    else:
        with pytest.raises(StreamsleepError, match="--stage-seconds"):
            compare(night, expert)


def test_a_folder_is_told_apart_from_a_night(tmp_path):
    with pytest.raises(StreamsleepError, match=r"is a folder.*--summary"):
        report(tmp_path, tmp_path)


def test_a_report_does_not_replace_somebody_elses_page(tmp_path):
    (tmp_path / "report.html").write_text("<!doctype html><title>Mine</title>")
    with pytest.raises(StreamsleepError, match="--overwrite"):
        report(tmp_path, write_edf(tmp_path / "night.edf", eeg(1)))


def test_a_reviewed_night_with_a_failed_electrode_says_so(tmp_path):
    samples = muse(12)
    samples[MUSE.index("AF7"), 6 * EPOCH :] = 0
    stages = final_stages(store_night(tmp_path / "default-store", samples, channels=MUSE, device="x" * 60))
    (tmp_path / "expert.txt").write_text("\n".join(stages))
    night = load_night()
    night.correct(2, "N3")
    night.set_lights(60, 300)
    page = report(tmp_path, "--hypnogram", tmp_path / "expert.txt")
    assert "1 corrected epoch, lights off at" in page and "<th>AF8-TP10</th>" in page
    assert figures(page, "time_in_bed_min") == [4, 4]
    assert figures(page, "N3")[0] == figures(page, "N3")[1] + 0.5
    assert figures(page, "accuracy")[0] == 1


def test_epochs_that_were_not_searched_do_not_dilute_the_spindle_density():
    night = streamsleep.score(eeg(24), rate=EPOCH / 30)
    before = dict(measure_waves(night, measure_spectra(night)).facts)["Spindles per minute of N2"]
    night.correct(0, "N2")
    assert dict(measure_waves(night, measure_spectra(night)).facts)["Spindles per minute of N2"] == before != "0.0"
