"""Four electrodes, of which some fail."""

import numpy as np
import pytest

from streamsleep.dsp.epocher import Epocher
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import choose_montage

RATE, EPOCH = 256, 30 * 256
MUSE = TP9, AF7, AF8, TP10 = "TP9", "AF7", "AF8", "TP10"


def muse(epochs):
    return np.array([simulated_eeg(30 * epochs, RATE, seed=seed) for seed in range(4)])


def close(samples, *channels, fallbacks=()):
    epocher = Epocher(RATE, montage=choose_montage(MUSE, channels, fallbacks))
    return epocher.push(Chunk(samples, RATE, 0))


def hum(count):
    return 3000 * np.sin(2 * np.pi * 50 * np.arange(count) / RATE)


FAULTS = {
    "noise": lambda count: np.random.default_rng(1).normal(0, 30, count),
    "drift": lambda count: np.random.default_rng(1).normal(0, 3, count).cumsum(),
    "hum": lambda count: hum(count) + np.random.default_rng(1).normal(0, 5, count),
    "flat": np.zeros,
    "not a number": lambda count: np.full(count, np.nan),
    "railed": lambda count: 1000 * np.sign(np.sin(np.arange(count) / 40)),
}


@pytest.mark.parametrize("electrode", [AF7, TP9])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_other_side_takes_over_while_an_electrode_fails(electrode, fault):
    samples = muse(9)
    samples[MUSE.index(electrode), 2 * EPOCH : 4 * EPOCH] = FAULTS[fault](2 * EPOCH)
    epochs = close(samples)
    assert {epoch.quality for epoch in epochs} == {"ok"}
    assert [epoch.channel for epoch in epochs] == ["AF7-TP9"] * 2 + ["AF8-TP10"] * 5 + ["AF7-TP9"] * 2
    np.testing.assert_array_equal(epochs[3].samples, close(samples, "AF8-TP10")[3].samples)


def test_the_last_electrode_with_contact_is_scored_alone():
    samples = muse(2)
    samples[:3] = np.random.default_rng(1).normal(0, 30, (3, 2 * EPOCH))
    assert [(epoch.channel, epoch.quality) for epoch in close(samples)] == [(TP10, "ok")] * 2


def test_a_band_on_the_bedside_table_has_no_contact():
    samples = np.random.default_rng(1).normal(0, 30, (4, 3 * EPOCH)) + hum(3 * EPOCH) / 50
    assert {epoch.quality for epoch in close(samples)} == {"no_contact"}


def test_a_pinned_channel_is_left_only_for_a_named_fallback():
    samples = muse(2)
    samples[1, EPOCH:] = FAULTS["noise"](EPOCH)
    assert [(e.channel, e.quality) for e in close(samples, AF7)] == [(AF7, "ok"), (AF7, "no_contact")]
    assert [(e.channel, e.quality) for e in close(samples, AF7, fallbacks=[TP10])] == [(AF7, "ok"), (TP10, "ok")]


def test_a_pair_cancels_the_hum_of_a_loose_reference():
    assert [(e.channel, e.quality) for e in close(muse(2) + hum(2 * EPOCH))] == [("AF7-TP9", "ok")] * 2


def test_two_electrodes_that_sweat_has_joined_are_no_pair():
    samples = muse(1)
    samples[1] = samples[0] + np.random.default_rng(1).normal(0, 2, EPOCH)
    assert close(samples)[0].channel == "AF8-TP10"


def test_a_pair_equals_the_difference_of_its_electrodes():
    samples = muse(2) + np.array([[800], [-300], [0], [0]], np.float32)
    alone = Epocher(RATE).push(Chunk(samples[1:2] - samples[:1], RATE, 0))
    np.testing.assert_allclose(close(samples, "AF7-TP9")[1].samples, alone[1].samples, atol=1e-2)
