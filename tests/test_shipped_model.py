"""The shipped model must not get worse. It was trained on the nights here, so these figures are alarms and not its
accuracy, which benchmarks/accuracy measures. Raise a floor when a new model does better."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamsleep.features.contrasts import IS_POWER
from streamsleep.scoring.bundle import SHIPPED
from streamsleep.scoring.model import Model
from streamsleep.train.augmentation.amplifiers import CENTRES_HZ, FittedNight
from streamsleep.train.data.pairing import find_nights
from streamsleep.train.data.prepare import Preparation, prepare_night, read_nights
from streamsleep.train.data.prepared import load_night
from streamsleep.train.evaluation.scores import evaluate_night, night_probabilities, summarise

FIRST_SHIPPED = Path(__file__).parent / "fixtures" / "default-v1.ssm"
SECOND_SHIPPED = FIRST_SHIPPED.with_name("default-v2.ssm")
# The mean of provisional and final kappa, 0.01 below what the shipped model reaches.
FLOORS = {"cassette": 0.77, "telemetry": 0.788, "ucddb": 0.91, "half hours": 0.736, "high-pass at 3 Hz": 0.777}


@pytest.fixture(scope="module")
def model():
    return Model()


@pytest.fixture(scope="module")
def night(real_night):
    return prepare_night(real_night, real_night.with_suffix(".csv"), Preparation("bands", wake_minutes=None))


@pytest.fixture(scope="module")
def trials(night, shared_data):
    def some(corpus, every):
        return [load_night(path) for path in sorted((shared_data / "bands" / corpus).glob("*.npz"))[::every]]

    def high_passed(night):
        features = FittedNight.fit(night.features).through(1 / (1 + (3 / CENTRES_HZ) ** 4)).features
        return replace(night, features=features * night.valid[:, None])

    cassette, telemetry = some("cassette", 16), some("telemetry", 5)
    return {
        "cassette": cassette,
        "telemetry": telemetry,
        "ucddb": [night],
        "half hours": [each[start : start + 60] for each in cassette for start in range(0, len(each.stages), 120)],
        "high-pass at 3 Hz": [high_passed(each) for each in (night, *telemetry)],
    }


def kappas(model, nights):
    summary = summarise(evaluate_night(model, night) for night in nights)
    return summary["provisional"]["kappa"], summary["final"]["kappa"]


def final_stages(model, night):
    return night_probabilities(model, night)[night.valid, -1].argmax(-1)


def test_it_is_small_credits_its_data_and_carries_held_out_scores(model):
    manifest = model.manifest
    assert SHIPPED.stat().st_size < 3_000_000
    assert len(manifest.training["data"]["credit"]) == 3
    assert manifest.scores["measured_on"] == "cross-validation"


@pytest.mark.parametrize("name", FLOORS)
def test_it_agrees_with_the_experts_as_well_as_it_did(model, trials, name):
    assert np.mean(kappas(model, trials[name])) > FLOORS[name]


@pytest.mark.parametrize("release", [FIRST_SHIPPED, SECOND_SHIPPED])
def test_the_floors_would_stop_an_earlier_model(trials, release):
    earlier = Model(release)
    assert any(np.mean(kappas(earlier, trials[name])) < floor for name, floor in FLOORS.items())


def test_people_who_are_awake_on_a_muse_are_called_awake(model, shared_data):
    recordings = find_nights([shared_data / "awake_muse"])
    awake = read_nights(recordings, Preparation("bands"))
    assert np.mean(np.concatenate([final_stages(model, night) for night in awake]) == 0) >= 0.98


def test_a_guessed_unit_costs_next_to_nothing(model, night):
    assert np.mean(final_stages(model, replace(night, unit_known=False)) != final_stages(model, night)) < 0.1


@pytest.mark.parametrize("kind", ["railed", "loud"])
def test_two_hours_of_artefact_do_not_spoil_the_night_after_them(model, night, kind):
    if kind == "railed":
        artefact = np.tile(np.where(np.arange(20) < 6, 1e-9, 1e4), (240, 1))
    else:
        artefact = np.resize(night.features[night.targets == 3], (240, 20)) * np.where(IS_POWER, 400, 1)
    features = np.vstack([artefact, night.features], dtype=np.float32)
    late = replace(night, features=features, stages=np.pad(night.stages, (240, 0), constant_values=-1))
    assert np.mean(final_stages(model, late)[240:] != final_stages(model, night)) < 0.05


@pytest.mark.parametrize(("release", "released"), [(FIRST_SHIPPED, (0.765, 0.780)), (SECOND_SHIPPED, (0.914, 0.954))])
def test_an_earlier_shipped_model_keeps_the_agreement_that_it_was_released_with(night, release, released):
    assert kappas(Model(release), [night]) == pytest.approx(released, abs=0.002)


@pytest.mark.parametrize("release", [FIRST_SHIPPED, SECOND_SHIPPED])
def test_an_earlier_shipped_model_can_still_be_fine_tuned(night, release):
    pytest.importorskip("torch")
    from streamsleep.scoring.bundle import load_bundle
    from streamsleep.train.data.splits import Split
    from streamsleep.train.design import Design, Settings
    from streamsleep.train.export import export_checkpoint
    from streamsleep.train.run import fit

    parent = load_bundle(release)
    design = Design.from_stored(parent.manifest.training["design"])
    checkpoint = fit(design, Settings(passes=1), [night], Split((night.subject,), ()), start_from=parent)
    tuned = Model(export_checkpoint(checkpoint, "tuned")[0])
    assert tuned.manifest.normaliser == parent.manifest.normaliser
    assert kappas(tuned, [night])[1] > 0.72
