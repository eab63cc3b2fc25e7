"""`train --from` and `cv --from`: what they keep, and what they say."""

import json
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle
from streamsleep.train.data.prepared import load_night, save_night
from streamsleep.train.export import restore_bundle, same_weights
from streamsleep.train.fitting.batches import stretches
from streamsleep.train.fitting.tuning import TuningLoss

N2, N3, REM = 2, 3, 4


@pytest.fixture(scope="module")
def night(short_nights):
    return replace(load_night(min(short_nights.iterdir())), subject="ann")


@pytest.fixture
def tune(command, tmp_path):
    def run(*nights, options=()):
        for number, night in enumerate(nights, 1):
            save_night(night, tmp_path / f"night{number}.npz")
        said = command("train", tmp_path, "--from", "default", "--out", tmp_path / "mine.ssm", *options)
        return said, not same_weights(load_bundle(tmp_path / "mine.ssm"), load_bundle())

    return run


def by_another_scorer(night):
    """One who calls all of N3 N2."""
    return replace(night, stages=np.where(night.stages == N3, N2, night.stages))


def test_one_night_is_too_little_to_tell(tune, night):
    said, changed = tune(night)
    assert changed and "too little to tell" in said


def test_of_two_nights_the_last_is_held_out_and_only_a_persons_stages_count(tune, night):
    mine = by_another_scorer(night)
    said, changed = tune(mine, replace(mine, model_labelled=np.arange(240) % 2 == 0))
    before, after = (float(line.split()[-1]) for line in said.splitlines() if " tuning  " in line)
    assert changed and after > before
    checked = np.count_nonzero(mine.targets[1::2] >= 0)
    assert "On night2" in said and f"the {checked} stages that a person" in said and "stages that nobody" in said


@pytest.mark.parametrize("held_out_subject", ["ann", "bob"])
def test_tuning_that_does_harm_changes_nothing_and_says_so(tune, night, held_out_subject):
    from streamsleep.train.data.splits import hold_out

    split = hold_out({"ann", held_out_subject}, 0.15, 0)
    wrong = replace(night, subject=split.training[0], stages=(night.stages + 2) % 5)
    right = replace(night, subject=(split.validation or split.training)[0])
    said, changed = tune(wrong, right, options=("--learning-rate", 0.02))
    assert not changed and "nothing was changed" in said and "Wrote" not in said


def test_a_night_of_the_models_own_labels_is_refused(tune, night):
    with pytest.raises(StreamsleepError, match="only learn its own labels"):
        tune(replace(night, model_labelled=np.ones(240, bool)))


def test_nothing_pushes_down_a_stage_that_the_nights_lack(night):
    architecture, network = restore_bundle(load_bundle())

    def push_on_rem(nights):
        nap = replace(night, stages=np.where(night.stages == REM, N2, night.stages))
        loss = TuningLoss(network, [nap, *nights], None)(
            network, next(stretches([nap], [architecture.inputs(nap)], 80, 4))
        )
        return abs(torch.autograd.grad(loss, network.encoder.head.classify.bias)[0][REM].item())

    assert push_on_rem([]) < 1e-6 < 1e-3 < push_on_rem([replace(night, stages=np.full(240, REM))])


def test_cv_tunes_within_each_fold_and_shows_the_figures_before(command, short_nights, tmp_path, caplog):
    command("cv", short_nights, "--from", "default", "--folds", 2, "--passes", 1, "--out", tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    untuned = json.loads(command("evaluate", short_nights, "--json"))["final"]
    assert results["others"]["final, before tuning"]["confusion"] == untuned["confusion"]
    for fold in results["folds"]:
        training = load_bundle(tmp_path / f"fold-{fold['fold']}.ssm").manifest.training
        assert training["fine_tuned_from"] == "default"
        assert not set(training["data"]["training_subjects"]) & set(fold["test"])
    assert "has already learnt from 4 of these subjects" in caplog.text
