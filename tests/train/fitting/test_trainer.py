from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.splits import Split
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import check_parity, export_checkpoint, restore_bundle
from streamsleep.train.fitting.batches import stretches
from streamsleep.train.fitting.checkpoint import Checkpoint, load_checkpoint
from streamsleep.train.fitting.losses import class_aware_weights, lagged_targets
from streamsleep.train.fitting.recipe import Recipe
from streamsleep.train.fitting.trainer import Phase, Trainer, training_device
from streamsleep.train.run import fit

DESIGN, SETTINGS, SPLIT = Design("sam", "bands", encoder="lstm"), Settings(passes=3), Split(("a", "b"), ("c",))


@pytest.fixture(scope="module")
def nights(noise_night):
    return [noise_night(subject) for subject in "abc"]


@pytest.fixture(scope="module")
def trained(nights):
    return fit(DESIGN, SETTINGS, nights, SPLIT)


def same_weights(first, second):
    return all(torch.equal(first.weights[name], second.weights[name]) for name in first.weights)


def test_a_seed_decides_the_model_and_the_order_of_the_nights_does_not(nights, trained):
    again = fit(DESIGN, SETTINGS, nights[::-1], SPLIT)
    assert export_checkpoint(again, "m")[0] == export_checkpoint(trained, "m")[0]
    assert not same_weights(fit(DESIGN, replace(SETTINGS, seed=1), nights, SPLIT), trained)


@pytest.mark.parametrize("phase", ["embedder", "encoder"])
def test_an_interrupted_run_resumes_to_the_very_same_weights(nights, trained, tmp_path, phase):
    def interrupt(name, done):
        if name == phase and done > 0.5:
            raise KeyboardInterrupt

    path = tmp_path / "m.ckpt"
    with pytest.raises(KeyboardInterrupt):
        fit(DESIGN, SETTINGS, nights, SPLIT, checkpoint_path=path, progress=interrupt)
    assert len(load_checkpoint(path).phases[phase]["history"]) == 1
    steps = []
    resumed = fit(
        DESIGN, SETTINGS, nights, SPLIT, checkpoint_path=path, resume=True, progress=lambda *s: steps.append(s)
    )
    assert steps[0][0] == phase and steps[0][1] > 1 / 3
    assert same_weights(resumed, trained)


def test_on_few_nights_the_embedder_is_the_same_whichever_encoder_follows(nights, trained):
    other = fit(replace(DESIGN, encoder=None), SETTINGS, nights, SPLIT)
    names = [name for name in other.weights if name.startswith("embedder.")]
    assert names and all(torch.equal(other.weights[name], trained.weights[name]) for name in names)


def test_a_run_from_a_cpu_resumes_where_gradients_are_scaled_as_on_a_gpu(nights, tmp_path, monkeypatch):
    def interrupt(_name, done):
        if done > 0.5:
            raise KeyboardInterrupt

    path, scaler = tmp_path / "m.ckpt", torch.amp.GradScaler
    with pytest.raises(KeyboardInterrupt):
        fit(Design(), SETTINGS, nights, SPLIT, checkpoint_path=path, progress=interrupt)
    assert load_checkpoint(path).phases["training"]["parts"]["scaler"] == {}
    monkeypatch.setattr(torch.amp, "GradScaler", lambda enabled: scaler("cpu"))
    assert fit(Design(), SETTINGS, nights, SPLIT, checkpoint_path=path, resume=True).finished


def test_a_run_of_an_earlier_edition_resumes_in_that_edition(nights, tmp_path):
    settings, path = Settings(passes=1), tmp_path / "m.ckpt"
    fit(replace(DESIGN, edition=2), settings, nights, SPLIT, checkpoint_path=path)
    assert fit(DESIGN, settings, nights, SPLIT, checkpoint_path=path, resume=True).run["design"]["edition"] == 2


def test_resuming_with_other_data_is_refused(nights, noise_night, tmp_path):
    settings, path = Settings(passes=1), tmp_path / "m.ckpt"
    fit(DESIGN, settings, nights, SPLIT, checkpoint_path=path)
    with pytest.raises(StreamsleepError, match=r"m\.ckpt is of a run with other data"):
        fit(DESIGN, settings, [noise_night("a", name="z"), *nights[1:]], SPLIT, checkpoint_path=path, resume=True)


def test_training_stops_when_validation_stalls_and_ends_with_the_best_pass(nights):
    module, scores, weights = torch.nn.Linear(20, 1), iter([0.1, 0.5, 0.4, 0.3, 0.9]), []
    trainer = Trainer(module, nights[:2], nights[2:], Settings(), torch.device("cpu"), Checkpoint({}))
    trainer.run(
        Phase(
            "fit",
            module,
            Recipe(torch.optim.SGD, 0.01, passes=10, batch_size=2, stretch_epochs=30, patience=2),
            lambda _, rng: stretches(nights[:1], [nights[0].features], 30, 2, rng),
            lambda module, batch: module(batch.features).square().mean(),
            lambda module: weights.append(module.weight.clone()) or next(scores),
        )
    )
    assert len(weights) == 4
    assert torch.equal(module.weight, weights[1]) and not torch.equal(module.weight, weights[3])


def test_a_pass_holds_every_scored_epoch_once_beside_its_own_stage(noise_night):
    night = noise_night("a", 100)
    night.features[:, 0] = np.arange(100)
    night.features[40], night.stages[50] = 0, -1
    seen = []
    for batch in stretches([night], [night.features], 30, 2, np.random.default_rng(0)):
        scored = batch.targets >= 0
        assert batch.valid[scored].all()
        seen += zip(batch.features[scored][:, 0].int().tolist(), batch.targets[scored].tolist(), strict=True)
    assert sorted(seen) == [(epoch, night.stages[epoch]) for epoch in range(100) if epoch not in (40, 50)]


def test_row_k_learns_the_stage_k_epochs_back():
    assert lagged_targets(torch.tensor([[0, 1, 2]]), 3).tolist() == [[[0, -1, -1], [1, 0, -1], [2, 1, 0]]]


def test_class_aware_weights_follow_equation_12():
    weights = class_aware_weights(np.array([200, 10, 500, 90, 200]))
    assert weights.tolist() == pytest.approx([0.3, 0.4 * np.log(40), 0.3, 0.2, 0.3])


def test_the_class_aware_loss_changes_what_another_architecture_learns(nights, trained):
    assert not same_weights(fit(replace(DESIGN, loss="class-aware"), SETTINGS, nights, SPLIT), trained)


def test_the_parity_check_fails_when_graph_and_network_differ(trained):
    bundle, _ = export_checkpoint(trained, "m")
    network = restore_bundle(bundle)[1]
    network.encoder.head.own.bias.data[0] += 0.1
    with pytest.raises(StreamsleepError, match="differ from torch"):
        check_parity(bundle, network, trained.examples)


def test_a_checkpoint_that_would_run_code_is_refused(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"version": 1, "run": Payload()}, tmp_path / "m.ckpt")
    with pytest.raises(StreamsleepError, match="damaged or no checkpoint"):
        load_checkpoint(tmp_path / "m.ckpt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu_is_an_error():
    with pytest.raises(StreamsleepError, match="--accelerator cpu"):
        training_device("cuda")
