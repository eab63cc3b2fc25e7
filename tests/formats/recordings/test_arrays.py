import numpy as np
import pytest
from recording_files import noise, read_whole

from streamsleep.errors import StreamsleepError

VALUES = noise(90_000)
COUNTER = np.arange(90_000) % 256
TABLE = np.array([COUNTER, VALUES, -VALUES])


@pytest.mark.parametrize(
    "array",
    [
        VALUES,
        VALUES.astype(">i2"),
        VALUES.reshape(1, -1, 1),
        VALUES.reshape(30, 3000),
        TABLE,
        TABLE.T,
        TABLE.T.astype("f4", order="C"),
        np.rec.fromarrays([COUNTER, VALUES], names="n,Fp1"),
    ],
    ids=["plain", "big-endian", "extra axes", "epochs", "channels first", "fortran", "samples first", "fields"],
)
@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_an_array_of_any_usual_shape_gives_its_samples(tmp_path, array, save):
    with (tmp_path / "night").open("wb") as file:
        save(file, array)
    source, samples = read_whole(tmp_path / "night", rate_hz=100)
    assert source.duration_s == 900
    np.testing.assert_array_equal(samples[0], VALUES)


def test_an_archive_may_name_its_channels_and_its_rate(tmp_path):
    times = np.arange(90_000) / 250
    np.savez(tmp_path / "a.npz", t=times, data=TABLE[1:], ch_names=["O1", "Fp1"], sfreq=250, notes=np.array({"a": 1}))
    source, samples = read_whole(tmp_path / "a.npz")
    assert (source.rate_hz, source.montage.electrodes) == (250, ("O1", "Fp1"))
    np.testing.assert_array_equal(samples[0], -VALUES)


@pytest.mark.parametrize(
    ("array", "cut", "rate_hz", "complaint"),
    [
        (VALUES, None, None, "--rate"),
        (VALUES, 999, 100, "cut short"),
        (VALUES, 30, 100, "header is unreadable"),
        (np.array([{"eeg": 1}, None]), None, 100, "Python objects"),
        (np.zeros((4, 5, 6)), None, 100, r"shape \(4, 5, 6\)"),
        (np.zeros(0), None, 100, "no samples"),
    ],
    ids=range(6),
)
def test_other_arrays_are_refused_for_their_true_reason(tmp_path, array, cut, rate_hz, complaint):
    np.save(path := tmp_path / "night.npy", array)
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(StreamsleepError, match=complaint):
        read_whole(path, rate_hz=rate_hz)
