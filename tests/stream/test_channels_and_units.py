import numpy as np
import pytest

from streamsleep import StreamsleepError
from streamsleep.stream.channels import derive, pick_channels
from streamsleep.stream.units import parse_unit

PSG = ["EOG horizontal", "EEG Pz-Oz", "EEG Fpz-Cz", "EMG submental"]
MUSE = ["TP9", "AF7", "AF8", "TP10", "Right AUX"]


@pytest.mark.parametrize("name", ["EEG Fpz-Cz", "fpz-cz", "FPZ - CZ", "Fpz", "2"])
def test_a_channel_is_found_by_any_reasonable_name(name):
    assert pick_channels(PSG, [name])[0].index == 2


@pytest.mark.parametrize(
    ("labels", "best"),
    [(PSG, "EEG Fpz-Cz"), (MUSE, "AF7"), (["ECG", "C3A2", "O1A2"], "C3A2"), (["Timestamp", "ch1", "ch2"], "ch1")],
)
def test_without_a_name_the_best_frontal_eeg_is_taken(labels, best):
    assert pick_channels(labels, [])[0].name == best


def test_a_pair_derives_a_bipolar_channel_without_overflow():
    rows = np.array([[-30_000], [30_000], [0], [0], [0]], np.int16)
    assert derive(rows, pick_channels(MUSE, ["af7-tp9"])).tolist() == [[60_000]]


@pytest.mark.parametrize(
    ("labels", "wanted", "message"),
    [(MUSE, ["Cz"], 'Present: "TP9", "AF7"'), (PSG, ["EEG"], "could be"), (["ECG", "SpO2"], [], "looks like EEG")],
)
def test_what_cannot_be_picked_lists_the_choices(labels, wanted, message):
    with pytest.raises(StreamsleepError, match=message):
        pick_channels(labels, wanted)


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        ("uV", ["uV", "µV", "μV", "UV ", "Microvolts", "micro-volt", "[uV]", "-6"]),
        ("mV", ["mV", "millivolts", "-3"]),
        ("V", ["V", "volts", "0"]),
        (None, ["", "counts", "%", "6"]),
    ],
)
def test_units_are_read_in_any_spelling(unit, spellings):
    assert {parse_unit(spelling) for spelling in spellings} == {unit}
