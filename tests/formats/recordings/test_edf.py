import tracemalloc
from datetime import datetime

import edfio
import mne
import numpy as np
import pytest
from recording_files import edf_bytes, edf_header, noise, read_whole

from streamsleep.errors import StreamsleepError
from streamsleep.formats.recordings import open_recording
from streamsleep.sources.recording import RecordingSource

EEG = {"label": "EEG Fpz-Cz", "per_record": 100, "samples": noise(6000)}


@pytest.fixture
def save(tmp_path):
    def write(data, name="night.edf"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "name",
    ["clinical_90_channels.edf", "short_psg.edf", "short_psg.bdf", "subsecond_start.edf", "utf8_annotations.edf"],
)
def test_files_of_other_programs_have_the_values_that_mne_reads(shared_data, name):
    path = shared_data / "formats" / name
    raw = mne.io.read_raw(path, encoding="latin1", verbose="error")
    volts = dict(zip(raw.ch_names, raw.get_data(), strict=True))
    # MNE resamples slower signals, so only the fastest can be compared.
    fastest = [signal for signal in open_recording(path).signals if signal.rate_hz == raw.info["sfreq"]]
    assert fastest
    for signal in fastest:
        source, samples = read_whole(path, channels=[signal.label])
        scale = {"uV": 1e-6, "mV": 1e-3}.get(source.unit, 1)
        np.testing.assert_allclose(samples[0] * scale, volts[signal.label], rtol=1e-9, atol=1e-12)


def test_bdf_keeps_all_24_bits(tmp_path):
    values = np.linspace(-8e4, 8e4, 2560)
    edfio.Bdf([edfio.BdfSignal(values, 256, label="Fp1", physical_dimension="uV")]).write(tmp_path / "night.bdf")
    np.testing.assert_allclose(read_whole(tmp_path / "night.bdf")[1][0], values, atol=0.01)


@pytest.mark.parametrize("name", ["night.rec", "night.csv", "night"])
def test_the_format_is_found_by_content(save, name):
    source, samples = read_whole(save(edf_bytes([EEG]), name))
    assert (source.rate_hz, source.unit, source.start) == (100, "uV", datetime(2021, 3, 24, 22, 30))
    np.testing.assert_array_equal(samples[0], EEG["samples"])


@pytest.mark.parametrize("records", [-1, 0, 7, 9999, ""])
def test_a_wrong_record_count_gives_way_to_the_size_of_the_file(save, records):
    np.testing.assert_array_equal(read_whole(save(edf_bytes([EEG], records=records)))[1][0], EEG["samples"])


def test_a_last_record_cut_short_is_left_out_with_a_warning(save, caplog):
    np.testing.assert_array_equal(read_whole(save(edf_bytes([EEG])[:-51]))[1][0], EEG["samples"][:5900])
    assert "cut short" in caplog.text


@pytest.mark.parametrize("date", ["", "00.00.00", "31.02.21", "yy.mm.dd"])
def test_a_blank_or_invalid_date_is_no_obstacle(save, date):
    source = RecordingSource(save(edf_bytes([EEG], date=date)))
    assert (source.start, source.duration_s) == (None, 60)


@pytest.mark.parametrize(("record_s", "per_record", "rate_hz"), [(30, 3000, 100), (0.3, 30, 100), ("0,8", 250, 312.5)])
def test_records_need_not_last_one_second(save, record_s, per_record, rate_hz):
    source, samples = read_whole(save(edf_bytes([EEG | {"per_record": per_record}], record_s=record_s)))
    assert source.rate_hz == rate_hz
    np.testing.assert_array_equal(samples[0], EEG["samples"])


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_labels_and_units_need_not_be_ascii(save, encoding):
    signal = EEG | {"label": "Stirn äußere".encode(encoding), "unit": "µV".encode(encoding)}
    source = RecordingSource(save(edf_bytes([signal])), channels=["stirn äußere"])
    assert (source.channel_names, source.unit) == (["Stirn äußere"], "uV")


def test_samples_after_a_ten_minute_hole_keep_their_true_times(save):
    onsets_s = [0.25 + second for second in (*range(30), *range(630, 660))]
    source, samples = read_whole(save(edf_bytes([EEG], onsets_s=onsets_s)))
    assert source.duration_s == 660
    assert np.isnan(samples[0, 3000:63000]).all()
    np.testing.assert_array_equal(samples[0, 63000:], EEG["samples"][3000:])


@pytest.mark.parametrize("physical", [(0, 0), ("", ""), ("nan", 5)])
def test_an_unusable_range_matters_only_on_the_scored_channel(save, physical):
    path = save(edf_bytes([EEG | {"label": "EEG Pz-Oz", "physical": physical}, EEG]))
    np.testing.assert_array_equal(read_whole(path)[1][0], EEG["samples"])
    with pytest.raises(StreamsleepError, match='"EEG Pz-Oz" has an unusable range'):
        RecordingSource(path, channels=["Pz-Oz"])


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (edf_bytes([EEG])[:300], "ends inside its header"),
        (edf_bytes([EEG])[:512], "ends before its first record"),
        (edf_bytes([EEG], record_s=0), "records last 0 s"),
        (edf_bytes([EEG], onsets_s=[*range(59), 10**9]), "the limit is 31"),
        (edf_header([EEG] * 2049, records=1)[:256], "2,049 channels, and the limit is 2,048"),
        (b"", "is empty"),
        (b"\x1f\x8b\x08" + bytes(99), "damaged archive"),
        (bytes(range(256)), "is no recording"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_for_its_true_reason(save, data, complaint):
    with pytest.raises(StreamsleepError, match=complaint):
        RecordingSource(save(data))


def test_memory_does_not_grow_with_the_file(save):
    path = save(edf_header([{"label": f"EEG {n}", "per_record": 256} for n in range(64)], records=-1))
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size + 7200 * 64 * 256 * 2)
    tracemalloc.start()
    count = sum(chunk.samples.size for chunk in RecordingSource(path, channels=["EEG 0"]).chunks())
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 7200 * 256
    assert peak_bytes < 4e6
