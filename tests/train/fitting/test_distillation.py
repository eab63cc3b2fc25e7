import pytest

pytest.importorskip("torch")

import torch

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.splits import Split
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import export_checkpoint
from streamsleep.train.fitting.distillation import soft_cross_entropy
from streamsleep.train.fitting.losses import lagged_cross_entropy, lagged_targets
from streamsleep.train.run import fit

TAUGHT, SETTINGS, SPLIT = Design(teachers=2), Settings(passes=2, batch_size=2), Split(("a", "b"), ())


@pytest.fixture(scope="module")
def nights(noise_night):
    return [noise_night(subject) for subject in "ab"]


@pytest.fixture(scope="module")
def student(nights):
    return fit(TAUGHT, SETTINGS, nights, SPLIT)


def same_weights(first, second):
    return all(torch.equal(first.weights[name], second.weights[name]) for name in first.weights)


def test_teachers_who_are_sure_of_the_experts_stage_give_the_plain_loss():
    logits, targets = torch.randn(1, 4, 2, 5), torch.tensor([[0, -1, 2, 4]])
    sure = torch.eye(5)[lagged_targets(targets, 2)]
    torch.testing.assert_close(soft_cross_entropy(logits, sure, targets), lagged_cross_entropy(logits, targets))


def test_teachers_change_the_student_and_stay_out_of_its_bundle(nights, student):
    alone = fit(Design(), SETTINGS, nights, SPLIT)
    assert student.weights.keys() == alone.weights.keys()
    assert not same_weights(student, alone)


def test_a_run_that_is_interrupted_after_the_teachers_gets_them_back(nights, student, tmp_path):
    def interrupt(name, done):
        if name == "training":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(TAUGHT, SETTINGS, nights, SPLIT, checkpoint_path=tmp_path / "m.ckpt", progress=interrupt)
    assert same_weights(fit(TAUGHT, SETTINGS, nights, SPLIT, checkpoint_path=tmp_path / "m.ckpt", resume=True), student)


def test_fine_tuning_trains_no_teachers(nights, student):
    parent = export_checkpoint(student, "parent")[0]
    design = Design.from_stored(parent.manifest.training["design"])
    assert list(fit(design, SETTINGS, nights, SPLIT, start_from=parent).phases) == ["tuning"]


def test_other_architectures_refuse_them(nights):
    with pytest.raises(StreamsleepError, match="has no --teachers"):
        fit(Design("sam", teachers=2), SETTINGS, nights, SPLIT)
