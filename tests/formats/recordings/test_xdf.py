import struct

import numpy as np
import pytest
import pyxdf
from recording_files import XDF_BOUNDARY, noise, read_whole, xdf_chunk, xdf_samples, xdf_stream

from streamsleep.errors import StreamsleepError
from streamsleep.sources.recording import RecordingSource

ROWS = noise(2560).reshape(-1, 2)
TIMES_S = 5000 + np.arange(len(ROWS)) / 128


def saved(tmp_path, *chunks):
    (tmp_path / "night").write_bytes(b"XDF:" + b"".join(chunks))
    return tmp_path / "night"


def test_a_recording_with_a_clock_reset_has_the_values_and_times_that_pyxdf_reads(shared_data):
    path = shared_data / "formats" / "clock_resets.xdf"
    (expected,), _ = pyxdf.load_xdf(path, select_streams=[{"type": "EEG"}])
    source, samples = read_whole(path, channels=[str(channel) for channel in range(8)])
    present = np.flatnonzero(~np.isnan(samples[0]))
    count = len(expected["time_stamps"])  # Some releases drop a last sample that the footer does not count.
    assert 0 <= len(present) - count <= 1
    np.testing.assert_array_equal(samples[:, present[:count]].T, expected["time_series"])
    times_s = expected["time_stamps"] - expected["time_stamps"][0]
    np.testing.assert_allclose(present[:count] / source.rate_hz, times_s, atol=1)


def test_a_file_without_eeg_is_refused_with_the_streams_that_it_has(shared_data):
    with pytest.raises(StreamsleepError, match=r'no stream with EEG samples.*"ctrl" \(control'):
        RecordingSource(shared_data / "formats" / "empty_streams.xdf")


@pytest.mark.parametrize(("rate_hz", "times_s"), [(128, TIMES_S), (0, TIMES_S), (128, [5000] + [None] * 1279)])
def test_the_eeg_stream_is_found_among_others(tmp_path, rate_hz, times_s):
    path = saved(
        tmp_path,
        xdf_stream(1, ["PPG1", "PPG2"], kind="PPG"),
        xdf_stream(2, ["O1", "AF7"], rate_hz=rate_hz, sample_format="int16"),
        xdf_samples(1, TIMES_S, -ROWS),
        xdf_samples(2, times_s, ROWS, "<i2"),
    )
    source, samples = read_whole(path)
    assert (source.channel_names, source.rate_hz, source.unit) == (["AF7"], 128, "uV")
    np.testing.assert_array_equal(samples[0], ROWS[:, 1])


def test_of_two_headbands_the_user_is_asked_which(tmp_path):
    streams = [xdf_stream(n, ["O1", "AF7"]) + xdf_samples(n, TIMES_S, n * ROWS) for n in (1, 2)]
    path = saved(tmp_path, *streams)
    with pytest.raises(StreamsleepError, match=r"several EEG streams.*O1@1.*O1@2"):
        RecordingSource(path)
    np.testing.assert_array_equal(read_whole(path, channels=["AF7@2"])[1][0], 2 * ROWS[:, 1])
    with pytest.raises(StreamsleepError, match="different streams"):
        RecordingSource(path, channels=["AF7@1-O1@2"])


def test_damage_and_a_torn_end_cost_only_their_own_samples(tmp_path, caplog):
    a, b, c, d = (xdf_samples(1, TIMES_S[at : at + 320], ROWS[at : at + 320]) for at in range(0, 1280, 320))
    _, samples = read_whole(saved(tmp_path, xdf_stream(1, ["O1", "AF7"]), a, b"\xff" + b, XDF_BOUNDARY, c, d[:-9]))
    expected = ROWS[:960, 1].copy()
    expected[320:640] = np.nan
    np.testing.assert_array_equal(samples[0], expected)
    assert "damaged" in caplog.text


def test_a_restart_of_the_senders_clock_leaves_a_hole_of_the_true_length(tmp_path):
    path = saved(
        tmp_path,
        xdf_stream(1, ["O1", "AF7"]),
        xdf_chunk(4, 1, struct.pack("<dd", 5000, 0)),
        xdf_samples(1, TIMES_S, ROWS),
        xdf_samples(1, TIMES_S - 4990, ROWS),
        xdf_chunk(4, 1, struct.pack("<dd", 15, 5090)),
    )
    np.testing.assert_array_equal(read_whole(path)[1][0, 100 * 128 :], ROWS[:, 1])


@pytest.mark.parametrize("source_id", ["band", ""])
def test_a_stream_that_returns_is_one_night_with_a_hole_for_each_absence(tmp_path, source_id):
    parts = (
        xdf_stream(n, ["O1", "AF7"], source_id=source_id) + xdf_samples(n, TIMES_S + 15 * n, ROWS) for n in (1, 2, 3)
    )
    source, samples = read_whole(saved(tmp_path, *parts))
    assert source.channel_names == ["AF7"]
    np.testing.assert_array_equal(samples[0], np.tile(np.append(ROWS[:, 1], np.full(640, np.nan)), 3)[:-640])


def test_another_headband_that_follows_the_first_is_not_joined_to_it(tmp_path):
    parts = (xdf_stream(n, ["O1", "AF7"], source_id=n) + xdf_samples(n, TIMES_S + 15 * n, ROWS) for n in (1, 2))
    with pytest.raises(StreamsleepError, match="several EEG streams"):
        RecordingSource(saved(tmp_path, *parts))


def test_the_parts_of_a_stream_are_joined_in_the_order_of_the_recorders_clock(tmp_path):
    def part(number, late_s, rows):
        offset = xdf_chunk(4, number, struct.pack("<dd", 5000, late_s))
        return xdf_stream(number, ["O1", "AF7"]) + offset + xdf_samples(number, TIMES_S, rows)

    samples = read_whole(saved(tmp_path, part(1, 15, -ROWS), part(2, 0, ROWS)))[1]
    np.testing.assert_array_equal(samples[0], [*ROWS[:, 1], *[np.nan] * 640, *-ROWS[:, 1]])
