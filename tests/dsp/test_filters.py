from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.high_pass import coefficients, high_pass
from streamsleep.dsp.resampler import polyphase_taps, resample
from streamsleep.stream.chunk import Chunk

RATES = [64, 100, 125, 128, 199.9, 250, 256, 256.05, 500, 512, 1000, 2000]


def filtered(samples, rate):
    return np.concatenate([epoch.samples[0] for epoch in Epocher(rate).push(Chunk(samples[None], rate, 0))])


def sine(frequency, rate):
    return 1000 * np.sin(2 * np.pi * frequency * np.arange(int(61 * rate)) / rate + 0.3)


def test_the_high_pass_agrees_with_scipy_started_from_steady_state():
    samples = (np.random.default_rng(0).normal(0, 30, 5000) + 50_000).astype("f4")
    b, a = signal.butter(1, 0.4, "highpass", fs=256)
    expected, _ = signal.lfilter(b, a, samples, zi=signal.lfilter_zi(b, a) * samples[0])
    ours, state = np.empty(5000, "f4"), np.array([np.nan, 0])
    for part in (slice(0, 1234), slice(1234, None)):
        high_pass(samples[part], np.ones(len(ours[part]), bool), *coefficients(0.4, 256), 0, state, ours[part])
    np.testing.assert_allclose(ours, expected, atol=1e-3)


@pytest.mark.parametrize("rate", [64, 100, 128, 250, 256, 500])
def test_the_resampler_agrees_with_scipys_polyphase_filter(rate):
    ratio, table = Fraction(100, rate), polyphase_taps(float(rate))
    samples = np.random.default_rng(1).normal(0, 30, 10 * rate).astype("f4")
    expected = signal.upfirdn(table[:, ::-1].T.ravel(), samples, ratio.numerator, ratio.denominator)[:1000]
    ours = np.empty(1000, "f4")
    resample(np.concatenate([np.zeros(table.shape[1], "f4"), samples]), table, float(table.shape[1]), rate / 100, ours)
    np.testing.assert_allclose(ours, expected, atol=1e-3)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("frequency", [0.5, 2, 13, 25])
def test_eeg_passes_at_its_own_frequency_as_through_the_high_pass_alone(rate, frequency):
    output = filtered(sine(frequency, rate), rate)[3000:6000]
    angle = 2 * np.pi * frequency * np.arange(3000) / 100
    fit, residual = np.linalg.lstsq(np.c_[np.sin(angle), np.cos(angle)], output)[:2]
    assert np.hypot(*fit) == pytest.approx(1000 * frequency / np.hypot(frequency, 0.4), rel=0.005)
    assert np.sqrt(residual[0] / 3000) < 1.5


@pytest.mark.parametrize("rate", [rate for rate in RATES if rate > 120])
@pytest.mark.parametrize("frequency", [49.8, 50, 60])
def test_a_millivolt_of_mains_leaves_under_a_microvolt(rate, frequency):
    assert filtered(sine(frequency, rate), rate)[3000:6000].std() < 1


@pytest.mark.parametrize("rate", [64, 256, 2000])
def test_the_filters_delay_eeg_by_under_a_fifth_of_a_second(rate):
    samples = np.random.default_rng(2).normal(0, 1, 30 * rate)
    samples[10 * rate] = 1e5
    assert 1000 <= filtered(samples, rate).argmax() < 1020
