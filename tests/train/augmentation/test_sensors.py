import numpy as np

from streamsleep.features.bands import COLUMNS
from streamsleep.sources.recording import RecordingSource
from streamsleep.train.augmentation.amplifiers import FittedNight
from streamsleep.train.augmentation.sensors import random_sensor
from streamsleep.train.data.prepare import Preparation, unscored_night
from streamsleep.train.data.prepared import load_night


def test_random_sensors_span_the_descriptors_of_sleep_on_a_real_one(shared_data):
    source = RecordingSource(path := shared_data / "forehead" / "neurosky_hour.edf")
    hour = unscored_night(path, source.electrode_chunks(), source.rate_hz, source.montage, Preparation("bands"))
    night = load_night(min((shared_data / "bands" / "cassette").glob("*.npz")))
    light_sleep, rng = FittedNight.fit(night.features[night.targets == 2][:40]), np.random.default_rng(0)
    drawn = np.array([np.median(random_sensor(light_sleep, rng), axis=0) for _ in range(300)])
    real = np.median(hour.features[60:][hour.valid[60:]], axis=0)

    def shape(features):
        return features[..., :6] / features[..., [COLUMNS.index("d3_variance")]]

    assert np.isfinite(drawn).all()
    assert shape(real)[0] < shape(np.median(light_sleep.features, axis=0))[0] / 10
    for level in (0, 1, 4, 5):
        assert shape(drawn)[:, level].min() < shape(real)[level] < shape(drawn)[:, level].max()
