import numpy as np
import pytest
from live_runs import EPOCH, RATE, eeg

from streamsleep import StreamsleepError
from streamsleep.dsp.epocher import Epocher
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stream.chunk import Chunk


def close(*pieces, rate=RATE, unit="uV"):
    epocher = Epocher(rate)
    epochs = [epoch for index, samples in pieces for epoch in epocher.push(Chunk(samples[None], rate, index, unit))]
    return epochs + epocher.finish()


@pytest.mark.parametrize("rate", [64, 100, 127.37, 256.05, 1999.9])
@pytest.mark.parametrize("count", [1, 7])
def test_whole_epochs_give_as_many_epochs_at_any_rate(rate, count):
    samples = simulated_eeg(count * 30 + 1, rate)[: int(count * 30 * rate)]
    epochs = close((0, samples), rate=rate)
    assert [(e.index, e.samples.shape, e.quality) for e in epochs] == [(n, (1, 3000), "ok") for n in range(count)]


def test_a_dropout_keeps_later_epochs_on_the_grid():
    samples, back = eeg(6), int(3.3 * EPOCH)
    whole, broken = close((0, samples)), close((0, samples[: int(1.2 * EPOCH)]), (back, samples[back:]))
    assert [epoch.quality for epoch in broken] == ["ok", "missing", "missing", "ok", "ok", "ok"]
    np.testing.assert_allclose(broken[4].samples, whole[4].samples, atol=1e-3)


def test_a_short_gap_is_bridged_and_counted():
    samples = eeg(1) + 50_000
    whole, broken = close((0, samples))[0], close((0, samples[:3000]), (3012, samples[3012:]))[0]
    assert (broken.quality, broken.gap_s) == ("ok", 12 / RATE)
    assert abs(broken.samples - whole.samples).mean() < 0.1


def test_a_late_chunk_fills_its_place_in_the_open_epoch():
    samples = eeg(1)
    late = close((0, samples[:1000]), (2000, samples[2000:3000]), (1000, samples[1000:2000]), (3000, samples[3000:]))
    np.testing.assert_array_equal(late[0].samples, close((0, samples))[0].samples)


SPOILERS = {
    "not_finite": [np.nan, np.inf, -np.inf, 3e38],
    "flat": [0.0, 187_500.0, 100 * np.sin(2 * np.pi * 50 * np.arange(EPOCH) / RATE)],
    "railed": [187_500 * np.sign(np.sin(np.arange(EPOCH) / 40) + 1e-9), np.clip(100 * eeg(1), -400, 400)],
}


@pytest.mark.parametrize(("reason", "filling"), [(reason, one) for reason, many in SPOILERS.items() for one in many])
def test_a_bad_epoch_has_a_reason_and_spoils_no_other(reason, filling):
    samples = eeg(4).copy()
    samples[EPOCH : 2 * EPOCH] = filling
    whole, spoiled = close((0, eeg(4))), close((0, samples))
    assert [epoch.quality for epoch in spoiled] == ["ok", reason, "ok", "ok"]
    assert spoiled[2].samples.std() == pytest.approx(whole[2].samples.std(), rel=0.15)
    np.testing.assert_allclose(spoiled[3].samples, whole[3].samples, atol=1e-3)


@pytest.mark.parametrize("filling", [np.nan, np.inf, 187_500.0])
@pytest.mark.parametrize("overhang", [-500, 0, 5, 500])
def test_a_few_bad_seconds_around_a_boundary_leave_both_epochs_scorable(filling, overhang):
    samples = eeg(2).copy()
    samples[EPOCH - 1000 : EPOCH + overhang] = filling
    for whole, spoiled in zip(close((0, eeg(2))), close((0, samples)), strict=True):
        assert spoiled.quality == "ok"
        assert spoiled.samples.std() == pytest.approx(whole.samples.std(), rel=0.2)


@pytest.mark.parametrize(("scale", "unit"), [(1e-6, "V"), (1e-3, "mV"), (1, "uV")])
def test_a_missing_unit_is_inferred_with_a_notice(scale, unit, caplog):
    guessed = close((0, (eeg(1) + 800.0) * scale), unit=None)[0]
    np.testing.assert_allclose(guessed.samples, close((0, eeg(1)))[0].samples, atol=0.01)
    assert f"in {unit}." in caplog.text


def test_a_unit_guessed_while_the_band_was_being_put_on_is_corrected():
    volts = eeg(8) * 1e-6
    volts[:EPOCH] *= 1000
    assert close((0, volts), unit=None)[-1].quality == "ok"


@pytest.mark.parametrize("rate", [0, -1, 20, 63.9, 2001, np.nan, np.inf])
def test_a_rate_out_of_range_is_refused(rate):
    with pytest.raises(StreamsleepError, match="outside 64 to 2000 Hz"):
        Epocher(rate)


def test_a_jump_of_years_is_refused_at_once():
    with pytest.raises(StreamsleepError, match="jump ahead"):
        close((10**12, eeg(1)))
