import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsleep.errors import StreamsleepError
from streamsleep.features.bands import COLUMNS, bands
from streamsleep.features.contrasts import IS_POWER
from streamsleep.features.normalisers import make_normaliser

EPOCHS = 40
_rng = np.random.default_rng(0)
WAVEFORMS = (_rng.normal(size=(EPOCHS, 2, 3000)) * _rng.uniform(10, 40, (EPOCHS, 1, 1))).astype(np.float32)
DESCRIPTORS = np.array([bands(epoch) for epoch in WAVEFORMS])
MEANS = [{"memory_epochs": 1000}, {"memory_epochs": 100, "leaning": {"d5_variance": 1, "d1_variance": -1}}]
FIRST, ROBUST = ({"name": name, "means": MEANS} for name in ("contrasts", "robust-contrasts"))
CASES = [
    ({"name": "identity"}, DESCRIPTORS),
    ({"name": "waveform"}, WAVEFORMS),
    (FIRST, DESCRIPTORS),
    (ROBUST, DESCRIPTORS),
]
PLAIN_MEAN = {"name": "contrasts", "means": [{"memory_epochs": 1e12}]}


def normalised(spec, features):
    normaliser = make_normaliser(spec)
    return normaliser.apply(features, normaliser.initial_state())


@given(st.sampled_from(range(len(CASES))), st.lists(st.integers(0, EPOCHS), max_size=5))
def test_any_split_of_the_epochs_gives_the_same_bits(case, cuts):
    spec, features = CASES[case]
    normaliser = make_normaliser(spec)
    state = normaliser.initial_state()
    parts = [normaliser.apply(part, state) for part in np.split(features, sorted(cuts))]
    assert np.array_equal(np.concatenate(parts), normalised(spec, features))


@pytest.mark.parametrize("gain", [0.3, 3, -1])
def test_gain_and_polarity_drop_out(gain):
    descriptors = np.array([bands(gain * epoch) for epoch in WAVEFORMS])
    np.testing.assert_allclose(normalised(FIRST, descriptors), normalised(FIRST, DESCRIPTORS), atol=1e-3)
    waveform = {"name": "waveform"}
    np.testing.assert_allclose(
        normalised(waveform, gain * WAVEFORMS), np.sign(gain) * normalised(waveform, WAVEFORMS), atol=1e-4
    )


def test_a_contrast_is_the_logarithm_less_its_mean_so_far():
    logs = np.log(DESCRIPTORS[:, IS_POWER].astype(float))
    expected = logs - logs.cumsum(axis=0) / np.arange(1, EPOCHS + 1)[:, None]
    contrasts = normalised(PLAIN_MEAN, DESCRIPTORS)[:, len(COLUMNS) : 2 * len(COLUMNS)]
    np.testing.assert_allclose(contrasts[:, IS_POWER], expected, atol=1e-3)


@pytest.mark.parametrize("junk", [0, 1e-12, np.nan, np.inf])
@pytest.mark.parametrize("spec", [FIRST, ROBUST])
def test_a_dead_epoch_leaves_the_running_means_alone(spec, junk):
    spoilt = np.insert(DESCRIPTORS, [0, 20], junk, axis=0)
    result = normalised(spec, spoilt)
    assert np.isfinite(result).all()
    assert np.array_equal(np.delete(result, [0, 21], axis=0), normalised(spec, DESCRIPTORS))


def test_one_huge_artefact_hardly_moves_a_mean():
    spoilt = DESCRIPTORS.copy()
    spoilt[30, IS_POWER] *= 1e12
    assert np.abs(normalised(PLAIN_MEAN, spoilt) - normalised(PLAIN_MEAN, DESCRIPTORS))[31:].max() < 0.2


def test_a_flat_channel_does_not_spoil_a_waveform():
    flat_at_first = WAVEFORMS.copy()
    flat_at_first[:5, 1] = 7
    result = normalised({"name": "waveform"}, flat_at_first)
    assert not result[:5, 1].any()
    assert 0.7 < result[5:, 1].std() < 1.4


@pytest.mark.parametrize(
    "spec",
    [
        {},
        {"name": "future"},
        {"name": "waveform", "novelty": 1},
        {"name": "contrasts", "means": []},
        {"name": "contrasts", "means": [{"memory_epochs": 9, "leaning": {"novelty": 1}}]},
    ],
)
def test_an_unknown_normaliser_or_setting_asks_for_an_upgrade(spec):
    with pytest.raises(StreamsleepError, match="Upgrade"):
        make_normaliser(spec)
