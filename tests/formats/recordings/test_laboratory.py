import struct
import sys
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
import wfdb
from recording_files import noise, read_whole

from streamsleep.errors import StreamsleepError
from streamsleep.sources.recording import RecordingSource

START = datetime(2024, 3, 14, 23, 40)
ROWS = np.array([noise(140_800, 1), noise(140_800)])  # Longer than a block.
NAMES = ["EOG", "Fp1"]


def through_mne(path):
    raw = mne.io.RawArray(ROWS * 1e-6, mne.create_info(NAMES, 128, "eeg"), verbose="error")
    raw.set_meas_date(START.replace(tzinfo=UTC))
    raw.save(path, verbose="error") if ".fif" in path.name else raw.export(path, verbose="error")


def through_wfdb(path):
    signals = {"d_signal": ROWS.T.astype(int), "fmt": ["16"] * 2, "adc_gain": [1.0] * 2, "baseline": [0] * 2}
    wfdb.wrsamp(path.stem, 128, ["uV"] * 2, NAMES, base_datetime=START, write_dir=str(path.parent), **signals)


def as_gdf(path):
    """Version 1.25, whose header is EDF's with binary numbers."""
    header = b"GDF 1.25" + b"X X".ljust(160) + f"{START:%Y%m%d%H%M%S}00".encode()
    header += struct.pack("<q44xqIII", 768, ROWS.shape[1] // 128, 1, 1, 2)
    header += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 160 + b"uV".ljust(8) * 2
    header += struct.pack("<4d4q", *[-32768, -32768, 32767, 32767] * 2) + b" " * 160
    header += struct.pack("<4I64x", 128, 128, 3, 3)
    path.write_bytes(header + ROWS.reshape(2, -1, 128).swapaxes(0, 1).astype("<i2").tobytes() + b"\1" + bytes(7))


WRITERS = dict.fromkeys(("a.vhdr", "a.set", "a_raw.fif", "a.fif.gz"), through_mne) | {
    "a.hea": through_wfdb,
    "a.gdf": as_gdf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_laboratorys_file_gives_its_microvolts_and_its_start(tmp_path, name, capsys):
    WRITERS[name](tmp_path / name)
    capsys.readouterr()
    source, samples = read_whole(tmp_path / name)
    assert (source.channel_names, source.rate_hz, source.unit) == (["Fp1"], 128, "uV")
    assert source.start == (None if name == "a.set" else START)
    np.testing.assert_allclose(samples[0], ROWS[1], atol=1e-3)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(("name", "part"), [("a.vhdr", "a.eeg"), ("a.hea", "a.dat")])
def test_naming_the_samples_opens_their_header_and_a_missing_part_is_named(tmp_path, name, part):
    WRITERS[name](tmp_path / name)
    assert RecordingSource(tmp_path / part).duration_s == 1100
    (tmp_path / part).rename(tmp_path / f"b{part}")
    with pytest.raises(StreamsleepError, match="beside it"):
        read_whole(tmp_path / name)
    with pytest.raises(StreamsleepError, match="without its header"):
        read_whole(tmp_path / f"b{part}")


def test_a_pause_of_the_brainvision_recorder_stays_a_hole(tmp_path):
    through_mne(tmp_path / "a.vhdr")
    with (tmp_path / "a.vmrk").open("a") as markers:
        markers.write("\nMk2=New Segment,,7681,1,0,20240314234300000000\n")
    source, samples = read_whole(tmp_path / "a.vhdr")
    assert (source.start, source.duration_s) == (START, 1220)
    np.testing.assert_allclose(samples[0, 180 * 128 :], ROWS[1, 60 * 128 :], atol=1e-3)


def test_a_wfdb_header_need_not_give_the_length(tmp_path):
    (tmp_path / "a.hea").write_text("a 1 128\na.dat 16 1/uV 16 0 0 0 0 Fp1\n")
    ROWS[1].astype("<i2").tofile(tmp_path / "a.dat")
    np.testing.assert_array_equal(read_whole(tmp_path / "a.hea")[1][0], ROWS[1])


@pytest.mark.parametrize(("name", "library"), [("a.gdf", "mne"), ("a.hea", "wfdb")])
def test_without_the_extra_the_error_gives_the_install_command(tmp_path, monkeypatch, name, library):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(StreamsleepError, match=r"pip install 'streamsleep\[formats\]'"):
        RecordingSource(tmp_path / name)


def test_the_recordings_of_other_programs_hold_the_same_signal(shared_data):
    folder = shared_data / "troubles" / "recordings"
    expected = read_whole(folder / "expected.edf")[1]
    for path in sorted(folder.iterdir()):
        source, samples = read_whole(path, rate_hz=128 if "rate128" in path.name else None)
        assert source.rate_hz == 128
        np.testing.assert_allclose(samples, expected, atol=0.02, err_msg=path.name)
