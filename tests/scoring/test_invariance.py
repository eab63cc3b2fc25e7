import numpy as np
import pytest
from live_runs import final_stages, score
from scipy.signal import resample_poly

from streamsleep.sources.recording import RecordingSource


def hum(samples, frequency):
    return samples + 200 * np.sin(2 * np.pi * frequency * np.arange(len(samples)) / 128)


CHANGES = {
    "inverted": lambda x: (-x, 128),
    "gain 0.3": lambda x: (0.3 * x, 128),
    "gain 3": lambda x: (3 * x, 128),
    "offset of 50 mV": lambda x: (x + 50_000, 128),
    "50 Hz hum": lambda x: (hum(x, 50), 128),
    "60 Hz hum": lambda x: (hum(x, 60), 128),
    **{f"{rate} Hz": lambda x, rate=rate: (resample_poly(x, rate, 128), rate) for rate in (250, 256, 500)},
}


@pytest.fixture(scope="module")
def night(real_night):
    samples = np.concatenate([chunk.samples[0] for chunk in RecordingSource(real_night).chunks()])
    return samples, np.array(final_stages(score(samples, 128)))


@pytest.mark.parametrize("change", CHANGES)
def test_the_hardware_does_not_change_the_stages(night, change):
    samples, stages = night
    assert np.mean(np.array(final_stages(score(*CHANGES[change](samples)))) == stages) >= 0.95
