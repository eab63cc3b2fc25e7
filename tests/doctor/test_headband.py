import numpy as np
import pytest
from recording_files import read_whole

from streamsleep.doctor.headband import Excerpt, examine
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stream.montage import Montage, choose_montage
from streamsleep.stream.off_skin import off_skin_uv

TIMES_S = np.arange(2560) / 256
EEG = simulated_eeg(10).astype(float)
HISS = np.random.default_rng(0).normal(0, 30, (4, 2560))
MUSE = ("TP9", "AF7", "AF8", "TP10")


def findings(samples, unit="uV", arrival_hz=256, rate_hz=256):
    excerpt = Excerpt(Montage.plain(["AF7"]), samples[None], rate_hz, unit, arrival_hz)
    return {finding.check: finding for finding in examine(excerpt)}


def of_a_muse(loose, channels=()):
    samples = np.array([HISS[row] if name in loose else simulated_eeg(10, seed=row) for row, name in enumerate(MUSE)])
    found = examine(Excerpt(choose_montage(MUSE, channels), samples, 256, "uV", 256))
    return {finding.electrode or finding.check: finding for finding in found}


def test_a_good_signal_on_a_large_offset_passes_with_its_true_amplitude():
    found = findings(EEG + 50_000)
    assert {check: finding.verdict for check, finding in found.items()} == dict.fromkeys(
        ("rate", "unit", "amplitude", "hum", "contact"), "ok"
    )
    sine = 20 * np.sqrt(2) * np.sin(2 * np.pi * 10.1 * TIMES_S)
    assert findings(sine + 50_000)["amplitude"].detail.startswith("20 µV")


def test_one_loose_electrode_is_a_warning_and_another_channel_is_named():
    found = of_a_muse(loose=["TP9"])
    assert [found[name].quality for name in MUSE] == ["no_contact", "ok", "ok", "ok"]
    assert found["TP9"].verdict == "warning"
    assert found["channel"].detail == "AF8-TP10 would be scored until AF7-TP9 has contact"


@pytest.mark.parametrize(("loose", "channels"), [(MUSE, ()), (["AF7"], ["AF7"])])
def test_it_is_a_problem_when_nothing_could_be_scored(loose, channels):
    found = of_a_muse(loose, channels)
    assert (found["AF7"].verdict, found["channel"].verdict) == ("problem", "problem")


def test_real_eeg_is_rarely_complained_of(real_night):
    pieces = read_whole(real_night)[1][0].reshape(-1, 1280)[::10]
    verdicts = [{f.verdict for f in findings(piece, "uV", 128, 128).values()} for piece in pieces if np.ptp(piece)]
    assert np.mean([verdict == {"ok"} for verdict in verdicts]) > 0.9


@pytest.mark.parametrize(
    ("signal", "check", "verdict", "words"),
    [
        ((EEG, "uV", 230), "rate", "warning", "230 samples a second"),
        ((EEG, "uV", 128), "rate", "problem", "128 samples a second"),
        ((EEG * 1e-6, None), "unit", "warning", "--unit V"),
        ((EEG, "V"), "unit", "problem", "--unit uV"),
        ((EEG / 40,), "amplitude", "problem", "too faint"),
        ((EEG * 22,), "amplitude", "warning", "too loud"),
        ((EEG + 283 * np.sin(2 * np.pi * 50 * TIMES_S),), "hum", "warning", "200 µV RMS at 50 Hz"),
        ((EEG + 3000 * np.sin(2 * np.pi * 60 * TIMES_S),), "contact", "problem", "noisy"),
        ((HISS[0],), "contact", "problem", "not EEG"),
        ((np.full(2560, off_skin_uv(0)),), "contact", "problem", "no contact"),
        ((np.where(TIMES_S % 1 < 0.08, np.nan, EEG),), "contact", "warning", "8% of the samples"),
        ((np.full(2560, 187_500.0),), "contact", "problem", "flat"),
        ((np.clip(EEG * 200, -1000, 1000),), "contact", "problem", "amplifier's limits"),
        ((EEG * np.nan,), "contact", "problem", "no numbers"),
        ((EEG[:100],), "stream", "problem", "too few samples"),
    ],
)
def test_each_fault_is_named_with_what_to_do(signal, check, verdict, words):
    finding = findings(*signal)[check]
    assert finding.verdict == verdict
    assert finding.advice
    assert words in finding.detail + finding.advice
