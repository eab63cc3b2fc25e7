import gzip
import io
import re
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recording_files import noise, read_whole

from streamsleep.errors import StreamsleepError
from streamsleep.sources.recording import RecordingSource
from streamsleep.stream.off_skin import off_skin_uv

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
        ("time", lambda n: f"{clock(n):%M:%S.%f}"),
        ("Time_min", lambda n: n / 256 / 60),
        ("", lambda n: n / 256),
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
    assert (source.channel_names, source.unit, source.start) == (["AF7"], "uV", datetime.fromtimestamp(1.7e9, UTC))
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


def test_samples_that_the_headband_flags_as_off_the_skin_are_marked(read):
    rows = (f"{clock(n)},{v},{-v},{int(n < 600)},1.0,{4.0 if 100 <= n < 200 else 2.0}\n" for n, v in enumerate(VALUES))
    source, _ = read("TimeStamp,RAW_TP9,RAW_AF7,HeadBandOn,HSI_TP9,HSI_AF7\n" + "".join(rows))
    expected = np.array([VALUES, -VALUES])
    expected[:, 600:] = [[off_skin_uv(0)], [off_skin_uv(1)]]
    expected[1, 100:200] = off_skin_uv(1)
    np.testing.assert_array_equal(next(source.electrode_chunks()).samples, expected)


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


@pytest.mark.parametrize(
    "heading", ["unix_ms", "Unix Time (ms)", "epoch_ms", "timestamp_unix", "posixTimeMs", "received", "Epoch"]
)
def test_unix_time_is_the_clock_under_any_heading(read, heading):
    source, samples = read(
        f"{heading},eeg\n" + "".join(f"{1.7e12 + n / 0.256:.0f},{v}\n" for n, v in enumerate(VALUES))
    )
    assert (source.rate_hz, source.start) == (256, datetime.fromtimestamp(1.7e9, UTC))
    np.testing.assert_array_equal(samples[0], VALUES)


@pytest.mark.parametrize(("heading", "unit_s"), [("ms_since_boot", 1e-3), ("time_hours", 3600), ("minutes", 60)])
def test_a_rising_column_whose_heading_names_a_unit_of_time_is_the_clock(read, heading, unit_s):
    source, _ = read(f"{heading},eeg\n" + "".join(f"{n / 256 / unit_s:.12f},{v}\n" for n, v in enumerate(VALUES)))
    assert (source.rate_hz, source.montage.electrodes) == (256, ("eeg",))


def test_a_clock_that_often_steps_back_is_no_electrode(read):
    times_s = 8000 + np.arange(len(VALUES)) / 256 + np.random.default_rng(1).uniform(0, 0.03, len(VALUES))
    _, samples = read("".join(f"{time_s:f}\t{v}\n" for time_s, v in zip(times_s, VALUES, strict=True)), rate_hz=256)
    np.testing.assert_array_equal(samples[0], VALUES)


def test_an_openvibe_export_is_read_past_its_epochs_and_events(read):
    rows = (f"{n / 256:.10f},{n // 32},{v},{'33024,0.1,0' if n == 9 else ',,'}\n" for n, v in enumerate(VALUES))
    source, samples = read("Time:256Hz,Epoch,Channel 1,Event Id,Event Date,Event Duration\n" + "".join(rows))
    assert (source.rate_hz, source.montage.electrodes) == (256, ("Channel 1",))
    np.testing.assert_array_equal(samples[0], VALUES)


def test_the_openbci_guis_first_row_of_zeros_is_no_sample(read):
    title = (
        "%OpenBCI Raw EEG Data\n%Sample Rate = 256 Hz\nSample Index, EXG Channel 0, Timestamp, Timestamp (Formatted)\n"
    )
    rows = (f"{n % 256}.0, {v}, {1.7 + n / 256e9:.13f}E9, {clock(n)}\n" for n, v in enumerate(VALUES))
    source, samples = read(title + "0.0, 0.0, 0.0, 1970-01-01 01:00:00.000\n" + "".join(rows))
    assert (source.rate_hz, source.start) == (256, datetime.fromtimestamp(1.7e9, UTC))
    np.testing.assert_array_equal(samples[0], VALUES)


@pytest.mark.parametrize(
    "other",
    [
        lambda n: (200 + 2 * n) % 256,
        lambda n: 2 * n,
        lambda n: n // 12,
        lambda n: (n + 1) // 2 % 100,
        lambda n: 255 - n % 256,
        lambda n: n % 4,
        lambda n: 192,
        lambda n: 5000 + n / 256,
        lambda n: VALUES[n // 10],
    ],
    ids=["by two", "unwrapped", "stairs", "pairs", "down", "short", "constant", "clock", "held"],
)
def test_a_counter_a_clock_or_a_constant_is_never_among_the_electrodes(read, other):
    rows = (f"{other(n):f}\t{v:f}\t{-v:f}\t{other(n):f}\t{1.7e9 + n / 256:f}\t0.0\n" for n, v in enumerate(VALUES))
    source, samples = read("".join(rows))
    assert source.rate_hz == 256
    np.testing.assert_array_equal(next(source.electrode_chunks()).samples, [VALUES, -VALUES])
    np.testing.assert_array_equal(samples[0], VALUES)


def test_an_electrode_that_is_flat_at_first_is_still_one(read):
    values = np.append(np.zeros(70_000), noise(1000))
    source, samples = read("".join(f"7,{value}\n" for value in values), rate_hz=128)
    assert source.montage.electrodes == ("1",)
    np.testing.assert_array_equal(samples[0], values)


def test_a_file_of_counters_alone_is_refused(read):
    with pytest.raises(StreamsleepError, match="no EEG"):
        read("".join(f"{2 * n % 256},1\n" for n in range(640)), rate_hz=128)


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("time", "%d.%m.%Y %H:%M:%S.%f"),
        ("time", "%d/%m/%Y %H:%M:%S.%f"),
        ("time", "%m/%d/%Y %H:%M:%S.%f"),
        ("time", "%m/%d/%y %I:%M:%S.%f %p"),
        ("time", "%Y/%m/%d %H:%M:%S.%f"),
        ("time", "%d-%b-%Y %H:%M:%S.%f"),
        ("time", "%a %b %d %Y %H:%M:%S.%f"),
        ("date,time", "%d/%m/%Y,%H:%M:%S.%f"),
    ],
)
def test_a_date_in_any_usual_form_gives_the_start(read, heading, form, caplog):
    source, samples = read(f"{heading},eeg\n" + "".join(f"{clock(n):{form}},{v}\n" for n, v in enumerate(VALUES)))
    assert (source.start, source.rate_hz, caplog.text) == (clock(0), 256, "")
    np.testing.assert_array_equal(samples[0], VALUES)


def test_a_date_with_two_meanings_is_reported(read, caplog):
    source, _ = read("time,eeg\n" + "".join(f"01/03/2024 {clock(n):%X.%f},{v}\n" for n, v in enumerate(VALUES[:500])))
    assert source.start == clock(0) and "two ways" in caplog.text


@pytest.mark.parametrize(("form", "digits"), [("%d/%m/%Y %X", None), ("%M:%S.%f", -5)])
def test_a_clock_in_whole_or_tenth_seconds_gives_the_rate_and_no_holes(read, form, digits):
    values = noise(6000)
    rows = (f"{clock(n + 99).strftime(form)[:digits]},{value}\n" for n, value in enumerate(values))
    source, samples = read("time,eeg\n" + "".join(rows))
    assert source.rate_hz == 256
    np.testing.assert_array_equal(samples[0], values)


def test_a_start_in_the_title_is_the_nights(read):
    assert read("Start time: 14.03.2024 23:40:00\n" + PLAIN)[0].start == datetime(2024, 3, 14, 23, 40)


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(PLAIN.encode(), mtime=0),
        gzip.compress(PLAIN.encode("utf-16"), mtime=0),
        zipped(**{"night/a.csv": PLAIN, "__MACOSX/night/._a.csv": "\0", "notes.txt": "Slept well"}),
    ],
    ids=["gzip", "gzip of utf-16", "zip"],
)
def test_a_packed_table_reads_like_the_table(read, content):
    np.testing.assert_array_equal(read(content)[1][0], VALUES)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (lambda: zipped(**{"a.csv": PLAIN, "b.csv": PLAIN}), "2 files"),
        (lambda: zipped(**{"[Content_Types].xml": "<a/>"}), "spreadsheet"),
        (lambda: gzip.compress(PLAIN.encode())[:-900], "damaged archive"),
        (lambda: gzip.compress(b"0       " + bytes(300)), "Unpack it"),
        (lambda: gzip.compress(PLAIN.encode()) + gzip.compress(b"9,1,1".ljust(2**16 - 1) + b"\n") * 1100, "unpacks to"),
    ],
    ids=range(5),
)
def test_an_archive_that_cannot_be_read_is_refused_for_its_true_reason(read, content, complaint):
    with pytest.raises(StreamsleepError, match=complaint):
        read(content())


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=20),
    st.sampled_from(["{!r}", "{:.3f}", "{:.18e}", "{:+.4E}", '"{:.2f}"', " {:g} ", "{:,.2f}"]),
)
def test_numbers_have_the_values_that_python_reads(tmp_path_factory, values, form):
    cells = [form.format(value) for value in (1234.5, 0.25, *values)]
    path = tmp_path_factory.getbasetemp() / "numbers.tsv"
    path.write_text("Fp1\tFp2\n" + "".join(f"{cell}\t{cell}\n" for cell in cells))
    expected = [float(cell.strip('"').replace(",", "")) for cell in cells]
    np.testing.assert_allclose(read_whole(path, rate_hz=128, channels=["Fp2"])[1][0], expected, rtol=1e-15, atol=1e-290)


@given(st.datetimes(datetime(1990, 1, 1), datetime(2090, 1, 1)), st.sampled_from(["", "Z", "+05:30", "-0800"]))
def test_iso_times_keep_their_pace_through_any_date(tmp_path_factory, day, zone):
    start = day.replace(day=1, hour=0, minute=0, second=0, microsecond=0) - timedelta(seconds=0.25)
    rows = (f"{start + timedelta(seconds=n / 200):%FT%T.%f}{zone},{v}\n" for n, v in enumerate(VALUES[:100]))
    (path := tmp_path_factory.getbasetemp() / "dated.csv").write_text("time,eeg\n" + "".join(rows)[:-1])
    source = RecordingSource(path)
    assert (source.duration_s, source.start.replace(tzinfo=None)) == (0.5, start)


FOUR = [f"{-v},{v},{v + 1},{v + 2}" for v in VALUES]


def with_others(heading, eeg, other, lead=0, every=5):
    """`eeg` and `other` are lines with a place for the time. `lead` lines of the other come first."""
    lines = [heading, *[other.format(1.7e9)] * lead]
    for n, values in enumerate(FOUR):
        lines += [eeg.format(1.7e9 + n / 256, values), *[other.format(1.7e9 + n / 256 - 0.02)] * (n % every == 0)]
    return "\n".join(lines).lstrip() + "\n"


MUSE = "TP9,AF7,AF8,TP10"
AMONG_OTHERS = {
    "empty cells": (f"time,{MUSE},acc_x,acc_y", "{},{},,", "{},,,,,0.1,0.9"),
    "NaN cells": (f"time,{MUSE},acc_x,acc_y", "{},{},NaN,NaN", "{},NaN,NaN,NaN,NaN,0.1,0.9"),
    "short rows": (f"time,{MUSE},acc_x,acc_y", "{},{}", "{},,,,,0.1,0.9"),
    "the other first": (f"time,ppg,{MUSE}", "{},,{}", "{},900,,,,"),
    "events": (f"time,{MUSE},marker", "{},{},", "{},,,,,connected"),
    "packets": ("Timestamp,PacketType,Data", '{},EEG,"{}"', '{},ACCELEROMETER,"0,0,1"'),
    "packets with spare inputs": ("Timestamp,PacketType,Data", '{},EEG,"[{},NaN,NaN]"', '{},NOTCH_EEG,"1,2,3,4"'),
    "packets in semicolons": ("Timestamp;PacketType;Data", "{};EEG;{}", "{};BATTERY;99"),
    "MusePlayer": ("", "{}, /muse/eeg, {}", "{}, /muse/eeg/quantization, 1, 1, 1, 1"),
    "packets of an enum": ("Timestamp,PacketType,Data", '{},MuseDataPacketType.EEG,"{}"', '{},Type.GYRO,"0,0,1"'),
    "packets with a remark": ("Timestamp,PacketType,Data,Note,", '{},EEG,"{}",fine,', '{},GYRO,"0,0,1",,'),
    "packets backwards": ("Data,Timestamp,PacketType", '"{1}",{0},EEG', '"0,0,1",{},GYRO'),
    "events of one letter": (f"time,{MUSE},marker", "{},{},", "{},,,,,A"),
    "shared columns": (f"sensor,time,{MUSE}", "eeg,{},{}", "acc,{},0,0,1,"),
}


@pytest.mark.parametrize(("lead", "every"), [(0, 5), (1, 1), (500, 639)])
@pytest.mark.parametrize("form", AMONG_OTHERS)
def test_rows_of_other_sensors_and_events_are_neither_headings_nor_lost_eeg(read, form, lead, every):
    source, samples = read(with_others(*AMONG_OTHERS[form], lead, every), channels=["AF7"])
    assert (source.channel_names, source.rate_hz, source.unit) == (["AF7"], 256, "uV")
    assert source.start == datetime.fromtimestamp(1.7e9, UTC)
    np.testing.assert_array_equal(samples[0], VALUES)


@pytest.mark.parametrize("form", [(f"time,{MUSE},acc", "{},{},0.5", "{},,,,,0.5"), (f"time,{MUSE}", "{},{}", "{},,,,")])
def test_a_sensor_whose_value_is_held_or_whose_columns_were_cut_off_is_no_lost_eeg(read, form):
    source, samples = read(with_others(*form), channels=["AF7"])
    assert source.rate_hz == 256
    np.testing.assert_array_equal(samples[0], VALUES)


def test_the_last_packet_of_a_log_needs_no_line_ending(read):
    content = with_others(*AMONG_OTHERS["packets"], 0, 600).rstrip()
    np.testing.assert_array_equal(read(content, channels=["AF7"])[1][0], VALUES)


def test_a_row_with_no_values_at_all_is_still_a_lost_sample_among_other_sensors(read):
    content = with_others("n,AF7,AF8,TP9,TP10,acc", "1,{1},", "1,,,,,0.5").replace(FOUR[7], ",,,", 1)
    np.testing.assert_array_equal(
        read(content, rate_hz=256, channels=["AF7"])[1][0], np.where(np.arange(640) == 7, np.nan, -VALUES)
    )


@pytest.mark.parametrize("count", [1, 450])
def test_mind_monitors_first_events_are_not_its_headings(read, count):
    heading, rows = mind_monitor(12, 1).split("\n", 1)
    events = f"{clock(0)},,,,,,,,/muse/event/connected Muse-0000\n" * count
    source, samples = read(f"{heading}\n{events}{rows}", channels=["AF7"])
    assert source.channel_names == ["RAW_AF7"]
    np.testing.assert_array_equal(samples[0], VALUES + 800)


@pytest.mark.parametrize("wild", [1.7e9 + 9000, 1.7e9 - 9000, 12.5])
def test_a_wild_first_packet_does_not_move_the_start(read, wild):
    values = noise(3000)
    rows = (f"{(wild if n < 12 else 1.7e9) + n / 256:.3f},{value}\n" for n, value in enumerate(values))
    source, samples = read("timestamps,AF7\n" + "".join(rows))
    assert source.start.timestamp() == pytest.approx(1.7e9, abs=0.1)
    np.testing.assert_array_equal(samples[0], values)


def test_a_clock_overrules_a_wrong_rate_in_the_title_but_not_one_that_the_user_gives(read, caplog):
    rows = "".join(f"{1710459600 + n / 256:.4f},{value}\n" for n, value in enumerate(noise(2560)))
    assert read(f"Sample rate: 128\ntimestamp,Fp1\n{rows}")[0].rate_hz == 256
    assert "states 128 Hz, but runs at 256 Hz" in caplog.text
    assert read(f"timestamp,Fp1\n{rows}", rate_hz=128)[0].rate_hz == 128


def test_reading_a_file_leaves_none_of_its_blocks_in_memory(read):
    read(PLAIN)  # Loads the kernels.
    tracemalloc.start()
    try:
        for _ in range(10):
            read(PLAIN)
        assert tracemalloc.get_traced_memory()[0] < 2e6
    finally:
        tracemalloc.stop()
