import numpy as np
import pytest

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.stamped_timeline import StampedTimeline

STATED_HZ, SIZE = 128, 32


def measured(kind, arrivals_s):
    """The rates that a timeline ever reports, for packets that arrive at these times and are stamped then."""
    timeline, seen = kind(STATED_HZ), []
    for number, now in enumerate(arrivals_s):
        stamps = now - np.arange(SIZE)[::-1] / STATED_HZ
        timeline.place(Chunk(np.zeros((1, SIZE)), STATED_HZ, number * SIZE), stamps, now)
        seen += [timeline.measured_rate.hz] if timeline.measured_rate else []
    return seen


def arrivals_s(rate_hz, seconds=60):
    times_s = np.arange(0, seconds, SIZE / rate_hz)
    return np.sort(times_s + np.random.default_rng(0).exponential(0.02, len(times_s)))


@pytest.mark.parametrize("kind", [CountedTimeline, StampedTimeline])
class TestBothTimelines:
    @pytest.mark.parametrize("true_hz", [64, 100, 160, 256, 512])
    def test_a_wrong_rate_is_measured(self, kind, true_hz):
        assert measured(kind, arrivals_s(true_hz, 30))[-1] == pytest.approx(true_hz, rel=0.02)

    @pytest.mark.parametrize("true_hz", [125, 128, 133, 1280])
    def test_drift_and_a_fast_replay_are_no_wrong_rate(self, kind, true_hz):
        assert not measured(kind, arrivals_s(true_hz, 40))

    def test_a_backlog_that_drains_steadily_is_no_wrong_rate(self, kind):
        sampled_s = arrivals_s(STATED_HZ, 200)
        assert not measured(kind, np.where(sampled_s < 20, sampled_s, np.maximum(sampled_s, 70 + sampled_s / 2)))
