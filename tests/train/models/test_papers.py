"""The networks are what their papers describe, and keep the live contract."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.splits import Split
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import export_checkpoint
from streamsleep.train.fitting.batches import Batch
from streamsleep.train.layers.hmm import HmmEncoder
from streamsleep.train.models.registry import architecture_class
from streamsleep.train.models.selective_ae import Reconstruction, SecondClassifier, t_test_attention
from streamsleep.train.run import fit

RAW, THINNED = {"front_end": "raw", "feature_shape": (1, 3000)}, {"front_end": "thinned", "feature_shape": (2, 600)}
FEATURES = {"front_end": "handcrafted", "feature_shape": (30, 28)}


def build(arch, **choices):
    torch.manual_seed(0)
    return architecture_class(arch)(Design(arch, **choices)).build().eval()


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def test_sam_has_20_convolutions_5_attention_layers_and_about_360k_parameters():
    network = build("sam", **RAW)
    assert sum(isinstance(layer, torch.nn.Conv2d) for layer in network.embedder.modules()) == 20
    assert (len(network.encoder.layers), network.encoder.window) == (5, 30)
    assert count(network) == pytest.approx(360_000, rel=0.01)


def test_attnsleep_on_raw_has_the_authors_30_tokens_of_80():
    assert build("attnsleep", **RAW).embedder(torch.randn(2, 1, 3000)).shape == (2, 30 * 80)


def test_attnsleep_normalises_before_each_part_drops_attention_and_starts_from_small_convolutions():
    layer = build("attnsleep", **RAW).embedder.context[0]
    tokens = 100 * torch.randn(2, 30, 80)
    assert (layer(tokens) - tokens).abs().max() < 5
    assert layer.attention.project.convolve.weight.std().item() == pytest.approx(0.02, rel=0.05)
    assert not torch.equal(layer.attention.train()(tokens), layer.attention(tokens))


@pytest.mark.parametrize(
    ("input_epochs", "released_logits"),
    [(1, [0.6156, -0.5991, -0.8744, 0.3490, 0.0640]), (3, [-0.0193, 0.3015, -0.3108, -0.0072, -0.0680])],
)
@torch.no_grad()
def test_the_second_edition_of_attnsleep_computes_what_its_release_did(input_epochs, released_logits):
    network = build("attnsleep", front_end="thinned", feature_shape=(1, 600), input_epochs=input_epochs, edition=2)
    for weights in network.parameters():
        weights.copy_(torch.arange(weights.numel()).square().remainder(101).sub(50).div(250).view_as(weights))
    logits = network(torch.arange(1800.0).sin().view(1, 3, 1, 600), torch.ones(1, 3, dtype=torch.bool))
    assert logits[0, -1, -1].tolist() == pytest.approx(released_logits, abs=1e-3)


def test_each_ablation_of_attnsleep_is_a_different_network():
    sizes = [count(build("attnsleep", without=without, **RAW)) for without in [("afr", "tce"), ("tce",), ("afr",), ()]]
    assert sizes == sorted(set(sizes))


@pytest.mark.parametrize(
    "choices",
    [
        {"arch": "sam"},
        {"arch": "sam", "encoder": "lstm"},
        {"arch": "attnsleep", "input_epochs": 3},
        {"arch": "tinysleepnet"},
    ],
    ids=str,
)
def test_a_live_encoder_is_trained_on_nothing_from_the_future_and_exports_what_was_trained(choices):
    network = build(**choices, **THINNED)
    encoder = network.encoder
    with torch.no_grad():
        for parameter in encoder.parameters():
            parameter += 0.02 * torch.randn_like(parameter)
    valid = torch.ones(2, encoder.window, dtype=torch.bool)
    valid[1, 0] = False
    embeddings = torch.randn(2, encoder.window, network.embedder.width) * valid[..., None]
    changed = embeddings.clone()
    changed[:, -1] += torch.randn(network.embedder.width)
    before, after = encoder.dense(embeddings, valid), encoder.dense(changed, valid)
    torch.testing.assert_close(before[:, :-1], after[:, :-1])
    assert (before[:, -1] != after[:, -1]).any(dim=-1).all(), "the newest epoch revises every open one"
    torch.testing.assert_close(encoder(embeddings, valid), before[:, -1], atol=1e-4, rtol=1e-4)


def test_bidirectional_sam_gives_row_k_to_the_epoch_k_back_and_lets_it_see_ahead():
    encoder = build("sam", bidirectional=True, **THINNED).encoder
    embeddings, valid = torch.randn(1, 30, 64), torch.ones(1, 30, dtype=torch.bool)
    dense = encoder.dense(embeddings, valid)
    torch.testing.assert_close(encoder(embeddings, valid)[0, 4], dense[0, 25, 0])
    embeddings[0, -1] += torch.randn(64)
    assert not torch.allclose(encoder.dense(embeddings, valid)[0, 0], dense[0, 0])


@pytest.mark.parametrize("arch", ["sam", "attnsleep", "tinysleepnet"])
def test_hass_goes_before_any_waveform_embedder_and_mixes_channels_but_not_epochs(arch):
    embedder = build(arch, hass=True, front_end="raw", feature_shape=(3, 3000)).embedder
    assert embedder(torch.randn(2, 3, 3000)).shape == (2, embedder.width)
    embedder.embedder = torch.nn.Identity()
    features = torch.randn(2, 3, 3000)
    changed = features.clone()
    changed[0, 0] = changed[0, 0].flip(0)
    before, after = embedder(features), embedder(changed)
    assert (before[0, 2] - after[0, 2]).abs().max() > 0.05
    torch.testing.assert_close(before[1], after[1])


@pytest.mark.parametrize(
    ("arch", "choices", "encoder"),
    [
        ("sam", RAW, "convolution"),
        ("attnsleep", RAW, "attention"),
        ("tinysleepnet", RAW, "convolution"),
        ("selective-ae", FEATURES, "attention"),
    ],
)
def test_any_embedder_trains_and_exports_with_a_shared_encoder(noise_night, arch, choices, encoder):
    features = np.random.default_rng(0).normal(size=(12, *choices["feature_shape"])).astype(np.float32)
    channels = ("eeg", "eog", "emg") if choices is FEATURES else ("eeg",)
    night = replace(noise_night("a", 12), front_end=choices["front_end"], features=features, channels=channels)
    checkpoint = fit(Design(arch, encoder=encoder, **choices), Settings(passes=1), [night], Split(("a",), ()))
    bundle, difference = export_checkpoint(checkpoint, "paired")
    assert (bundle.manifest.lags, bundle.manifest.front_end) == (10, choices["front_end"])
    assert difference < 1e-4


@pytest.mark.parametrize(
    ("arch", "choices", "message"),
    [
        ("sam", {"input_epochs": 3, **RAW}, "has no --input-epochs"),
        ("selective-ae", {"hass": True, **FEATURES}, "has no --hass"),
        ("attnsleep", {"front_end": "bands"}, "takes raw or thinned"),
        ("attnsleep", {"input_epochs": 2, **RAW}, "1 or 3"),
        ("attnsleep", {"encoder": "lstm", **RAW}, "attention, convolution"),
        ("sam", {"encoder": "lstm", "bidirectional": True, **RAW}, "Leave out --bidirectional"),
        ("sma", {}, "Choose from .*sam"),
    ],
)
def test_a_switch_that_would_do_nothing_is_refused(arch, choices, message):
    with pytest.raises(StreamsleepError, match=message):
        build(arch, **choices)


def test_the_hmm_rows_are_the_exact_posteriors_of_forward_filtering_and_fixed_lag_smoothing():
    torch.manual_seed(0)
    hmm = HmmEncoder(bidirectional=False)
    hmm.window, hmm.lags = 4, 2
    hmm.transition_counts = torch.rand(5, 5) + 4 * torch.eye(5)
    verdicts = (3 * torch.randn(4, 30, 5)).softmax(-1)
    valid = torch.tensor([True, True, False, True])
    transition = hmm.transition_counts / hmm.transition_counts.sum(1, keepdim=True)
    likelihood = ((verdicts.mean(1) + 1e-4) / hmm.transition_counts.sum(1).sqrt()).double() ** (3 * valid[:, None])
    expected = torch.zeros(4, 5, dtype=torch.double)
    for path in itertools.product(range(5), repeat=4):
        steps = transition[path[:-1], path[1:]].prod()
        expected[range(4), path] += hmm.transition_counts[path[0]].sum() * steps * likelihood[range(4), path].prod()
    rows = hmm(verdicts.reshape(1, 4, 150), valid[None])[0].softmax(-1)
    torch.testing.assert_close(rows, (expected / expected.sum(1, keepdim=True)).flip(0)[:3].float())


def test_viterbi_removes_a_stray_second_bridges_a_gap_and_keeps_a_real_change():
    verdicts = np.array([2] * 20 + [0] + [2] * 10 + [-1] * 9 + [2] * 10 + [4] * 40)
    assert HmmEncoder(bidirectional=True).viterbi(verdicts).tolist() == [2] * 50 + [4] * 40


def test_fixed_attention_goes_to_the_feature_that_tells_a_stage_apart():
    torch.manual_seed(0)
    stages, seconds = torch.arange(1000) % 5, torch.randn(1000, 28)
    seconds[stages == 3, 7] -= 2
    attention = t_test_attention(seconds, stages)[3]
    assert attention[7] == 1
    assert attention.sort().values[-2] < 0.2


@pytest.mark.parametrize("adaptive", [True, False])
def test_only_adaptive_attention_turns_away_from_what_cannot_be_reconstructed(adaptive):
    torch.manual_seed(0)
    classifier = SecondClassifier(order=1)
    features = torch.zeros(4, 1, 30, 28)
    features[..., 5] = 3 * torch.randn(4, 1, 30)
    batch = Batch(features, torch.ones(4, 1, dtype=torch.bool), torch.full((4, 1), 2))
    Reconstruction(classifier, adaptive=adaptive)(batch).backward()
    if adaptive:
        assert classifier.attention.grad[2].argmax() == 5
        assert not classifier.attention.grad[1].any()
    else:
        assert classifier.attention.grad is None
