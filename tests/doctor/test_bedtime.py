import numpy as np
import pytest
from recording_files import read_whole

from streamsleep.doctor.bedtime import Excerpt, examine

TIMES_S = np.arange(2560) / 256
EEG = 20 * np.sqrt(2) * np.sin(2 * np.pi * 10.1 * TIMES_S) + np.random.default_rng(0).normal(0, 0.5, 2560)


def findings(samples, unit="uV", arrival_hz=256, rate_hz=256):
    return {finding.check: finding for finding in examine(Excerpt("AF7", samples, rate_hz, unit, arrival_hz))}


def test_a_good_signal_on_a_large_offset_passes_with_its_true_amplitude():
    found = findings(EEG + 50_000)
    assert {check: finding.verdict for check, finding in found.items()} == dict.fromkeys(
        ("rate", "unit", "amplitude", "hum", "contact"), "ok"
    )
    assert found["amplitude"].detail.startswith("20 µV")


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
        ((EEG * 10,), "amplitude", "warning", "too loud"),
        ((EEG + 283 * np.sin(2 * np.pi * 50 * TIMES_S),), "hum", "warning", "200 µV RMS at 50 Hz"),
        ((EEG + 283 * np.sin(2 * np.pi * 60 * TIMES_S),), "contact", "warning", "loose electrode"),
        ((np.full(2560, 187_500.0),), "contact", "problem", "flat or railed"),
        ((np.clip(EEG * 50, -1000, 1000),), "contact", "problem", "amplifier's limits"),
        ((EEG * np.nan,), "contact", "problem", "no numbers"),
        ((EEG[:100],), "stream", "problem", "too few samples"),
    ],
)
def test_each_fault_is_named_with_what_to_do(signal, check, verdict, words):
    finding = findings(*signal)[check]
    assert finding.verdict == verdict
    assert finding.advice
    assert words in finding.detail + finding.advice
