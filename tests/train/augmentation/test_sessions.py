from pathlib import Path

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="needs the train extra")

from streamsleep.features.bands import bands  # noqa: E402
from streamsleep.features.normalisers import make_normaliser  # noqa: E402
from streamsleep.train.augmentation.sessions import SensorSampler, SessionSampler, sleep_onsets  # noqa: E402
from streamsleep.train.data.prepared import PreparedNight  # noqa: E402
from streamsleep.train.design import Design  # noqa: E402
from streamsleep.train.models.bands import Bands  # noqa: E402


def one_pass(*hypnograms, kind=SessionSampler):
    rng = np.random.default_rng(0)
    rows = np.array([bands(epoch) for epoch in 20 * rng.normal(size=(10, 1, 3000))])
    nights = [
        PreparedNight(Path("night.npz"), "a", "bands", rng.choice(rows, len(stages)), np.int8(stages))
        for stages in hypnograms
    ]
    architecture = Bands(Design())
    sampler = kind(nights, make_normaliser(architecture.normaliser()))
    batches = list(sampler.batches(architecture.recipe(), rng))
    return [torch.cat([getattr(batch, part) for batch in batches]) for part in ("features", "valid", "targets")]


def test_a_pass_has_cold_starts_warm_stretches_and_masked_epochs_without_targets():
    features, valid, targets = one_pass(*[np.arange(800) % 5] * 10)
    freshness = features[valid[:, 0], 0, -1]  # one over the root of the epochs seen
    assert 0.3 < (freshness == 1).float().mean() < 0.7
    assert (freshness < 0.05).any()
    assert 0 < (~valid).float().mean() < 0.1
    assert (targets[~valid] == -1).all()
    assert not features[~valid].any()


def test_a_recording_of_selected_stages_gives_only_cold_starts():
    features, valid, targets = one_pass(np.arange(4000) % 3, np.full(4000, 3))
    selected = (targets == 3).any(dim=1) & valid[:, 0]
    assert selected.any()
    after_artefact = targets[selected, 0] == -1
    assert (features[selected, 0, -1] == 1)[~after_artefact].all()


@pytest.mark.parametrize("epochs", [1, 30])
def test_a_night_shorter_than_a_stretch_is_padded(epochs):
    features, valid, targets = one_pass(np.arange(epochs) % 5 + (epochs == 1))
    assert features.isfinite().all()
    assert valid[:, :epochs].any()
    assert ((targets >= 0).sum(dim=1) <= epochs).all()
    assert not valid[:, -1].any()


def test_a_short_recording_of_wake_opens_some_sessions_and_sleep_follows_it():
    _, valid, targets = one_pass(np.arange(16_000) % 3 + 1, np.zeros(7))
    opened = targets[(targets == 0).any(dim=1)]
    assert 0 < len(opened) < 0.2 * len(targets)
    assert (opened[:, -1] != 0).all() and (opened > 0).any(dim=1).all()
    assert (valid & (targets == -1)).any(), "artefacts reach the network, with no stage to learn"


def test_sleep_begins_only_after_five_minutes_of_wake():
    assert sleep_onsets(np.array([2, 0, 0, 1, *[0] * 10, 1, 2, *[0] * 10, -1, *[0] * 10])).tolist() == [14]
    assert not len(sleep_onsets(np.array([0])))


def test_many_sessions_on_a_cheap_sensor_are_naps_that_begin_awake():
    def naps(kind):
        features, _, targets = one_pass(np.r_[np.zeros(40), np.arange(8000) % 3 + 1], kind=kind)
        assert features.isfinite().all()
        return ((features[:, 0, -1] == 1) & (targets[:, 0] == 0) & (targets[:, 20] > 0)).float().mean()

    assert naps(SensorSampler) > 0.1 > 2 * naps(SessionSampler)


def test_a_recording_of_nothing_but_wake_never_comes_through_a_cheap_sensor():
    _, _, targets = one_pass(np.arange(8000) % 3 + 1, np.zeros(7), kind=SensorSampler)
    assert not (targets == 0).any()
