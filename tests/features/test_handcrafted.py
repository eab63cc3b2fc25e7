import numpy as np
import pytest
from scipy import stats

from streamsleep.features.handcrafted import COLUMNS, handcrafted, handcrafted_thinned

TIME_S = np.arange(3000) / 100


def sine(hz, amplitude_uv=20):
    return amplitude_uv * np.sin(2 * np.pi * hz * TIME_S)


def named(features):
    assert features.shape == (30, 28)
    return dict(zip(COLUMNS, features.mean(axis=0), strict=True))


def test_a_rhythm_shows_in_its_own_band_of_its_own_channel():
    features = named(handcrafted(np.array([sine(10), sine(2), sine(25)])))
    for column in ("eeg_alpha", "eog_delta", "emg_gamma"):
        assert np.sin(features[column]) ** 2 == pytest.approx(1, abs=1e-3)
    assert np.exp(features["eeg_spectral_mean"]) == pytest.approx(10, abs=0.01)
    assert np.exp(features["eog_deviation"]) == pytest.approx(20 / np.sqrt(2), rel=0.01)
    assert np.expm1(features["eeg_kurtosis"]) == pytest.approx(stats.kurtosis(sine(10), fisher=False), rel=1e-3)


def test_the_eog_is_correlated_with_the_second_eog_or_else_with_the_eeg():
    eeg, eog, emg = sine(2), sine(2), sine(25)
    assert named(handcrafted(np.array([eeg, eog, -eog, emg])))["eog_correlation"] == pytest.approx(-1)
    assert named(handcrafted(np.array([eeg, eog, emg])))["eog_correlation"] == pytest.approx(1)


def test_the_fractal_exponent_is_the_slope_of_the_spectrum():
    eeg = sum(sine(hz, 50 / hz) for hz in range(1, 33))  # power falls as 1/f²
    assert named(handcrafted(np.array([eeg] * 3)))["eeg_fractal_exponent"] == pytest.approx(2, abs=0.15)


def test_slow_drift_does_not_count_as_muscle_tone():
    calm, drifting = (named(handcrafted(np.array([sine(10), sine(2), sine(25) + sine(1, uv)]))) for uv in (0, 200))
    assert drifting["emg_median"] == pytest.approx(calm["emg_median"], abs=0.01)


def test_a_full_rate_epoch_and_its_thinned_copy_give_the_same_thinned_features():
    samples = np.random.default_rng(0).normal(0, 20, (3, 3000))
    np.testing.assert_array_equal(handcrafted_thinned(samples), handcrafted_thinned(samples[:, ::5].repeat(5, axis=1)))


@pytest.mark.parametrize("front_end", [handcrafted, handcrafted_thinned])
def test_dead_channels_give_numbers(front_end):
    assert np.isfinite(front_end(np.array([sine(10), 0 * TIME_S, 0 * TIME_S + 5]))).all()
