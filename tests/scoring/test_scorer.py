import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from live_runs import EPOCH, RATE, eeg, final_stages, score

from streamsleep import Scorer, Stage, StreamsleepError
from streamsleep.scoring.bundle import load_bundle, save_bundle
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, lag_probabilities, score_epochs
from streamsleep.stream.chunk import Chunk


@pytest.fixture(scope="module")
def model():
    return Model()


def with_flat_epochs(count):
    samples = eeg(count).copy()
    samples[5 * EPOCH : 7 * EPOCH] = 0
    return samples


def test_an_epoch_is_labelled_by_its_last_sample_and_final_ten_epochs_later():
    scorer = Scorer(rate=RATE)
    for n, samples in enumerate(eeg(14).reshape(14, -1)):
        assert scorer.push(samples[:-1]) == []
        labels = scorer.push(samples[-1:])
        assert (labels[0].epoch, labels[0].onset_s, labels[0].status) == (n, 30 * n, "provisional")
        assert [label.epoch for label in labels if label.status == "final"] == ([n - 10] if n >= 10 else [])
    assert [(label.epoch, label.status) for label in scorer.finish()] == [(n, "final") for n in range(4, 14)]


def test_each_epochs_labels_count_up_and_a_revision_changes_the_stage():
    histories = defaultdict(list)
    for label in score(eeg(96)):
        histories[label.epoch].append(label)
        assert sum(label.probabilities.values()) == pytest.approx(1, abs=1e-3)
        assert label.confidence == label.probabilities[label.stage] == max(label.probabilities.values())
    assert any(len(history) > 2 for history in histories.values())
    for history in histories.values():
        assert [label.revision for label in history] == list(range(len(history)))
        assert [label.status for label in history] == ["provisional", *["revised"] * (len(history) - 2), "final"]
        assert all(before.stage != after.stage for before, after in pairwise(history[:-1]))


@given(st.lists(st.integers(0, 14 * EPOCH), max_size=30), st.sampled_from([256, 250.3]))
def test_any_chunking_gives_the_same_labels(model, cuts, rate):
    samples = with_flat_epochs(14)
    samples[[100, 3 * EPOCH]] = np.nan
    scorer = Scorer(rate, model)
    labels = [label for piece in np.split(samples, sorted(cuts)) for label in scorer.push(piece)]
    assert labels + scorer.finish() == score(samples, rate, model=model)


@given(st.integers(0, 14), st.sampled_from([0.0, -40.0, np.nan]))
def test_later_samples_change_no_label_that_is_out(model, epoch, factor):
    changed = eeg(16).copy()
    changed[(epoch + 1) * EPOCH :] *= factor

    def out_by_then(samples):
        labels = score(samples, model=model)
        provisional = [label for label in labels if label.status == "provisional" and label.epoch <= epoch]
        return provisional, [label for label in labels if label.status == "final" and label.epoch <= epoch - 10]

    assert out_by_then(changed) == out_by_then(eeg(16))


def test_the_cache_gives_what_recomputing_each_window_gives(model):
    window = model.manifest.window
    epochs = model.epocher(RATE).push(Chunk(with_flat_epochs(window + 15)[None], RATE, 0))
    features = np.array([model.front_end(epoch.samples) for epoch in epochs])
    valid = np.array([epoch.quality == "ok" for epoch in epochs])
    cached, state = lag_probabilities(model, features, valid), StreamState(model)
    for now, epoch in enumerate(epochs):
        embeddings, mask = (
            np.zeros((window + now, model.width), "f4"),
            np.r_[np.zeros(window - 1, bool), valid[: now + 1]],
        )
        past = model.normaliser.apply(features[: now + 1][valid[: now + 1]], model.normaliser.initial_state())
        embeddings[mask] = model.embed(past)
        fresh = model.encode(embeddings[None, -window:], mask[None, -window:])[0]
        for lag in range(min(now, 10) + 1):
            np.testing.assert_allclose(cached[now - lag, lag], fresh[lag], atol=1e-5)
        for label in score_epochs(model, [(state, [epoch])])[0]:
            if label.stage is not Stage.UNS:
                np.testing.assert_allclose(list(label.probabilities.values()), fresh[now - label.epoch], atol=1e-4)


def test_each_epoch_is_embedded_once(monkeypatch):
    scorer, embedded = Scorer(RATE), []
    embed = scorer.model.embed
    monkeypatch.setattr(scorer.model, "embed", lambda features: embedded.append(len(features)) or embed(features))
    for samples in with_flat_epochs(20).reshape(20, -1):
        scorer.push(samples)
    scorer.finish()
    assert sum(embedded) == 18


def test_streams_that_share_a_call_get_their_own_labels(model):
    nights = [model.epocher(RATE).push(Chunk(eeg(3 + 5 * seed, seed)[None], RATE, 0)) for seed in range(4)]
    alone = [score_epochs(model, [(StreamState(model), epochs)])[0] for epochs in nights]
    assert score_epochs(model, [(StreamState(model), epochs) for epochs in nights]) == alone


def test_a_dropout_is_unscored_with_its_reason():
    scorer = Scorer(RATE)
    labels = scorer.push(eeg(2)) + scorer.push(eeg(2), index=30 * EPOCH) + scorer.finish()
    finals = [label for label in labels if label.status == "final"]
    assert [label.quality for label in finals] == ["ok"] * 2 + ["missing"] * 28 + ["ok"] * 2
    assert all((label.stage == "UNS") == (label.quality != "ok") for label in labels)


@pytest.mark.parametrize("form", [list, lambda x: x[:, None], lambda x: x[None], lambda x: x.astype(np.int16)])
def test_samples_may_come_in_any_usual_form(form):
    samples = eeg(2).round()
    assert score(form(samples)) == score(samples)


def test_volts_score_like_microvolts():
    assert final_stages(score(eeg(12) * 1e-6, unit="volts")) == final_stages(score(eeg(12)))


@pytest.mark.parametrize(("samples", "message"), [(np.zeros((4, 100)), "1 channel"), (["x"], "must be numbers")])
def test_what_is_no_channel_of_samples_is_refused(samples, message):
    with pytest.raises(StreamsleepError, match=message):
        Scorer(RATE).push(samples)


def test_scorers_share_a_bundle_until_its_file_changes(tmp_path):
    path, bundle = tmp_path / "model.ssm", load_bundle()
    save_bundle(bundle, path)
    assert Scorer(256, path).model is Scorer(100, str(path)).model
    save_bundle(replace(bundle, manifest=replace(bundle.manifest, name="retrained")), path)
    assert Scorer(256, path).model.manifest.name == "retrained"


def test_a_finished_scorer_takes_no_more():
    scorer = Scorer(RATE)
    assert scorer.finish() == []
    with pytest.raises(StreamsleepError, match="finished"):
        scorer.push([0.0])


def test_scoring_never_imports_torch():
    script = (
        "import sys, numpy, streamsleep, streamsleep.live.app\n"
        "assert streamsleep.Scorer(100).push(numpy.random.normal(0, 20, 3000))\n"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
