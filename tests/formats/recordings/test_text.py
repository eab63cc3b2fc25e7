import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from recording_files import noise, read_whole

from streamsleep.errors import StreamsleepError
from streamsleep.sources.recording import RecordingSource

VALUES = noise(640) / 8
PLAIN = "time,O1 (µV),Fp1 (µV)\n" + "".join(f"{n / 128},{-value},{value}\n" for n, value in enumerate(VALUES))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "night").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_whole(tmp_path / "night", **options)

    return write_and_read


SAVED_AS = {
    "clean": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "blanks": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "decimal comma and blanks": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal comma": re.sub(r"[^,\n]+", lambda cell: f'"{cell[0]}"'.replace(".", ","), PLAIN),
    "capitals": PLAIN.replace("µ", "u").upper(),
    "title": "Night 3, left side\nExported 2024-03-01 07:00\n\n" + PLAIN,
    "separator hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "empty rows": PLAIN.replace("5\n", "5\n\n,,\n"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "commented header": "# " + PLAIN,
    "units row": PLAIN.replace("time,O1 (µV),Fp1 (µV)", "time,O1,Fp1\ns,µV,µV"),
    "repeated header": PLAIN.replace("\n2.0,", "\ntime,O1 (µV),Fp1 (µV)\n2.0,"),
    "totals": PLAIN + "Total,12,-12\n",
    "cut short by a crash": PLAIN + "5.0,1" + "\0" * 50,
    "typographic minus": PLAIN.replace("-", "−"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    source, samples = read(SAVED_AS[form])
    assert (source.channel_names[0].title(), source.rate_hz, source.unit) == ("Fp1", 128, "uV")
    np.testing.assert_array_equal(samples[0], VALUES)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("header", ["", "eeg\n", "Recorded at home\n\nEEG left\n"])
def test_one_number_a_line_is_read_at_the_rate_given(read, mark, header):
    source, samples = read(header + "\n".join(map(str, VALUES)).replace(".", mark), rate_hz=250)
    assert (source.rate_hz, source.unit) == (250, None)
    np.testing.assert_array_equal(samples[0], VALUES)


@pytest.mark.parametrize("header", ["", "sample,value\n", ",0\n", "time,eeg\n"])
def test_a_column_that_counts_the_rows_is_neither_signal_nor_time(read, header):
    content = header + "".join(f"{n},{value:.0f}\n" for n, value in enumerate(VALUES * 8))
    np.testing.assert_array_equal(read(content, rate_hz=250)[1][0], VALUES * 8)
    with pytest.raises(StreamsleepError, match="--rate"):
        read(content)


def clock(n):
    return datetime(2024, 3, 1, 23, 59, 58) + timedelta(seconds=n / 256)


@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("Time (ms)", lambda n: n / 0.256),
        ("time", lambda n: round(n / 0.256)),
        ("timestamp", lambda n: round(1.7e12 + n / 0.256)),
        ("when", lambda n: clock(n).isoformat(timespec="microseconds") + "+01:00"),
        ("Zeit", lambda n: f"{clock(n):%d.%m.%Y %H:%M:%S.%f}"),
        ("time", lambda n: f"{clock(n):%I:%M:%S.%f %p}"),
        ("time", lambda n: 45352.99 + n / 256 / 86400),
    ],
)
def test_a_time_column_gives_the_rate_in_any_usual_form(read, heading, stamp):
    source, samples = read(f"{heading},eeg\n" + "".join(f"{stamp(n)},{value}\n" for n, value in enumerate(VALUES)))
    assert source.rate_hz == 256
    np.testing.assert_array_equal(samples[0], VALUES)


def test_a_muse_lsl_export_keeps_its_dropouts(read):
    rows = [f"{1.7e9 + n / 256:.3f},0,{value},2,3,0\n" for n, value in enumerate(VALUES)]
    source, samples = read("timestamps,TP9,AF7,AF8,TP10,Right AUX\n" + "".join(rows[:120] + rows[144:]))
    assert (source.channel_names, source.unit, source.start) == (["AF7-TP9"], "uV", datetime.fromtimestamp(1.7e9, UTC))
    np.testing.assert_array_equal(samples[0], np.where(np.arange(640) // 24 == 5, np.nan, VALUES))


def mind_monitor(rows_per_stamp, step):
    lines = ["TimeStamp,Delta_AF7,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,HeadBandOn,Elements"]
    for n, value in enumerate(VALUES):
        stamp = clock(n // rows_per_stamp * rows_per_stamp * step).isoformat(" ", "milliseconds")
        lines.append(f"{stamp},0.5,801,{value + 800},802,803,700,1")
        lines += [f"{stamp},,,,,,,,/muse/elements/blink"] * (2 if n * step % 64 == 0 else 0)
    return "\n".join(lines)


def test_a_mind_monitor_export_is_read_past_its_events_and_repeated_stamps(read):
    source, samples = read(mind_monitor(12, 1), channels=["AF7-TP9"])
    assert (source.rate_hz, source.unit) == (256, "uV")
    np.testing.assert_array_equal(samples[0], VALUES - 1)


@pytest.mark.parametrize("rate_hz", [None, 256])
def test_a_mind_monitor_export_with_a_row_a_second_is_refused_with_the_setting_to_change(read, rate_hz):
    with pytest.raises(StreamsleepError, match=r'"Recording Interval" to "Constant"'):
        read(mind_monitor(1, 256), rate_hz=rate_hz)


def test_an_openbci_gui_file_has_the_values_in_its_columns(shared_data):
    path = shared_data / "formats" / "openbci_gui_v6.txt"
    source, samples = read_whole(path, channels=[str(channel) for channel in range(8)])
    assert (source.rate_hz, source.unit) == (250, "uV")
    np.testing.assert_array_equal(samples.T, np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)))


def test_an_older_openbci_gui_file_has_no_headings(read):
    title = "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 256.0 Hz\n%First Column = SampleIndex\n"
    rows = (f"{n % 256}, {value}, 7.5, {clock(n):%H:%M:%S.%f}\n" for n, value in enumerate(VALUES))
    source, samples = read(title + "".join(rows))
    assert (source.rate_hz, source.unit) == (256, "uV")
    np.testing.assert_array_equal(samples[0], VALUES)


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "12..5", "error"])
def test_a_cell_that_is_no_number_keeps_its_place(read, cell):
    _, samples = read(PLAIN.replace(f"\n1.0,{-VALUES[128]},{VALUES[128]}\n", f"\n1.0,0,{cell}\n"))
    np.testing.assert_array_equal(samples[0], np.where(np.arange(640) == 128, np.nan, VALUES))


def test_a_file_of_many_blocks_loses_no_row_at_their_edges(read):
    values = noise(300_000)
    np.testing.assert_array_equal(read("\r\n".join(map(str, values)), rate_hz=128)[1][0], values)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("Dear diary,\nI slept 8 hours.\n", "no rows of numbers"),
        ("onset_s,stage\n0,W\n30,N1\n", "is a hypnogram"),
        ("1.5," * 3000 + "\n", "the limit is 2,048"),
        ("1" * 2_000_000, "line of more than"),
        ("time,eeg\n" + "5,1.5\n" * 9, "do not advance"),
    ],
    ids=lambda value: value[:20],
)
def test_other_text_is_refused_for_its_true_reason(read, content, complaint):
    with pytest.raises(StreamsleepError, match=complaint):
        read(content)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("w") as file:
        file.write(PLAIN)
        file.truncate(257 * 2**30)
    with pytest.raises(StreamsleepError, match="the limit for a recording"):
        RecordingSource(tmp_path / "huge.csv")
    (tmp_path / "huge.csv").unlink()
