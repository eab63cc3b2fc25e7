import math

import numpy as np
import pytest

from firmware_bridge.pacer import Pacer
from streamsleep.stream.chunk import Chunk


def play(pacer, start_s, end_s, first, *, not_before_s=0.0, counter_span=1):
    """Live samples at 250 Hz, in chunks of 25, counted from `first`."""
    for n in range(round((end_s - start_s) * 10)):
        pacer.add(
            Chunk(np.zeros((1, 25)), 250, first + 25 * n), max(not_before_s, start_s + (n + 1) / 10), counter_span
        )


def stretches(pacer):
    return [(chunk.index, chunk.end) for chunk in pacer.take(math.inf)]


@pytest.fixture
def pacer():
    pacer = Pacer()
    play(pacer, 0, 2, 0)
    return pacer


def test_a_silence_that_no_counter_shows_becomes_a_gap(pacer):
    play(pacer, 62, 64, 500)
    assert stretches(pacer) == [(0, 500), (15_500, 16_000)]


def test_a_stall_that_is_caught_up_is_no_gap(pacer):
    play(pacer, 2, 9, 500, not_before_s=7)
    assert stretches(pacer) == [(0, 2250)]


def test_a_gap_that_the_counter_shows_is_not_counted_twice(pacer):
    play(pacer, 6, 8, 1500)
    assert stretches(pacer) == [(0, 500), (1500, 2000)]


def test_the_clock_adds_whole_turns_to_a_counter_that_wrapped_unseen(pacer):
    play(pacer, 12.2, 14.2, 500 + 2500 % 256, counter_span=256)  # 10 s were lost, and the rest is a delay.
    assert stretches(pacer) == [(0, 500), (3000, 3500)]


def test_a_new_connection_takes_up_at_the_true_time(pacer):
    pacer.reconnected()
    play(pacer, 30, 32, 0)
    assert stretches(pacer) == [(0, 500), (7500, 8000)]


def test_a_backlog_that_comes_in_several_bursts_is_no_gap(pacer):
    sent = []
    for start_s, end_s, at_s in [(2, 4, 9), (4, 5, 12), (5, 14, 13.5)]:
        sent += pacer.take(at_s)
        play(pacer, start_s, end_s, 250 * start_s, not_before_s=at_s)
    assert [(chunk.index, chunk.end) for chunk in sent + pacer.take(14)] == [(0, 500), (500, 3500)]


def test_after_a_loss_samples_are_held_for_two_seconds(pacer):
    assert len(pacer.take(2)) == 1
    play(pacer, 10, 11.5, 500)
    assert not pacer.take(11.5)
    play(pacer, 11.5, 12.2, 875)
    assert pacer.take(12.2)
