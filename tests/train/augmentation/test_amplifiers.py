import numpy as np
import pytest
from scipy import signal

from streamsleep.dsp.epocher import Epocher
from streamsleep.features.bands import bands
from streamsleep.features.contrasts import IS_POWER
from streamsleep.sources.recording import RecordingSource
from streamsleep.stream.chunk import Chunk
from streamsleep.train.augmentation.amplifiers import CENTRES_HZ, FittedNight, random_amplifier


def describe(epochs):
    return np.array([bands(epoch[None]) for epoch in epochs])


@pytest.mark.parametrize(("order", "corner_hz", "kind"), [(2, 1, "high"), (2, 20, "low")])
def test_filtering_the_descriptors_comes_close_to_filtering_real_eeg(real_night, order, corner_hz, kind):
    source = RecordingSource(real_night)
    samples = np.concatenate([chunk.samples for chunk in source.chunks()], axis=1)
    closed = Epocher(source.rate_hz).push(Chunk(samples, source.rate_hz, 0))
    epochs = np.array([epoch.samples[0] for epoch in closed[::8] if epoch.quality == "ok"])
    design = signal.butter(order, corner_hz, kind, fs=100)
    before, truth = describe(epochs), describe(signal.lfilter(*design, epochs))
    gain = np.abs(signal.freqz(*design, CENTRES_HZ, fs=100)[1]) ** 2
    imitated = FittedNight.fit(before).through(gain).features

    def distance(features):
        return np.abs(np.log(features[:, IS_POWER] / truth[:, IS_POWER])).mean()

    assert distance(imitated) < distance(before) / 3


def test_random_amplifiers_differ_stay_finite_and_leave_the_night_as_it_was():
    rng = np.random.default_rng(0)
    features = describe(rng.normal(size=(20, 3000)).cumsum(axis=1))
    features[3], features[4] = 0, np.nan
    night, stages = FittedNight.fit(features), rng.integers(-1, 5, 20)
    kept = night.features.copy()
    drawn = np.array([random_amplifier(night, stages, rng).features for _ in range(100)])
    assert np.isfinite(drawn).all()
    assert (drawn[:, 0].std(axis=0) > 0).all()
    assert np.array_equal(night.features, kept)
