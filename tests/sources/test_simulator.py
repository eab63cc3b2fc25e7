import numpy as np
import pytest
from live_runs import final_stages, score

from streamsleep.dsp.epocher import Epocher
from streamsleep.features.bands import COLUMNS, bands
from streamsleep.sources.simulator import RATE_HZ, simulated_epoch, simulated_night
from streamsleep.stages import SCORED_STAGES
from streamsleep.stream.chunk import Chunk

POWERS = [COLUMNS.index(f"{band}_power") for band in ("delta", "theta", "alpha", "beta", "gamma")]


@pytest.mark.parametrize("code", range(5))
def test_band_powers_follow_the_real_data(shared_data, code):
    nights = [np.load(path) for path in sorted((shared_data / "bands/cassette").glob("*.npz"))[::3]]
    real = np.concatenate([night["features"][night["stages"] == code] for night in nights])
    rng = np.random.default_rng(0)
    samples = np.concatenate([simulated_epoch(SCORED_STAGES[code], rng) for _ in range(150)])
    simulated = [bands(epoch.samples) for epoch in Epocher(RATE_HZ).push(Chunk(samples[None], RATE_HZ, 0))]
    ratios = np.median(simulated, axis=0)[POWERS] / np.median(real, axis=0)[POWERS]
    assert (abs(np.log(ratios)) < np.log(1.5)).all(), ratios


def test_the_demo_night_is_scored_as_a_plausible_one():
    stages = final_stages(score(np.concatenate([chunk.samples[0] for chunk in simulated_night(0)])))
    early, late = stages[: len(stages) // 2], stages[len(stages) // 2 :]
    assert 7 * 120 < len(stages) < 9 * 120
    assert (stages[5], stages[-2]) == ("W", "W")
    assert early.count("N3") > late.count("N3") and late.count("REM") > early.count("REM") > 0
