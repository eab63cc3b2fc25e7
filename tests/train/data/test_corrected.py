import json

import numpy as np
import pytest
from live_runs import RATE, csv_rows, eeg, write_edf
from stored_nights import MUSE, muse, store_night

import streamsleep
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle
from streamsleep.scoring.model import Model
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.data.prepared import load_night
from streamsleep.train.evaluation.scores import night_probabilities

EPOCHS = 16


def stages_of(path):
    return [SCORED_STAGES[code] if code >= 0 else "UNS" for code in load_night(path).stages]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Night 1 has been corrected, and night 2 has not."""
    folder = tmp_path_factory.mktemp("store")
    for day in range(2):
        store_night(folder, muse(EPOCHS), channels=MUSE, start=1.7e9 + day * 86_400)
    night = streamsleep.load_night(1, folder)
    for epoch in range(4, 12):
        night.correct(epoch, "REM")
    night.correct(12, "UNS")
    return folder


@pytest.fixture
def recording(tmp_path):
    write_edf(path := tmp_path / "night.edf", eeg(EPOCHS))
    streamsleep.score(path).correct(3, "REM")
    return path


@pytest.mark.parametrize("name", ["1", "corrected"])
def test_a_stored_night_is_prepared_with_its_corrections_and_the_channel_that_was_scored(
    command, store, tmp_path, name
):
    command("dataset", "prepare", name, "--store", store, "--out", tmp_path)
    (path,), stored = tmp_path.iterdir(), streamsleep.load_night(1, store)
    assert stages_of(path) == stored.stages
    assert np.flatnonzero(~load_night(path).model_labelled).tolist() == list(range(4, 13))
    assert (load_night(path).subject, load_night(path).channels) == (stored.name, (stored.labels[0].channel,))


def test_a_night_without_corrections_is_refused(command, store, tmp_path):
    with pytest.raises(StreamsleepError, match="night 2 has no corrections"):
        command("dataset", "prepare", "last", "--store", store, "--out", tmp_path)


def test_a_recordings_corrections_stand_in_for_a_hypnogram_or_overrule_one(command, recording, tmp_path):
    command("dataset", "prepare", tmp_path, "--out", tmp_path / "alone")
    assert stages_of(tmp_path / "alone" / "night.npz") == streamsleep.score(recording).stages
    recording.with_suffix(".txt").write_text("N3\n" * EPOCHS)
    command("dataset", "prepare", recording, "--out", tmp_path / "both")
    assert stages_of(tmp_path / "both" / "night.npz") == ["N3"] * 3 + ["REM"] + ["N3"] * 12


def test_evaluate_does_not_take_the_models_own_labels_for_an_experts(command, recording):
    with pytest.raises(StreamsleepError, match="has no hypnogram"):
        command("evaluate", recording)


def test_fine_tuning_on_a_corrected_night_brings_the_model_nearer_to_the_corrections(command, store, tmp_path):
    pytest.importorskip("torch")
    command("dataset", "prepare", 1, "--store", store, "--out", tmp_path / "prepared")
    command("train", 1, "--store", store, "--from", "default", "--out", tmp_path / "mine.ssm")
    night = load_night(next((tmp_path / "prepared").iterdir()))
    before, after = (
        night_probabilities(Model(path), night)[4:12, -1, SCORED_STAGES.index("REM")].mean()
        for path in ("default", tmp_path / "mine.ssm")
    )
    assert after > 1.2 * before
    assert load_bundle(tmp_path / "mine.ssm").manifest.training["fine_tuned_from"] == "default"


def test_evaluate_counts_the_labels_of_score_when_an_electrode_fails_midway(command, tmp_path):
    import edfio

    samples = np.array(muse(EPOCHS), float)
    samples[MUSE.index("AF7"), 8 * 30 * RATE :] = 0
    samples[MUSE.index("AF8")] *= 8
    signals = [
        edfio.EdfSignal(row, RATE, label=name, physical_dimension="uV") for row, name in zip(samples, MUSE, strict=True)
    ]
    edfio.Edf(signals).write(recording := tmp_path / "muse.edf")
    command("score", recording, "--out", tmp_path / "muse.csv")
    assert len({row["channel"] for row in csv_rows(tmp_path / "muse.csv")}) > 1
    assert json.loads(command("evaluate", recording, "--json"))["final"]["accuracy"] == 1
