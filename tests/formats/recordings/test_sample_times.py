import numpy as np
import pytest

from streamsleep.formats.recordings.sample_times import read_timeline

TRUE_S = np.arange(256 * 300) / 256


def timeline(times_s, stated_hz=None, **options):
    return read_timeline(np.array_split(times_s, 7), stated_hz, **options)


def in_bursts(times_s):
    """Twelve samples at a time, each burst up to 80 ms late."""
    bursts = len(times_s) // 12
    arrivals_s = times_s[11 : bursts * 12 : 12] + np.random.default_rng(1).uniform(0, 0.08, bursts)
    return np.repeat(np.maximum.accumulate(arrivals_s), 12).round(3)


@pytest.mark.parametrize(
    "times_s",
    [
        TRUE_S.round(3) + 1.7e9,
        TRUE_S.round(2),
        np.floor(TRUE_S),
        in_bursts(TRUE_S),
        np.where((TRUE_S > 100) & (TRUE_S < 103), 103, TRUE_S),
        np.where(TRUE_S == 100, 9e8, TRUE_S),
        np.where(TRUE_S == 100, 0, TRUE_S),
        np.where(TRUE_S > 100, TRUE_S - 3600, TRUE_S),
        TRUE_S * 1.0002,
    ],
    ids=["ms", "10 ms", "whole seconds", "bursts", "stall", "spike", "dip", "clock set back", "slow crystal"],
)
def test_rounding_jitter_and_clock_faults_are_no_holes(times_s):
    found = timeline(times_s)
    assert (found.rate_hz, list(found.holes)) == (256, [])


def test_even_stamps_show_every_lost_sample():
    found = timeline(np.delete(TRUE_S, [1000, *range(30_000, 30_012), *range(40_000, 60_000)]).round(3))
    assert (found.rate_hz, found.holes) == (256, [(1000, 1), (29_999, 12), (39_987, 20_000)])


def test_a_hole_among_jittered_stamps_has_its_true_length():
    found = timeline(in_bursts(np.delete(TRUE_S, range(24_000, 48_000))))
    ((row, missing),) = found.holes
    assert (found.rate_hz, row) == (256, 24_000)
    assert missing == pytest.approx(24_000, abs=12)


def test_a_wrong_stated_rate_gives_way_so_that_epochs_keep_time():
    assert timeline(TRUE_S, stated_hz=250).rate_hz == 256


def test_the_start_of_summer_time_is_no_hole_in_local_times():
    times_s = np.where(TRUE_S > 100, TRUE_S + 3600, TRUE_S)
    assert (timeline(times_s, local_time=True).duration_s, timeline(times_s).duration_s) == (300, 3900)


def test_stamps_that_stand_still_give_no_rate():
    assert np.isnan(timeline(np.zeros(1000)).rate_hz)


@pytest.mark.parametrize("form", [lambda times_s: times_s.round(3), in_bursts], ids=["even", "bursts"])
@pytest.mark.parametrize("leap_s", [-1.5, 40, 16_777, -16_777, 9e8])
@pytest.mark.parametrize(("first", "count"), [(0, 12), (30_000, 12), (24_000, 12), (66_000, 6000), (76_020, 12)])
def test_stamps_that_leap_and_come_back_move_no_sample(form, leap_s, first, count):
    times_s = form(np.delete(TRUE_S, range(24_000, 24_768))) + 1.7e9
    times_s[first : first + count] += leap_s
    found = timeline(times_s)
    assert found.rate_hz == 256
    assert found.duration_s == pytest.approx(300, abs=0.15)
    assert sum(missing for row, missing in found.holes if abs(row - 24_000) < 30) == pytest.approx(768, abs=30)
    assert found.start_error_s == pytest.approx(0 if first else leap_s, abs=0.15)


@pytest.mark.parametrize("pace", [0.995, 1.005])
def test_a_long_night_keeps_to_its_stamps_through_drift_holes_and_wild_packets(pace):
    true_s = np.delete(np.arange(256 * 3600) / 256 * pace, np.r_[300_000:300_012, 500_000:560_000])
    times_s = true_s.round(3)
    for first in range(100, len(times_s), 50_000):
        times_s[first : first + 12] += 5000 * (-1) ** (first // 50_000)
    blocks = list(timeline(times_s).place(np.array_split(true_s[np.newaxis], 11, axis=1)))
    assert max(abs(block.onset_s - block.signals[0][0]) for block in blocks) < 0.15


@pytest.mark.parametrize("true_hz", [256, 255.6])
def test_holes_and_the_rate_of_a_long_file_survive_passing_over_its_steady_stretches(true_hz):
    times_s = (1.7e9 + np.arange(1_500_000) / true_hz).round(3)
    times_s[900_000:900_012] += 7200
    times_s = np.delete(times_s, [*range(600_000, 600_012), *range(1_200_012, 1_230_012)])
    found = read_timeline((times_s[at : at + 40_000] for at in range(0, len(times_s), 40_000)), None)
    assert (found.row_count, found.holes) == (len(times_s), [(600_000, 12), (1_200_000, 30_000)])
    assert found.rate_hz == pytest.approx(true_hz, abs=0.001)
