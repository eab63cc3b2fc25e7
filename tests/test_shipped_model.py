from dataclasses import replace

import numpy as np
import pytest

from streamsleep.scoring.bundle import SHIPPED
from streamsleep.scoring.model import Model
from streamsleep.train.data.prepare import Preparation, prepare_night
from streamsleep.train.evaluation.scores import evaluate_night, summarise
from streamsleep.train.provenance import seen_subjects


@pytest.fixture
def night(real_night):
    return prepare_night(real_night, real_night.with_suffix(".csv"), Preparation("bands", wake_minutes=None))


def kappas(nights):
    model = Model()
    summary = summarise(evaluate_night(model, night) for night in nights)
    return summary["provisional"]["kappa"], summary["final"]["kappa"]


def test_it_is_small_credits_its_data_and_carries_held_out_scores():
    manifest = Model().manifest
    assert SHIPPED.stat().st_size < 3_000_000
    assert len(manifest.training["data"]["credit"]) == 2
    assert manifest.scores["measured_on"] == "cross-validation"
    assert manifest.scores["provisional"]["kappa"] >= 0.73
    assert manifest.scores["final"]["kappa"] >= 0.745


def test_it_agrees_with_the_expert_on_a_patient_it_never_saw(night):
    assert night.subject not in seen_subjects(Model().manifest)
    assert min(kappas([night])) > 0.72


def test_half_hours_scored_from_an_empty_cache_agree_with_the_expert(night):
    assert min(kappas(night[start : start + 60] for start in range(0, len(night.stages), 60))) > 0.68


def test_half_an_hour_of_a_railed_input_does_not_spoil_the_night_after_it(night):
    railed = np.where(np.arange(20) < 6, 1e-9, 1e4).astype(np.float32)
    features = np.vstack([np.tile(railed, (60, 1)), night.features])
    late = replace(night, features=features, stages=np.pad(night.stages, (60, 0), constant_values=-1))
    assert kappas([late])[1] > kappas([night])[1] - 0.03
