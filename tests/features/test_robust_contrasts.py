import numpy as np
import pytest

from streamsleep.features.bands import bands_of_epochs
from streamsleep.features.contrasts import IS_POWER, ContrastNormaliser
from streamsleep.features.robust_contrasts import RobustContrastNormaliser, mark_unit

MEANS = [{"memory_epochs": 1000}, {"memory_epochs": 1000, "leaning": {"d5_variance": 1.5, "d1_variance": -1.5}}]
NORMALISER = RobustContrastNormaliser(MEANS)
CONTRASTS, LEVEL, KNOWN = slice(20, -4), -4, -3
_rng = np.random.default_rng(0)
NIGHT = bands_of_epochs(_rng.normal(size=(300, 1, 3000)) * _rng.uniform(15, 25, (300, 1, 1)))


def normalised(features, normaliser=NORMALISER):
    return normaliser.apply(features, normaliser.initial_state())


def scaled(features, gain):
    return features * np.where(IS_POWER, gain**2, 1).astype(np.float32)


def test_on_a_steady_signal_the_contrasts_are_those_of_the_first_normaliser():
    np.testing.assert_allclose(
        normalised(NIGHT)[:, :-4], normalised(NIGHT, ContrastNormaliser(MEANS))[:, :-2], atol=1e-5
    )


@pytest.mark.parametrize("gain", [0.3, 3])
def test_gain_moves_the_level_and_nothing_else(gain):
    change = normalised(scaled(NIGHT, gain)) - normalised(NIGHT)
    np.testing.assert_allclose(change[:, LEVEL], 2 * np.log(gain), atol=1e-3)
    np.testing.assert_allclose(np.delete(change, LEVEL, axis=1), 0, atol=1e-3)


def test_a_guessed_unit_gives_no_level():
    known = np.arange(len(NIGHT)) % 2 == 0
    result, plain = normalised(mark_unit(NORMALISER, NIGHT, known)), normalised(NIGHT)
    assert np.array_equal(result[known], plain[known])
    assert not result[~known][:, [LEVEL, KNOWN]].any()
    assert mark_unit(ContrastNormaliser(MEANS), NIGHT, known) is NIGHT


@pytest.mark.parametrize(("gain", "recovery_epochs"), [(10, 5), (1000, 5), (0.1, 31)])
def test_the_means_start_again_after_two_hours_of_another_signal(gain, recovery_epochs):
    after = normalised(np.vstack([scaled(NIGHT[:240], gain), NIGHT]))[240:]
    np.testing.assert_allclose(after[recovery_epochs - 1 :], normalised(NIGHT[recovery_epochs - 1 :]), atol=1e-4)


@pytest.mark.parametrize(("gain", "epochs"), [(30, 20), (0.03, 3)])
def test_a_short_disturbance_neither_moves_the_means_nor_restarts_them(gain, epochs):
    disturbed = normalised(np.insert(NIGHT, 100, scaled(NIGHT[:epochs], gain), axis=0))[100 + epochs :]
    assert np.abs(disturbed - normalised(NIGHT)[100:])[:, CONTRASTS].max() < 0.02
