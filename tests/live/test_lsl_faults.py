"""What goes wrong with an LSL headband at night."""

import contextlib
import signal
import time
from datetime import datetime

import numpy as np
import pylsl
import pytest
from live_runs import EPOCH, RATE, Client, Outlet, eeg, run, score, unique_name
from servers import wait_until
from stalling_link import Link

from streamsleep.store.database import connect
from streamsleep.store.reader import read_nights, read_samples

# On SIGUSR1 the clocks that count sleep jump ahead, as they do when a laptop wakes.
AN_HOUR_ASLEEP = """
import signal, time
slept, clock_gettime, unix = [0], time.clock_gettime, time.time
time.clock_gettime, time.time = lambda clock: clock_gettime(clock) + slept[0], lambda: unix() + slept[0]
signal.signal(signal.SIGUSR1, lambda *_: slept.__setitem__(0, 3600))
"""


def timing_errors_s(store, after_s=0):
    """For nights whose samples hold their own true time."""
    with contextlib.closing(connect(store)) as connection:
        (night,) = read_nights(connection)
        chunks = [chunk for chunk in read_samples(connection, night) if chunk.samples[0, -1] > after_s]
    assert chunks
    return np.abs([chunk.samples[0, -1] - (chunk.end - 1) / RATE for chunk in chunks])


def push_live(outlet, start_s, end_s, clock_error_s=0.0):
    began = time.monotonic()
    for times in np.arange(start_s * RATE, end_s * RATE).reshape(-1, 16) / RATE:
        time.sleep(max(0, began + times[-1] - start_s - time.monotonic()))
        outlet.push(times, stamps=times + 5000 + clock_error_s)


@pytest.mark.parametrize("source_id", ["headband", "another", ""])
def test_an_outlet_that_dies_in_mid_epoch_is_found_again_on_the_same_grid(mosquitto, source_id):
    name, samples, back = unique_name(), eeg(8), int(4.2 * EPOCH)
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name) as scorer:
        outlet = Outlet(name, source_id=source_id and "headband")
        outlet.push(samples[: int(2.3 * EPOCH)])
        client.await_epoch(1)
        outlet.close()
        outlet = Outlet(name, source_id=source_id)
        outlet.push(samples[back:], back)
        client.await_epoch(7)
        assert scorer.stop() == 0
        assert [stage == "UNS" for stage in client.final_stages(8)] == [n in (2, 3) for n in range(8)]
        assert len({label["session"] for label in client.on("stage")}) == 1


def test_a_new_outlet_replaces_one_that_hangs_but_a_neighbours_never_does(mosquitto):
    name, starts = unique_name(), iter(range(0, EPOCH, 4))
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name) as scorer:
        hanging = Outlet(name)
        neighbour = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 1, RATE, "float32", "neighbour"))

        def push_next(count=4):
            start = next(starts)
            hanging.push(eeg(2)[start:EPOCH][:count], start)

        wait_until(lambda: push_next() or "another LSL stream" in scorer.stderr, what="the neighbour to be seen")
        push_next(EPOCH)
        successor = Outlet(name, source_id="restarted")
        successor.push(eeg(2)[EPOCH:], EPOCH)
        client.await_epoch(1)
        assert [label["quality"] for label in client.on("stage")] == ["ok", "ok"]
        assert not neighbour.have_consumers()


def test_a_neighbour_is_still_told_apart_after_our_outlet_has_restarted(mosquitto):
    name, starts = unique_name(), iter(range(EPOCH, 2 * EPOCH, 4))
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name) as scorer:
        outlet = Outlet(name)
        outlet.push(eeg(2)[:EPOCH])
        client.await_epoch(0)
        outlet.close()
        outlet = Outlet(name)

        def push_next():
            start = next(starts)
            outlet.push(eeg(2)[start : start + 4], start)

        push_next()
        neighbour = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 1, RATE, "float32", "neighbour"))
        wait_until(lambda: push_next() or "another LSL stream" in scorer.stderr, what="the neighbour to be seen")
        assert not neighbour.have_consumers()


def test_silence_on_an_open_connection_is_reported_and_closes_epochs(mosquitto):
    name = unique_name()
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name, prelude=AN_HOUR_ASLEEP) as scorer:
        outlet = Outlet(name)
        outlet.push(eeg(1))
        wait_until(lambda: "no signal" in client.states())
        assert list(dict.fromkeys(client.states())) == ["waiting", "scoring", "no signal"]
        heard, missed = (datetime.fromisoformat(status["time"]) for status in client.on("status")[-2:])
        assert (missed - heard).total_seconds() < 10
        scorer.process.send_signal(signal.SIGUSR1)
        client.await_epoch(119)
        assert {(label["stage"], label["quality"]) for label in client.on("stage")[1:]} == {("UNS", "missing")}


def test_eight_hours_of_a_fast_jittering_lossy_clock_keep_true_time(mosquitto, tmp_path):
    name, rng = unique_name(), np.random.default_rng(0)
    times = np.arange(int(8 * 3600 * 256.05) // 12 * 12).reshape(-1, 12) / 256.05
    times = times[rng.random(len(times)) > 0.02]
    stamps = times + 5000 + rng.uniform(0, 0.02, (len(times), 1))
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name, "--store", tmp_path) as scorer:
        outlet = Outlet(name)
        for part, its_stamps in zip(np.array_split(times, 16), np.array_split(stamps, 16), strict=True):
            outlet.push(part.ravel(), stamps=its_stamps.ravel())
            client.await_epoch(part[-1, -1] // 30 - 3)
        assert scorer.stop() == 0
    assert timing_errors_s(tmp_path, 0).max() < 1 > timing_errors_s(tmp_path, 7.9 * 3600).max()


def test_backlogs_stamped_on_arrival_lose_nothing_and_a_real_loss_is_a_gap(mosquitto):
    name, samples = unique_name(), eeg(10)
    stalls = ((10, 4), (40, 4), (70, 0.4), (75, 1.5), (100, 25), (125.005, 3), (128.01, 6))
    link = Link(stalls, jitter_s=0.01, losses=((210, 25),))
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name) as scorer:
        outlet = Outlet(name)
        for numbers, stamps, _ in link.arrivals(len(samples), RATE):
            outlet.push(samples[numbers], stamps=stamps + 5000)
        client.await_epoch(8)
        assert scorer.stop() == 0
    heard = client.on("stage")
    assert [label["quality"] for label in heard[:9]] == ["ok"] * 7 + ["missing", "ok"]
    expected = [list(label.probabilities.values()) for label in score(samples) if label.revision == 0]
    np.testing.assert_allclose([list(label["probabilities"].values()) for label in heard[:7]], expected[:7], atol=1e-3)


def test_clock_steps_and_an_hour_asleep_keep_true_time(mosquitto, tmp_path):
    name = unique_name()
    with run(mosquitto, "--lsl-stream", name, "--store", tmp_path, prelude=AN_HOUR_ASLEEP) as scorer:
        outlet = Outlet(name)
        push_live(outlet, 0, 9)
        push_live(outlet, 9, 11, +15)
        push_live(outlet, 11, 13, -15)
        scorer.process.send_signal(signal.SIGUSR1)
        push_live(outlet, 3613, 3625, -3615)  # LSL's own clock slept too.
        assert scorer.stop() == 0
    errors_s = timing_errors_s(tmp_path)
    # The first seconds after waking cannot be told from a backlog, so one chunk may stand before the hole.
    assert np.sum(errors_s > 1) <= 1
    assert timing_errors_s(tmp_path, 3622).max() < 1


def test_nan_infinities_and_rails_spoil_only_their_own_epochs(mosquitto):
    name, epochs = unique_name(), eeg(9).reshape(9, -1).copy()
    epochs[1], epochs[3], epochs[5], epochs[7, 99] = np.nan, np.inf, 187_500 * np.sign(epochs[5]), np.nan
    with Client(mosquitto.port) as client, run(mosquitto, "--lsl-stream", name):
        outlet = Outlet(name)
        outlet.push(epochs.ravel())
        client.await_epoch(8)
    qualities = ["ok", "not_finite", "ok", "not_finite", "ok", "railed", "ok", "ok", "ok"]
    assert [label["quality"] for label in client.on("stage")] == qualities


def test_after_a_kill_the_same_session_goes_on_with_the_same_epoch_numbers(mosquitto, tmp_path):
    name, arguments = unique_name(), ["--store", tmp_path, "--device", "band"]
    with Client(mosquitto.port) as client:
        with run(mosquitto, "--lsl-stream", name, *arguments):
            outlet = Outlet(name)
            outlet.push(eeg(20)[: 13 * EPOCH])
            client.await_epoch(12)
        wait_until(lambda: client.states()[-1] == "offline", what="the last will")
        with run(mosquitto, "--lsl-stream", name, *arguments).says("reading") as scorer:
            outlet.push(eeg(20)[15 * EPOCH :], 15 * EPOCH)
            client.await_epoch(19)
            assert scorer.stop() == 0
        assert [stage == "UNS" for stage in client.final_stages(20)] == [n in (13, 14) for n in range(20)]
        assert len({label["session"] for label in client.on("stage")}) == 1
