import numpy as np
import pytest

from firmware_bridge.decoders.arrival_rate import ArrivalRate
from streamsleep.stream.chunk import Chunk


def rates_passed_on(arrivals_s, given_hz=None):
    rate = ArrivalRate(given_hz)
    chunks = [c for n, now in enumerate(arrivals_s) for c in rate.feed([Chunk(np.zeros((4, 1)), 256.0, n)], now)]
    chunks += rate.feed([], arrivals_s[-1] + 5)
    assert [chunk.index for chunk in chunks] == list(range(len(arrivals_s)))
    return {chunk.rate_hz for chunk in chunks}


def over_wifi(rate_hz, seed, burst=12):
    sent_s = (np.arange(15 * rate_hz) // burst + 1) * burst / rate_hz
    delays_s = np.random.default_rng(seed).exponential(0.03, len(sent_s) // burst + 1).repeat(burst)
    return np.maximum.accumulate(sent_s + delays_s[: len(sent_s)])


@pytest.mark.parametrize("rate_hz", [220, 256])
@pytest.mark.parametrize("burst", [1, 12, 50])
def test_each_muse_is_known_by_its_pace_through_bursts_and_jitter(rate_hz, burst):
    assert all(rates_passed_on(over_wifi(rate_hz, seed, burst)) == {rate_hz} for seed in range(3))


@pytest.mark.parametrize("rate_hz", [220, 256])
@pytest.mark.parametrize("at_s", [0.5, 1.3, 2, 2.7, 3.5])
def test_a_dropout_at_the_start_does_not_mislead(rate_hz, at_s):
    arrivals_s = over_wifi(rate_hz, 0)
    assert rates_passed_on(arrivals_s[(arrivals_s < at_s) | (arrivals_s > at_s + 0.5)]) == {rate_hz}


def test_a_pace_of_neither_muse_is_warned_of_unless_the_rate_is_given(caplog):
    assert rates_passed_on(over_wifi(150, 0), given_hz=220) == {220} and not caplog.text
    assert rates_passed_on(over_wifi(150, 0)) == {256} and "--rate 220" in caplog.text
