"""`streamsleep.score`, `load_night` and `Night`, with the real MNE, YASA and pandas."""

import json
import pickle
import runpy
import subprocess
import sys
import warnings
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from engines import detection, write_records
from live_runs import EPOCH, RATE, eeg, final_stages, score, write_edf
from stored_nights import MUSE, muse, store_night

import streamsleep
from streamsleep import Scorer, StreamsleepError

EXAMPLE = Path(__file__).parents[2] / "examples" / "analyse_night.py"


@pytest.fixture
def recording(tmp_path):
    return write_edf(tmp_path / "night.edf", eeg(24))


@pytest.fixture
def mne():
    return pytest.importorskip("mne")


def muse_raw(mne, samples_uv):
    return mne.io.RawArray(samples_uv * 1e-6, mne.create_info(list(MUSE), RATE, "eeg"), verbose="error")


def test_a_file_a_raw_an_array_and_a_stored_night_give_the_stages_of_a_live_run(recording, mne, tmp_path):
    expected = final_stages(store_night(tmp_path / "default-store", eeg(24)))
    raw = mne.io.read_raw(recording, verbose="error")
    with warnings.catch_warnings(action="error"):
        nights = [streamsleep.score(given) for given in (str(recording), raw)]
        arrays = eeg(24), raw.get_data(), eeg(24)[:, None], eeg(24).reshape(24, EPOCH)
        nights += [streamsleep.score(given, rate=RATE) for given in arrays]
    # Pickled, as joblib hands them back.
    for night in pickle.loads(pickle.dumps([*nights, streamsleep.load_night("last")])):
        assert type(night) is streamsleep.Night
        assert night.stages == expected
        np.testing.assert_allclose(night.samples[0], eeg(24), atol=0.02)


def test_a_raw_falls_back_to_other_electrodes_and_leaves_out_the_bad_ones(mne):
    samples = muse(10)
    samples[1, 5 * EPOCH :] = 0
    raw = muse_raw(mne, samples)

    def channels(**options):
        return [label.channel for label in streamsleep.score(raw, **options).labels][::9]

    assert channels() == ["AF7-TP9", "AF8-TP10"]
    assert channels(channel="AF7") == channels(channel=1) == ["AF7", "AF7"]
    assert channels(channel="AF7", fallback="TP10") == ["AF7", "TP10"]
    raw.info["bads"] = ["AF7"]
    assert channels() == ["AF8-TP10"] * 2


def test_a_night_keeps_its_samples_when_the_raw_is_changed_afterwards(mne):
    night = streamsleep.score(raw := muse_raw(mne, muse(2)))
    raw.apply_function(lambda samples: -samples)
    np.testing.assert_allclose(night.samples, muse(2), atol=1e-3)


def test_annotations_and_yasas_hypnogram_line_up_with_a_cropped_raw(mne):
    pytest.importorskip("yasa")
    raw = muse_raw(mne, muse(20)).set_meas_date(datetime(2026, 1, 1, 23, tzinfo=UTC)).crop(75)
    night = streamsleep.score(raw)
    assert night.start == datetime(2026, 1, 1, 23, 1, 15)
    raw.set_annotations(night.to_annotations())
    assert list(raw.annotations.description) == night.stages
    assert (raw.annotations.onset - raw.first_time).tolist() == [30 * epoch for epoch in range(17)]
    night.correct(2, "N3")
    assert night.to_annotations().extras[2] == {"corrected_from": night.labels[2].stage}
    hypnogram = night.to_yasa()
    assert "corrected" in hypnogram.scorer
    by_sample = hypnogram.upsample_to_data(raw, verbose="error")
    assert by_sample[: 17 * EPOCH : EPOCH].tolist() == [list(streamsleep.Stage).index(x) for x in night.stages]
    assert hypnogram.sleep_statistics()["TST"] == night.summary.total_sleep_min


def test_a_data_frame_has_the_corrections_beside_the_models_stages(recording):
    pandas = pytest.importorskip("pandas")
    night = streamsleep.score(recording)
    stages = night.stages
    night.correct(0, "REM")
    frame = night.to_dataframe()
    assert (frame.stage.tolist(), frame.model_stage.tolist()) == (["REM", *stages[1:]], stages)
    assert frame.corrected.sum() == 1 and frame.p_N2.dtype == float
    assert pandas.Series(night.summary)["total_sleep_min"] == night.summary.total_sleep_min
    assert "1 corrected epoch" in repr(night)
    table = pandas.DataFrame(muse(2).T, columns=MUSE)
    assert streamsleep.score(table, rate=RATE).labels[0].channel == "AF7-TP9"


def test_a_recordings_review_is_kept_beside_it_and_fits_no_other(recording):
    before = recording.read_bytes()
    streamsleep.score(recording).correct(3, "N3")
    streamsleep.score(recording).set_lights(60)
    night = streamsleep.score(recording)
    assert (night.corrections, night.lights_off_s, night.summary.time_in_bed_min) == ({3: "N3"}, 60, 11)
    assert recording.read_bytes() == before
    with pytest.raises(StreamsleepError, match="is an input"):
        night.export(recording, overwrite=True)
    write_edf(recording, eeg(24, seed=1))
    with pytest.raises(StreamsleepError, match="made for another recording"):
        streamsleep.score(recording)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "Upgrade"),
        ({"corrections": {"1": "N5"}}, "N5"),
        ({"corrections": {"-1": "W"}}, "count from 0"),
        ({"corrections": []}, "cannot read"),
        ({"lights_off_s": 90, "lights_on_s": 30}, "before lights on"),
        ({"lights_off_s": float("nan")}, "before lights on"),
    ],
)
def test_a_damaged_review_is_named_and_not_ignored(tmp_path, change, cause):
    streamsleep.score(recording := write_edf(tmp_path / "night.edf", eeg(2))).correct(0, "W")
    review = tmp_path / "night.edf.review.json"
    review.write_text(json.dumps(json.loads(review.read_text()) | change), "utf-16")
    with pytest.raises(StreamsleepError, match=cause):
        streamsleep.score(recording)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: streamsleep.score(eeg(1)), "rate=256"),
        (lambda: streamsleep.score(eeg(1), rate=0), "outside 64"),
        (lambda: streamsleep.score(eeg(1)[:100], rate=RATE), "shorter than one epoch"),
        (lambda: streamsleep.score([], rate=RATE), "shorter than one epoch"),
        (lambda: streamsleep.score(np.zeros((2, 2, 9)), rate=RATE), r"\[2, 2, 9\]"),
        (lambda: streamsleep.score(None, rate=RATE), "takes a path"),
        (lambda: streamsleep.score(eeg(1), rate=RATE, unit="furlong"), "no unit"),
        (lambda: streamsleep.score(eeg(1), rate=RATE, names=MUSE), "4 names"),
        (lambda: streamsleep.score("."), "is a folder"),
        (lambda: streamsleep.score(eeg(1), rate=RATE).correct(1, "W"), "no epoch 1"),
        (lambda: streamsleep.score(eeg(1), rate=RATE).correct(0, "deep"), "no stage"),
        (lambda: streamsleep.score(eeg(1), rate=RATE).set_lights(20, 10), "before lights on"),
        (lambda: streamsleep.load_night(), "no nights are stored"),
    ],
)
def test_a_mistake_gets_its_cause(call, cause):
    with pytest.raises(StreamsleepError, match=cause):
        call()


@pytest.mark.parametrize(("factor", "told", "likely"), [(1e-6, "uV", "V"), (1e-3, "uV", "mV"), (1, "V", "uV")])
def test_samples_that_cannot_be_in_their_unit_are_warned_of_once(factor, told, likely):
    for call in (streamsleep.score, score):
        with pytest.warns(UserWarning, match=f'cannot be EEG in {told}.*unit="{likely}"') as caught:
            call(eeg(3) * factor, RATE, unit=told)
        assert len(caught) == 1


def test_a_scorer_is_quiet_about_eeg_and_silence_and_names_score_for_a_raw(mne):
    with warnings.catch_warnings(action="error"):
        for gain in (0, 0.1, 10):
            score(eeg(2) * gain)
    with pytest.raises(StreamsleepError, match=r"streamsleep\.score"):
        Scorer(RATE).push(muse_raw(mne, muse(1)))


def test_scoring_loads_no_library_of_the_notebooks_and_a_missing_one_is_named(recording):
    script = f"""
import sys, streamsleep
night = streamsleep.score({str(recording)!r})
night.stages, night.summary
print(*sorted({{"pandas", "mne", "yasa", "matplotlib", "torch"}} & set(sys.modules)))
sys.modules["pandas"] = None
night.to_dataframe()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.stdout == "\n"
    assert "`pip install pandas`" in result.stderr


def test_the_example_runs(recording, mne, monkeypatch, capsys):
    pytest.importorskip("yasa")
    monkeypatch.chdir(recording.parent)
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), str(recording)])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert f"asleep for {streamsleep.score(recording).summary.total_sleep_min:g} min" in capsys.readouterr().out
    assert Path("night.png").read_bytes().startswith(b"\x89PNG")


def test_a_nights_events_are_those_stored_live_or_else_found_now(tmp_path):
    store_night(tmp_path, eeg(24))
    found = streamsleep.load_night(1, tmp_path).events
    assert {event.kind for event in found} == {"spindle", "slow_wave"}
    assert streamsleep.score(eeg(24), RATE).events == found
    # Only for the first minutes, as when a restart left --events out.
    live = [replace(event, amplitude_uv=1.0) for event in found if event.onset_s < found[0].onset_s // 30 * 30 + 60]
    write_records(tmp_path, *(detection("tonight", event) for event in reversed(live)))
    assert len(live) < len(found)
    assert streamsleep.load_night(1, tmp_path).events == live + found[len(live) :]
