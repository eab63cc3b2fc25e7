import csv

import numpy as np
import pytest
from recording_files import edf_bytes, noise, read_whole

from streamsleep.errors import StreamsleepError
from streamsleep.sources.recording import RecordingSource
from streamsleep.sources.simulator import simulated_eeg


def wave(rate_hz):
    return 1000 * np.sin(2 * np.pi * 2 * np.arange(10 * rate_hz) / rate_hz)


@pytest.fixture
def mixed(tmp_path):
    signals = [
        {"label": "Fp1 Imp", "per_record": 100, "samples": noise(1000, 1), "unit": "Ohm"},
        {"label": "C3", "per_record": 100, "samples": noise(1000)},
        {"label": "M2", "per_record": 100, "samples": noise(1000, 2), "unit": "mV"},
        {"label": "EOG", "per_record": 50, "samples": wave(50)},
        {"label": "EMG", "per_record": 256, "samples": wave(256)},
    ]
    (tmp_path / "mixed.edf").write_bytes(edf_bytes(signals))
    return tmp_path / "mixed.edf"


def test_an_impedance_is_not_taken_for_the_electrode_that_it_names(mixed):
    assert RecordingSource(mixed).montage.electrodes == ("C3", "M2")


def test_a_pair_is_derived_in_the_unit_of_its_first_channel(mixed):
    np.testing.assert_array_equal(read_whole(mixed, channels=["c3-m2"])[1][0], noise(1000) - 1000 * noise(1000, 2))


def test_slower_and_faster_channels_come_at_the_rate_of_the_first(mixed):
    source, samples = read_whole(mixed, channels=["C3", "EOG", "EMG"])
    assert source.rate_hz == 100
    np.testing.assert_allclose(samples[1:, 1:-1], [wave(100)[1:-1]] * 2, atol=10)


def test_a_unit_that_is_given_overrides_the_files_with_a_warning(mixed, caplog):
    assert next(RecordingSource(mixed, unit="millivolts").chunks()).unit == "mV"
    assert "says uV" in caplog.text


def test_a_missing_channel_or_file_is_named(mixed):
    with pytest.raises(StreamsleepError, match=r'mixed\.edf: no channel is named "Oz".*"C3"'):
        RecordingSource(mixed, channels=["Oz"])
    with pytest.raises(StreamsleepError, match="does not exist"):
        RecordingSource(mixed.with_name("other.edf"))


def test_score_gives_a_ten_minute_hole_twenty_unscored_epochs(cli, tmp_path):
    signal = {"label": "Fp1", "per_record": 100, "samples": simulated_eeg(120, 100)}
    (tmp_path / "night.rec").write_bytes(edf_bytes([signal], onsets_s=[*range(60), *range(660, 720)]))
    rows = list(csv.DictReader(cli("score", tmp_path / "night.rec").stdout.splitlines()))
    assert [row["quality"] for row in rows] == ["ok"] * 2 + ["missing"] * 20 + ["ok"] * 2
    assert rows[22]["onset_s"] == "660"


def test_the_electrodes_come_unsubtracted_in_one_unit(mixed):
    (chunk,) = RecordingSource(mixed).electrode_chunks()
    np.testing.assert_array_equal(chunk.samples, [noise(1000), 1000 * noise(1000, 2)])
