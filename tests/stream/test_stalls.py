"""Streams that are stamped on arrival, in simulated time. Each sample's value is its number."""

from dataclasses import replace

import numpy as np
import pytest
from engines import new_engine
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from live_runs import RATE, eeg, score
from stalling_link import STAMPING, Link

from streamsleep.messages.events import Labels, Sink
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.stamped_timeline import StampedTimeline

SLOW_RATE = 64.0


def play(link, duration_s, speed=1.0):
    """For each sample placed: its number, how many seconds it is out of place, and how long it was held."""
    timeline, placed, arrivals = StampedTimeline(SLOW_RATE), [], np.zeros(int(duration_s * SLOW_RATE))
    for numbers, stamps, now in link.arrivals(len(arrivals), SLOW_RATE):
        arrivals[numbers] = now
        chunk = Chunk(numbers[None], SLOW_RATE, 0)
        placed += [(c, now) for c in timeline.release(now / speed) + timeline.place(chunk, stamps + 1.7e9, now / speed)]
    placed += [(chunk, np.inf) for chunk in timeline.release(np.inf)]
    numbers = np.concatenate([chunk.samples[0] for chunk, _ in placed])
    positions = np.concatenate([np.arange(chunk.index, chunk.end) for chunk, _ in placed])
    passed = np.concatenate([np.full(chunk.samples.size, now) for chunk, now in placed])
    return numbers, (positions - numbers) / SLOW_RATE, passed - arrivals[numbers]


@st.composite
def links(draw, longest_stall_s=100):
    """With the time by which it has caught up. A stall soon after another splits the backlog into bursts."""
    stalls, at_s = [], draw(st.floats(0, 20))
    lengths_s = st.floats(0.05, 3) | st.floats(3, longest_stall_s)
    for length_s, pause_s in draw(
        st.lists(st.tuples(lengths_s, st.floats(0.002, 0.2) | st.floats(0.2, 15)), max_size=6)
    ):
        stalls.append((at_s, length_s))
        at_s += length_s + pause_s
    link = Link(
        tuple(stalls),
        drain=draw(st.sampled_from([1000, 50, 5, 1.5])),
        jitter_s=draw(st.sampled_from([0, 0.002, 0.03])),
        stamping=draw(st.sampled_from(STAMPING)),
        packet=draw(st.sampled_from([12, 32, 64])),
        drift=draw(st.sampled_from([0, 5e-5, -5e-5])),
    )
    return link, at_s + sum(length_s for _, length_s in stalls) / (link.drain - 1) + 5


@settings(max_examples=80)
@given(links(), st.sampled_from([1, 1, 1000]))
@example((Link(((1.0, 1.0), (2.004, 3.0)), stamping="burst"), 10), 1)
@example((Link(((3.125, 3.0), (6.127, 3.0), (9.252, 55.0)), stamping="burst", packet=32), 70), 1)
@example((Link(((0.38, 91.9), (92.43, 4.0), (96.46, 70.9)), stamping="burst", packet=32), 173), 1)
def test_whatever_the_stalls_every_sample_is_used_once_and_in_its_place(link_and_end, speed):
    link, end_s = link_and_end
    numbers, errors_s, _ = play(link, end_s, speed)
    assert np.array_equal(numbers, np.arange(int(end_s * SLOW_RATE)))
    assert not errors_s.any()


@given(links(), st.floats(0.5, 900), st.sampled_from([1, 1, 1000]))
def test_a_loss_between_stalls_is_a_gap_of_its_own_length(link_and_end, lost_s, speed):
    link, end_s = link_and_end
    assume(speed == 1 or end_s < 280)  # A replay is held for ten minutes at most, and then half of it is placed.
    later = tuple((start_s + end_s + lost_s + 25, length_s) for start_s, length_s in link.stalls)
    link = replace(link, stalls=link.stalls + later, losses=((end_s + 5, lost_s),))
    assert np.abs(play(link, 2 * end_s + lost_s + 30, speed)[1]).max() < 0.25


@pytest.mark.parametrize("stamping", STAMPING)
def test_a_stall_that_loses_part_of_its_backlog_leaves_a_gap_of_that_part(stamping):
    link = Link(((30.1, 20),), jitter_s=0.01, stamping=stamping, losses=((30, 12),))
    assert np.abs(play(link, 90)[1]).max() < 0.25


@pytest.mark.parametrize("drift", [3e-4, -3e-4])
def test_drift_is_followed_through_stalls(drift):
    link = Link(tuple((start_s, 4) for start_s in range(20, 3500, 47)), jitter_s=0.01, packet=64, drift=drift)
    numbers, errors_s, _ = play(link, 3600)
    assert np.abs(errors_s - numbers / SLOW_RATE * drift).max() < 0.25


def test_a_link_that_keeps_dropping_out_keeps_true_time_and_is_not_held_for_long():
    link = Link(jitter_s=0.01, losses=tuple((start_s, 2) for start_s in range(20, 580, 7)))
    numbers, errors_s, held_s = play(link, 600)
    assert np.abs(errors_s).max() < 0.5
    assert held_s.max() < 90
    assert held_s[numbers > 200 * SLOW_RATE].max() < 30


def test_jitter_delays_no_sample_and_a_loss_delays_those_after_it_by_ten_seconds():
    numbers, _, held_s = play(Link(jitter_s=0.02, losses=((60, 5),)), 120)
    assert 10 <= held_s.max() < 11
    assert not held_s[(numbers < 60 * SLOW_RATE) | (numbers > 77 * SLOW_RATE)].any()


def test_on_stamps_from_a_counter_a_loss_delays_samples_by_a_moment_only():
    assert 0 < play(Link(packet=4, losses=((20, 5),)), 40)[2].max() < 0.5


class Night(Sink, Clock):
    moment = 0.0

    def __init__(self):
        self.labels = []

    def now(self):
        return self.moment

    def handle(self, event):
        self.labels += event.labels if isinstance(event, Labels) else []


def outcome(labels):
    return sorted((label.epoch, label.revision, label.status, label.stage, label.quality) for label in labels)


@pytest.fixture(scope="module")
def model():
    return Model()


@settings(max_examples=6)
@given(link_and_end=links(longest_stall_s=60))
def test_whatever_the_stalls_the_labels_are_those_of_score(model, link_and_end):
    link, end_s = link_and_end
    link = replace(link, stalls=(*link.stalls, (end_s + 5, 70)), packet=4 * link.packet)
    samples, night = eeg(int(end_s + 80 + 70 / (link.drain - 1)) // 30 + 1), Night()
    engine = new_engine(model, [night], clock=night)
    for numbers, stamps, now in link.arrivals(len(samples), RATE):
        while night.moment < now:
            night.moment = min(now, night.moment + 1)
            engine.tick()
        engine.accept(Delivery("band", Chunk(samples[None, numbers], RATE, 0), ("EEG",), stamps=stamps))
    engine.close()
    assert outcome(night.labels) == outcome(score(samples))
