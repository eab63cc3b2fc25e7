import numpy as np

from streamsleep.train.augmentation.waveform_variation import vary


def test_a_rhythm_keeps_its_frequency_and_a_stretch_its_proportions():
    rhythm = np.sin(2 * np.pi * 45 * np.arange(600) / 600).astype(np.float32)
    epochs = np.stack([rhythm, 3 * rhythm, 0 * rhythm])[:, None]
    varied = vary(epochs, np.random.default_rng(0))
    assert (varied.shape, varied.dtype) == (epochs.shape, epochs.dtype)
    assert np.abs(np.fft.rfft(varied[0, 0])).argmax() == 45
    np.testing.assert_allclose(varied, varied[:1] * np.array([1, 3, 0])[:, None, None], atol=1e-5)


def test_both_polarities_and_a_range_of_gains_are_drawn():
    rng = np.random.default_rng(0)
    levels = np.array([vary(np.ones((1, 1, 600), np.float32), rng).mean() for _ in range(100)])
    assert 30 < (levels > 0).sum() < 70
    assert 0.1 < np.log(np.abs(levels)).std() < 0.4
