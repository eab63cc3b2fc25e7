"""Streams as real apps publish them, scored by `streamsleep run` on real liblsl."""

import threading
import time

import numpy as np
import pylsl
import pytest
from live_runs import RATE, eeg, run, score, unique_name
from recording_files import noise
from servers import wait_until

from streamsleep.sources.lsl import LslSource

EPOCHS = 6
TOLERANCE = 0.01


def probabilities(samples, unit="uV"):
    return [list(label.probabilities.values()) for label in score(samples, unit=unit) if label.status == "final"]


def outlet(name, labels=("AF7",), *, kind="EEG", unit="microvolts", rate=RATE, sample_format="float32", source="band"):
    """A label of None leaves the description empty."""
    info = pylsl.StreamInfo(name, kind, len(labels), rate, sample_format, f"{name}-{source}")
    if labels[0] is not None:
        channels = info.desc().append_child("channels")
        for label in labels:
            channels.append_child("channel").append_child_value("label", label).append_child_value("unit", unit)
    return pylsl.StreamOutlet(info, max_buffered=7200)


@pytest.fixture
def name():
    return unique_name()


@pytest.fixture
def scores_right(mosquitto, name):
    """Sends the channels, and checks that the probabilities are those of `eeg` in µV. Returns what `run` said."""

    def check(stream, channels, *options, origin_s=1000.0, gain=1, unit="uV"):
        with run(mosquitto, "--lsl-stream", name, "--no-store", "--exit-when-idle", 1.5, *options) as scorer:
            wait_until(lambda: stream.have_consumers() or scorer.process.poll() is not None, what="an LSL listener")
            stream.push_chunk(np.column_stack(channels), list(origin_s + np.arange(len(channels[0])) / RATE))
            assert scorer.wait() == 0
        found = [list(event["probabilities"].values()) for event in scorer.events if event["status"] == "final"]
        np.testing.assert_allclose(found, probabilities(gain * eeg(EPOCHS), unit), atol=TOLERANCE)
        assert not np.allclose(found, probabilities(decoy()), atol=TOLERANCE), "the wrong channel would pass too"
        return scorer

    return check


def decoy():
    return noise(len(eeg(EPOCHS)))


def test_of_streams_that_share_a_name_the_eeg_is_taken(name, scores_right):
    others = [outlet(name, ["x", "y", "z"], kind=kind, rate=64) for kind in ("PPG", "ACC", "GYRO")]
    scorer = scores_right(outlet(name, ["TP9", "AF7", "Right AUX"]), [decoy(), eeg(EPOCHS), decoy()])
    assert f'"{name}" (PPG, 64 Hz)' in scorer.stderr.partition("left out")[2]
    assert not any(other.have_consumers() for other in others)


def test_without_labels_or_units_the_first_channel_is_taken_and_its_unit_inferred(name, scores_right):
    scorer = scores_right(outlet(name, [None] * 2), [eeg(EPOCHS) * 1e-6, decoy()], unit=None)
    assert "by its amplitude it is in V" in scorer.stderr


def test_a_unit_may_be_a_power_of_ten(name, scores_right):
    assert "by its amplitude" not in scores_right(outlet(name, unit="-6"), [eeg(EPOCHS)]).stderr


def test_timestamps_may_be_unix_time(name, scores_right):
    scorer = scores_right(outlet(name), [eeg(EPOCHS)], origin_s=time.time())
    assert abs(np.datetime64(scorer.events[0]["time"].rstrip("Z")) - np.datetime64("now")) < np.timedelta64(1, "h")


def test_an_extra_timestamp_channel_is_not_scored(name, scores_right):
    stream = outlet(name, ["Secondary Timestamp", "Channel 1"], sample_format="double64")
    scores_right(stream, [1.7e9 + np.arange(len(decoy())) / RATE, eeg(EPOCHS)])


def test_samples_may_be_int16_and_a_pair_of_them_does_not_overflow(name, scores_right):
    stream = outlet(name, ["AF7", "TP9"], sample_format="int16")
    # Ten counts a microvolt, so that rounding changes no label.
    channels = [(eeg(EPOCHS) * 10).round().astype(np.int16) + 20_000, np.full(len(decoy()), -12_768, np.int16)]
    scores_right(stream, channels, "--channel", "AF7-TP9", gain=10)


def test_a_nominal_rate_of_zero_is_measured_from_the_timestamps(name, scores_right):
    assert "256 Hz" in scores_right(outlet(name, rate=0), [eeg(EPOCHS)]).stderr


@pytest.mark.parametrize(("stated_hz", "given_hz"), [(128, 256), (256, 128)])
def test_the_timestamps_decide_between_the_stated_rate_and_the_users(name, scores_right, stated_hz, given_hz):
    assert "using 256 Hz" in scores_right(outlet(name, rate=stated_hz), [eeg(EPOCHS)], "--rate", given_hz).stderr


def test_of_two_headbands_with_one_name_the_user_is_asked_which(name, scores_right, mosquitto):
    mine, theirs = outlet(name, source="mine"), outlet(name, source="theirs")
    with run(mosquitto, "--lsl-stream", name, "--no-store") as asking:
        assert asking.wait() == 1
    assert f'--lsl-id "{name}-mine" or --lsl-id "{name}-theirs"' in asking.stderr
    scores_right(mine, [eeg(EPOCHS)], "--lsl-id", f"{name}-mine")
    assert not theirs.have_consumers()


def test_samples_that_resume_after_a_silence_do_not_wait_for_the_search_that_it_began(name, monkeypatch):
    stream, source, heard = outlet(name), LslSource(name, device="band"), []
    searching, may_end = threading.Event(), threading.Event()

    resolve_streams = pylsl.resolve_streams

    def endless_search(wait_s):
        if not stream.have_consumers():
            return resolve_streams(wait_s)
        searching.set()
        may_end.wait()
        return []

    monkeypatch.setattr(pylsl, "resolve_streams", endless_search)
    reader = threading.Thread(target=lambda: heard.extend(source.deliveries()), daemon=True)
    reader.start()
    try:
        wait_until(searching.is_set, what="a search")
        stream.push_chunk(eeg(1)[:12, None])
        wait_until(lambda: heard, what="the samples")
    finally:
        source.stop()
        may_end.set()
    reader.join()
