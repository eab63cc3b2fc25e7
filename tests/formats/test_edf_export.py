import edfio
import numpy as np
import pytest

from streamsleep.formats.exports.edf import encode_night
from streamsleep.formats.exports.signals import Signals
from streamsleep.stream.chunk import Chunk

RATE = 100


def exported(read, names, units, *, bdf=False):
    signals = Signals(read, RATE, 1, names, ["eeg"] + ["misc"] * (len(names) - 1), units)
    return (edfio.read_bdf if bdf else edfio.read_edf)(b"".join(encode_night(signals, start=None, epochs=[], bdf=bdf)))


@pytest.mark.parametrize("bdf", [False, True])
def test_each_sensor_keeps_its_unit_its_resolution_and_a_name_of_its_own(bdf):
    wave, codes = np.sin(np.arange(30 * RATE)), np.arange(30 * RATE) % 255
    samples = np.array([50 * wave, 0.003 * wave, 36.6 + 0.1 * wave, codes, 0 * wave])
    names = ["Électrode", "Accelerometer left X", "Accelerometer left Y", "EDF Annotations", "BDF Annotations"]
    file = exported(lambda: [Chunk(samples, RATE, 0)], names, ["uV", "m/s²", "°C", "", "uV"], bdf=bdf)
    assert file.labels == ("Electrode", "Accelerometer le", "Accelerometer-2", "EDF Annotatio-2", "BDF Annotatio-2")
    assert [signal.physical_dimension for signal in file.signals] == ["uV", "m/s2", "degC", "", "uV"]
    for signal, row in zip(file.signals, samples, strict=True):
        np.testing.assert_allclose(signal.data, row, atol=np.ptp(row) / 10_000)


def test_a_gap_of_hours_holds_the_last_value_and_is_one_annotation():
    later = 4 * 3600 * RATE
    chunks = [Chunk(np.array([[5.0, 7.0]]), RATE, 50), Chunk(np.full((1, RATE), -3.0), RATE, later)]
    file = exported(lambda: chunks, ["C3"], ["uV"])
    np.testing.assert_allclose(file.signals[0].data, [5] * 51 + [7] * (later - 51) + [-3] * RATE, atol=0.001)
    assert [(note.onset, note.duration) for note in file.annotations] == [(0, 0.5), (0.52, 4 * 3600 - 0.52)]


def test_a_night_that_grows_while_it_is_written_still_matches_its_header():
    lengths = iter([40 * RATE, 9000 * RATE])
    file = exported(lambda: [Chunk(np.ones((1, next(lengths))), RATE, 0)], ["C3"], ["uV"])
    assert (file.num_data_records, len(file.signals[0].data)) == (40, 40 * RATE)
