"""Signals that are not what they claim to be."""

import logging

import edfio
import numpy as np
import pytest
from scipy import signal
from signal_faults import FAULTS, with_wave

import streamsleep
from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.symptoms import stated_filters
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stages import Stage
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import choose_montage

RATE, EPOCH = 128, 3840


@pytest.fixture(scope="module")
def sleep():
    return simulated_eeg(24 * 30, RATE).astype(float)


def epochs_of(samples, rate_hz=RATE, **options):
    return Epocher(rate_hz, **options).push(Chunk(np.atleast_2d(samples), rate_hz, 0))


def kinds(epochs):
    return [warning.kind for epoch in epochs for warning in epoch.warnings]


@pytest.mark.parametrize("loop_s", [4, 17.3, 30, 60, 100.5])
def test_a_frozen_buffer_is_refused_from_its_first_epoch_until_it_thaws(sleep, loop_s):
    samples = FAULTS[f"a frozen buffer of {loop_s:g} s"](sleep, RATE)
    samples[20 * EPOCH :] = sleep[20 * EPOCH :]
    epochs = epochs_of(samples)
    assert [epoch.quality for epoch in epochs] == ["ok"] * 6 + ["repeated"] * 14 + ["ok"] * 4
    assert kinds(epochs) == ["repeated"]


@pytest.mark.parametrize("size", [4, 12, 50, 128, 300, 1280])
def test_packets_that_come_twice_are_refused(sleep, size):
    epochs = epochs_of(FAULTS[f"packets of {size} sent twice"](sleep[: 5 * EPOCH], RATE))
    assert {epoch.quality for epoch in epochs} == {"repeated"}


def test_another_electrode_takes_over_from_a_frozen_one(sleep):
    samples = [FAULTS["a frozen buffer of 30 s"](sleep, RATE), simulated_eeg(24 * 30, RATE, seed=1)]
    epochs = epochs_of(samples, montage=choose_montage(["Fp1", "Fp2"], ()))
    assert [(epoch.channel, epoch.quality) for epoch in epochs] == [("Fp1", "ok")] * 6 + [("Fp2", "ok")] * 18


@pytest.mark.parametrize(("kept", "quality"), [(True, "repeated"), (False, "ok")])
def test_a_checkpoint_remembers_the_last_minutes_and_an_older_one_restores_without_them(sleep, kept, quality):
    before, after = Epocher(RATE), Epocher(RATE)
    before.push(Chunk(sleep[None, : 2 * EPOCH], RATE, 0))
    snapshot = {name: array for name, array in before.snapshot().items() if kept or name != "repeats"}
    assert after.can_restore(snapshot)
    after.restore(2, snapshot)
    assert after.push(Chunk(sleep[None, :EPOCH], RATE, 2 * EPOCH))[0].quality == quality


@pytest.mark.parametrize(
    ("rate_hz", "step_uv", "hum_uv"), [(512, 8, 0), (64, 20, 0), (250, 8, 200), (200, 16, 100), (2000, 2, 0)]
)
def test_coarse_steps_and_hum_are_no_repeats(sleep, rate_hz, step_uv, hum_uv):
    samples = with_wave(signal.resample_poly(sleep, rate_hz, RATE), rate_hz, 50, hum_uv)
    assert not kinds(epochs_of(np.round(samples / step_uv) * step_uv, rate_hz))


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ("a high-pass of order 4 at 4 Hz", "high_pass"),
        ("a low-pass of order 4 at 8 Hz", "low_pass"),
        ("a heartbeat of 150 µV", "heartbeat"),
        ("1000 times the size", "unit"),
        ("45 times the size", "unit"),
        ("a line of 20 µV at 40 Hz", "interference"),
    ],
)
def test_a_lasting_fault_is_named_once(sleep, fault, kind):
    assert kinds(epochs_of(FAULTS[fault](sleep, RATE))) == [kind]


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ("2 times the stated rate", "rate"),
        ("0.5 times the stated rate", "rate"),
        ("a high-pass of order 4 at 2 Hz", "high_pass"),
        ("an overflow at 50 µV", "overflow"),
    ],
)
def test_faults_in_a_real_hour_are_named(real_night, fault, kind):
    hour = edfio.read_edf(real_night).signals[0].data[120 * EPOCH : 240 * EPOCH]
    assert kinds(epochs_of(FAULTS[fault](hour, RATE))) == [kind]


def test_a_fault_that_begins_in_the_night_is_found():
    samples = simulated_eeg(50 * 30, RATE, Stage.N3).astype(float)
    samples[25 * EPOCH :] = FAULTS["a low-pass of order 4 at 8 Hz"](samples, RATE)[25 * EPOCH :]
    assert kinds(epochs_of(samples)) == ["low_pass"]


def test_real_recordings_bring_no_warning(shared_data):
    paths = [*shared_data.glob("ucddb/nights/*.edf"), *shared_data.glob("forehead/*.edf")]
    for path in [*paths, *shared_data.glob("ucddb/*/ucddb01[35].edf"), *shared_data.glob("awake_muse/muse1[02]*.edf")]:
        assert not streamsleep.score(path).warnings, path


def test_a_file_with_microvolts_under_millivolts_names_the_option(sleep, tmp_path, caplog):
    eeg = edfio.EdfSignal(sleep[: 3 * EPOCH], RATE, physical_dimension="mV", prefiltering="HP:2Hz LP:70Hz")
    edfio.Edf([eeg]).write(path := tmp_path / "night.edf")
    with caplog.at_level(logging.WARNING):
        night = streamsleep.score(path)
    assert [warning.kind for warning in night.warnings] == ["high_pass", "unit"]
    assert "--unit" in caplog.text and "high-pass filter at 2 Hz" in caplog.text
    assert not night.unit_known


def test_a_scorer_warns_its_caller(sleep):
    with pytest.warns(UserWarning, match="again and again"):
        streamsleep.Scorer(RATE).push(np.tile(sleep[:EPOCH], 2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("HP:0.5Hz LP:100Hz [enhanced cassette BW]", []),
        ("HP: DC; LP: 417 Hz", []),
        ("HP:0Hz LP:0Hz N:50Hz", []),
        ("HP:70Hz LP:0.3Hz", []),
        ("HP:10s LP:1kHz", []),
        ("", []),
        ("hp 2,5 hz", ["high_pass"]),
        ("HP:0.03s LP:70Hz", ["high_pass"]),
        ("HPF=.3Hz LPF=15Hz", ["low_pass"]),
        ("LP:13Hz HP:8Hz", ["high_pass", "low_pass"]),
    ],
)
def test_the_filters_in_a_header_are_read(text, expected):
    assert list(stated_filters(text)) == expected
