import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from recording_files import read_whole

from streamsleep.dsp.contact import judge_contact, judge_electrodes, weigh
from streamsleep.dsp.contact_evidence import gather_evidence
from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stages import SCORED_STAGES
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.off_skin import off_skin_uv

RATE = 256
TIME_S = np.arange(30 * RATE) / RATE
EEG = simulated_eeg(30)


def coloured(rng, exponent):
    spectrum = np.fft.rfft(rng.normal(size=len(TIME_S)))
    noise = np.fft.irfft(spectrum / np.arange(1, len(spectrum) + 1) ** (exponent / 2))
    return noise / noise.std()


def ecg(rng):
    age_s = (TIME_S + rng.random()) % rng.uniform(0.7, 1.1)
    beats = np.exp(-(((age_s - 0.2) / 0.015) ** 2)) + 0.25 * np.exp(-(((age_s - 0.45) / 0.06) ** 2))
    return beats + rng.normal(0, 0.02, len(TIME_S))


NOISES = {
    "white": lambda rng: coloured(rng, 0),
    "pink": lambda rng: coloured(rng, 1),
    "brown": lambda rng: np.cumsum(rng.normal(size=len(TIME_S))),
    "hum": lambda rng: 5 * np.sin(2 * np.pi * 50 * TIME_S) + coloured(rng, 1),
    "sine": lambda rng: np.sin(2 * np.pi * (2 * TIME_S + rng.random())),
    "ecg": ecg,
    "clipped": lambda rng: np.clip(coloured(rng, 1), -1.2, 1.2),
}


def lost_share(epochs, rate_hz):
    return np.mean([judge_contact(epoch, rate_hz) != "ok" for epoch in epochs if np.ptp(epoch)])


@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_no_contact(kind):
    rng = np.random.default_rng(0)
    verdicts = [judge_contact(30 * NOISES[kind](rng), RATE) for _ in range(40)]
    assert verdicts.count("no_contact") >= 36


@pytest.mark.parametrize("rate_hz", [64, 100, 250.3, 512, 2000])
def test_simulated_sleep_passes_at_any_rate(rate_hz):
    assert {judge_contact(simulated_eeg(30, rate_hz, stage), rate_hz) for stage in SCORED_STAGES} == {"ok"}


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (-1, 800), (1e4, 0), (1, 50_000)])
def test_gain_sign_and_offset_change_no_measure(gain, offset):
    [evidence] = gather_evidence([EEG, EEG.astype(float) * gain + offset], RATE)
    np.testing.assert_allclose(evidence.measures[1], evidence.measures[0], atol=0.01)


def test_a_signal_weighs_the_same_alone_as_among_others_with_and_without_gaps():
    rng = np.random.default_rng(0)
    signals = np.array([*simulated_eeg(30 * 14).reshape(14, -1), *(30 * noise(rng) for noise in NOISES.values())])
    signals[2, 1000:2500], signals[3], signals[5, 300:], signals[17, :2000] = np.nan, 7, np.nan, np.inf
    for signal, among_others in zip(signals, weigh(signals, RATE), strict=True):
        [alone] = weigh([signal], RATE)
        assert (alone.odds, alone.fault) == (pytest.approx(among_others.odds, abs=1e-4), among_others.fault)


def test_a_signal_too_faint_to_scale_gives_no_evidence():
    faint = EEG * np.float32(1e-42)
    with np.errstate(all="ignore"):
        assert [each.places for each in gather_evidence([faint, EEG], RATE)] == [[1]]
        assert list(gather_evidence([faint], RATE)) == []


def test_eeg_passes_with_hum_drift_and_gaps():
    spoilt = EEG + 100 * np.sin(2 * np.pi * 60 * TIME_S) + 200 * TIME_S
    spoilt[1000:2500], spoilt[4000:4010], spoilt[5000:5200] = np.nan, np.inf, 0
    assert judge_contact(spoilt, RATE) == "ok"


def test_eeg_that_is_drowned_in_hum_or_hiss_is_noisy():
    assert judge_contact(EEG + 3000 * np.sin(2 * np.pi * 50 * TIME_S), RATE) == "noisy"
    rng, epochs = np.random.default_rng(0), simulated_eeg(20 * 30).reshape(20, -1)
    verdicts = [judge_contact(epoch + rng.normal(0, 3 * epoch.std(), len(epoch)), RATE) for epoch in epochs]
    assert verdicts.count("noisy") > 10


def test_an_unclear_signal_passes_only_if_it_was_trusted_or_moves_with_a_good_electrode():
    own, shared = simulated_eeg(30, seed=1), EEG + simulated_eeg(30, seed=2)

    def verdict(rows, odds, doubted):
        weighed = [w._replace(odds=o, fault="no_contact") for w, o in zip(weigh(rows, RATE), odds, strict=True)]
        return judge_electrodes(weighed, [doubted] * len(rows))[0]

    assert verdict([own], [0], doubted=False) == "ok"
    assert verdict([own, EEG], [0, 9], doubted=True) == "no_contact"
    assert verdict([shared, EEG], [0, 9], doubted=True) == "ok"
    assert verdict([own, EEG, EEG], [0, -9, -9], doubted=False) == "no_contact"


@given(arrays(np.float32, st.integers(0, 40), elements=st.floats(width=32)), st.integers(1, 40), st.booleans())
def test_any_numbers_at_all_get_a_verdict_and_no_warning(pattern, repeats, doubted):
    samples = np.resize(np.repeat(pattern, repeats), 640 if len(pattern) else 0)
    with np.errstate(all="raise", under="ignore"):
        assert judge_contact(samples, 64, doubted=doubted) in ("ok", "no_contact", "noisy")


def test_at_most_one_percent_of_a_laboratory_night_is_lost(real_night):
    assert lost_share(read_whole(real_night)[1][0].reshape(-1, 3840), 128) <= 0.01


def test_nine_tenths_of_an_open_input_are_rejected(shared_data):
    signals = [read_whole(path)[1][0] for path in sorted(shared_data.glob("open_input/*.edf"))[1::3]]
    epochs = [each[at : at + len(TIME_S)] for each in signals for at in range(0, len(each) - 7679, len(TIME_S))]
    assert lost_share(epochs, RATE) >= 0.9


def watched(rows, size, first=0):
    watch = ContactWatch(RATE, [str(row) for row in range(len(rows))])
    for start in range(0, len(rows[0]), size):
        watch.push(Chunk(np.array(rows)[:, start : start + size], RATE, first + start))
    return watch


@pytest.mark.parametrize("size", [12, 1000, len(TIME_S)])
def test_the_watch_names_each_electrodes_fault_however_the_samples_are_chunked(size):
    hiss = 30 * coloured(np.random.default_rng(0), 0)
    came_off, put_on = np.where(TIME_S < 19, EEG, hiss), np.where(TIME_S < 19, hiss, EEG)
    rows = [put_on, came_off, 0 * EEG, np.clip(99 * EEG, -500, 500), np.nan * EEG, 0 * EEG + off_skin_uv(5)]
    verdicts = watched(rows, size, first=77).verdicts()
    assert list(verdicts.values()) == ["ok", "no_contact", "flat", "railed", "missing", "no_contact"]


def test_the_watch_waits_for_four_seconds_and_does_not_judge_by_samples_from_before_a_gap():
    assert watched([EEG[: 3 * RATE]], 12).verdicts() == {}
    watch = watched([EEG], 12)
    watch.push(Chunk(EEG[None, :RATE], RATE, 100 * RATE))
    assert watch.verdicts() == {"0": "missing"}


def test_steady_sleep_on_a_cheap_sensor_passes():
    """A NeuroSky's median spectrum in naps, which up to 10 Hz is that of pink noise."""
    knots_hz, power = (0.1, 0.5, 1, 2, 5, 10, 13, 20, 40, 128), (3, 82, 510, 250, 98, 51, 27, 7.8, 1.9, 0.5)
    gains = np.exp(np.interp(np.log(np.arange(1, 3842) / 30), np.log(knots_hz), np.log(power)) / 2)
    naps = np.fft.irfft(np.fft.rfft(np.random.default_rng(0).normal(size=(20, 7680))) * gains)
    assert {judge_contact(nap, 256, doubted=True) for nap in naps} == {"ok"}
