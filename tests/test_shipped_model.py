"""The shipped model's accuracy is measured by benchmarks/accuracy. It was trained on `real_night`, so the tests on that
night only show that the bundle and the live code still fit together."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamsleep.features.contrasts import IS_POWER
from streamsleep.scoring.bundle import SHIPPED
from streamsleep.scoring.model import Model
from streamsleep.train.data.prepare import Preparation, prepare_night
from streamsleep.train.evaluation.scores import evaluate_night, night_probabilities, summarise

FIRST_SHIPPED = Path(__file__).parent / "fixtures" / "default-v1.ssm"


@pytest.fixture(scope="module")
def model():
    return Model()


@pytest.fixture(scope="module")
def night(real_night):
    return prepare_night(real_night, real_night.with_suffix(".csv"), Preparation("bands", wake_minutes=None))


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
    assert manifest.scores["provisional"]["kappa"] >= 0.73
    assert manifest.scores["final"]["kappa"] >= 0.745


def test_it_agrees_with_the_expert_on_a_whole_night_and_on_half_hours(model, night):
    assert min(kappas(model, [night])) > 0.72
    assert min(kappas(model, (night[start : start + 60] for start in range(0, len(night.stages), 60)))) > 0.68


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


def test_the_first_shipped_model_keeps_the_agreement_that_it_was_released_with(night):
    assert kappas(Model(FIRST_SHIPPED), [night]) == pytest.approx((0.765, 0.780), abs=0.002)


def test_the_first_shipped_model_can_still_be_fine_tuned(night):
    pytest.importorskip("torch")
    from streamsleep.scoring.bundle import load_bundle
    from streamsleep.train.data.splits import Split
    from streamsleep.train.design import Design, Settings
    from streamsleep.train.export import export_checkpoint
    from streamsleep.train.run import fit

    parent = load_bundle(FIRST_SHIPPED)
    design = Design.from_stored(parent.manifest.training["design"])
    checkpoint = fit(design, Settings(passes=1), [night], Split((night.subject,), ()), start_from=parent)
    tuned = Model(export_checkpoint(checkpoint, "tuned")[0])
    assert tuned.manifest.normaliser == parent.manifest.normaliser
    assert kappas(tuned, [night])[1] > 0.72
