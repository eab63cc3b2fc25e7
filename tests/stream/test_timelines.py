"""In simulated time. Each sample's value is the true time at which it was taken, so a wrong position shows."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsleep.stream.chunk import Chunk
from streamsleep.stream.counted_timeline import CountedTimeline
from streamsleep.stream.stamped_timeline import StampedTimeline

RATE = 256.0


def truth(start_s, end_s, rate=RATE, size=12):
    times = np.arange(round(start_s * rate), round(end_s * rate)) / rate
    return [times[start : start + size] for start in range(0, len(times), size)]


def stamped(arrivals):
    timeline, placed = StampedTimeline(RATE), []
    for times, stamps, now in arrivals:
        placed += timeline.release(now) + timeline.place(Chunk(times[None], RATE, 0), stamps + 5000, now)
    return placed + timeline.release(np.inf)


def counted(arrivals, timeline=None):
    timeline, placed = timeline or CountedTimeline(RATE), []
    for times, index, now in arrivals:
        placed += timeline.release(now) + timeline.place(Chunk(times[None], RATE, index), None, now)
    return placed + timeline.release(np.inf)


def error_s(chunks):
    return max(abs(chunk.samples[0, 0] - chunk.index / RATE) for chunk in chunks)


def holes(chunks):
    return chunks[-1].end - sum(chunk.samples.size for chunk in chunks)


def live(packets, clock_error_s=0.0):
    return [(times, times + clock_error_s, times[-1]) for times in packets]


@pytest.mark.parametrize("rate", [256.05, 255.9, 250])
def test_a_wrong_nominal_rate_is_no_dropout_and_keeps_true_time(rate):
    chunks = stamped(live(truth(0, 3600, rate, size=1024)))
    assert error_s(chunks) < 0.5
    assert max(after.index - before.end for before, after in pairwise(chunks)) <= 1


@pytest.mark.parametrize("jitter_s", [0.001, 0.02])
def test_jitter_is_no_dropout(jitter_s):
    rng = np.random.default_rng(0)
    assert holes(stamped((t, t + rng.uniform(0, jitter_s), t[-1]) for t in truth(0, 200))) == 0


@pytest.mark.parametrize("jitter_s", [0, 0.03, 0.2])
def test_lost_packets_keep_true_time_whatever_the_jitter(jitter_s):
    rng = np.random.default_rng(1)
    kept = [times for times in truth(0, 400) if rng.random() > 0.02]
    assert error_s(stamped((t, t + rng.exponential(jitter_s / 2), t[-1]) for t in kept)) < 0.9


def test_on_a_clean_clock_a_lost_packet_leaves_a_hole_of_its_own_length():
    packets = truth(0, 400)
    del packets[8000]
    chunks = stamped(live(packets))
    assert (holes(chunks), error_s(chunks)) == (12, 0)


@pytest.mark.parametrize("step_s", [15, -15, 1.7e9, -4000, 1e300])
def test_a_clock_that_is_set_moves_no_sample(step_s):
    assert error_s(stamped(live(truth(0, 60)) + live(truth(60, 120), step_s))) < 0.1


@pytest.mark.parametrize("clock_error_s", [0, -1000, 1000])
def test_a_real_dropout_is_one_whatever_the_clock_says_afterwards(clock_error_s):
    assert error_s(stamped(live(truth(0, 60)) + live(truth(75, 120), clock_error_s))) < 0.1


def test_a_backlog_is_no_dropout():
    arrivals = [(t, t, max(t[-1], 100) if t[0] > 60 else t[-1]) for t in truth(0, 200)]
    assert holes(stamped(arrivals)) == 0


@pytest.mark.parametrize("clock_error_s", [0, -3600])
def test_an_hour_asleep_is_a_dropout_even_if_the_timestamps_slept_too(clock_error_s):
    chunks = stamped(live(truth(0, 60)) + live(truth(3660, 3720), clock_error_s))
    assert error_s([chunk for chunk in chunks if chunk.samples[0, 0] > 3666]) < 0.1


def test_a_hole_in_a_fast_replay_is_kept():
    assert error_s(stamped((t, t, t[-1] / 500) for t in truth(0, 3000, size=512) + truth(3600, 3700))) == 0


@pytest.mark.parametrize("size", [12, 256, 7680])
def test_a_recording_stamped_as_it_is_sent_goes_by_its_count(size):
    assert error_s(stamped((t, t - t[-1] * 0.999, t[-1] / 1000) for t in truth(0, 600, size=size))) == 0


def test_timestamps_that_are_not_finite_go_by_the_count():
    assert error_s(stamped((t, t * np.nan if n % 3 else t, t[-1]) for n, t in enumerate(truth(0, 60)))) == 0


def numbered(packets, first_s=0.0, speed=1.0):
    return [(times, round((times[0] - first_s) * RATE), times[-1] / speed) for times in packets]


@given(st.randoms(use_true_random=False))
def test_repeats_and_disorder_come_out_in_order(random):
    packets = truth(0, 40, size=128)
    sent = sorted(packets + random.sample(packets, 20), key=lambda times: times[0] + random.uniform(0, 1.5))
    chunks = counted((times, round(times[0] * RATE), n / 3) for n, times in enumerate(sent))
    newest = 0
    for chunk in chunks:
        assert chunk.index <= newest
        newest = max(newest, chunk.end)
    assert (newest, error_s(chunks)) == (40 * RATE, 0)


@pytest.mark.parametrize("first_lost", [0, 5])
def test_a_restarted_index_goes_on_at_the_true_time(first_lost):
    chunks = counted(numbered(truth(0, 300)) + numbered(truth(320, 400), 320)[first_lost:])
    assert chunks[-1].end / RATE == pytest.approx(400, abs=0.1)


def test_a_night_sent_twice_is_no_restart():
    once = numbered(truth(0, 600, size=256), speed=1000)
    assert max(chunk.end for chunk in counted(once + [(t, index, now + 0.6) for t, index, now in once])) == 600 * RATE


@pytest.mark.parametrize("index", [10**6, 10**12])
def test_one_corrupt_index_opens_no_hole(index):
    arrivals = numbered(truth(0, 60))
    arrivals.insert(600, (arrivals[600][0], index, arrivals[600][2]))
    assert error_s(counted(arrivals)) == 0


def test_a_fast_device_clock_shows_as_drift():
    timeline, packets = CountedTimeline(RATE), truth(0, 8 * 3600, 256.05, size=512)
    counted(((times, 512 * n, times[-1]) for n, times in enumerate(packets)), timeline)
    assert timeline.position / RATE + timeline.pace.drift_s == pytest.approx(8 * 3600, abs=0.1)
