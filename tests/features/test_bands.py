import numpy as np
import pytest
import pywt
from scipy import signal, stats

from streamsleep.dsp.epocher import Epocher
from streamsleep.features.bands import COLUMNS, bands, bands_of_epochs
from streamsleep.sources.recording import RecordingSource


def reference(samples):
    samples = samples.astype(float)
    levels = pywt.wavedec(samples, "db4", level=5)
    hz, _, spectra = signal.stft(samples, 100, "hann", nperseg=200, noverlap=100)
    power = (abs(spectra) ** 2).mean(axis=1)
    edges = [(0.5, 4), (4, 8), (8, 13), (13, 30), (30, 45), (0, 50)]
    return [
        *(level.var() for level in levels),
        *(stats.entropy(level**2) for level in levels),
        *(power[(hz >= low) & (hz <= high)].sum() for low, high in edges),
        stats.entropy(power),
        hz[np.argmax(power.cumsum() >= 0.95 * power.sum())],
    ]


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
@pytest.mark.parametrize("offset", [0, 300])
def test_descriptors_equal_the_library_calls(scale, offset):
    noise = np.random.default_rng(0).normal(0, 5, 3000)
    samples = (scale * (offset + signal.lfilter([1], [1, -0.97], noise))).astype("f4")
    np.testing.assert_allclose(bands(samples[None]), reference(samples), rtol=1e-4)


def test_descriptors_equal_the_library_calls_on_real_eeg(real_night):
    epocher = Epocher(128)
    epochs = [epoch for chunk in RecordingSource(real_night).chunks() for epoch in epocher.push(chunk)]
    for epoch in [epoch for epoch in epochs if epoch.quality == "ok"][::5]:
        np.testing.assert_allclose(bands(epoch.samples), reference(epoch.samples[0]), rtol=1e-4)


def test_the_columns_are_those_of_the_prepared_nights(shared_data):
    assert list(COLUMNS) == list(np.load(shared_data / "bands/cassette/SC4001E0.npz")["columns"])


def test_epochs_described_together_get_the_same_bits_as_alone():
    epochs = np.random.default_rng(0).normal(0, 20, (19, 2, 3000))
    assert np.array_equal(bands_of_epochs(epochs), [bands(epoch) for epoch in epochs])


def test_silence_gives_finite_descriptors():
    assert np.isfinite(bands(np.zeros((1, 3000), "f4"))).all()
