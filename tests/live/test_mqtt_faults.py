"""What goes wrong with MQTT devices, the broker and the scorer's own machine."""

import contextlib
import random
import resource
import signal
import socket
import time
from dataclasses import replace

import pytest
from live_runs import EPOCH, RATE, Client, Outlet, eeg, final_stages, packets, run, score, unique_name
from servers import Mosquitto, wait_until

from streamsleep.store.database import connect
from streamsleep.store.reader import read_labels, read_nights

WITHOUT_ADD_READER = """
import asyncio
class LikeWindows(asyncio.SelectorEventLoop):
    def add_reader(self, *_): raise NotImplementedError
    add_writer = add_reader
asyncio.SelectorEventLoop.add_signal_handler = LikeWindows.add_reader
asyncio.DefaultEventLoopPolicy._loop_factory = LikeWindows
"""


def stored_labels(store):
    with contextlib.closing(connect(store)) as connection:
        (night,) = read_nights(connection)
        return read_labels(connection, night.id)


def test_repeated_reordered_and_late_packets_change_no_label(mosquitto):
    rng, sent = random.Random(0), list(enumerate(packets(eeg(14), size=RATE)))
    sent = sorted(sent + rng.sample(sent, 100), key=lambda packet: packet[0] + rng.uniform(0, 8))
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--exit-when-idle", 3).says("ready") as scorer:
        client.publish("band", [payload for _, payload in sent + sent[:40]])
        assert scorer.wait() == 0
        client.final_stages(14)
    expected = [label.probabilities for label in score(eeg(14)) if label.status == "final"]
    assert [label["probabilities"] for label in client.finals().values()] == expected


def test_a_device_that_restarts_its_index_goes_on_in_the_same_night(mosquitto):
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt").says("ready") as scorer:
        client.publish("band", packets(eeg(12)[: 7 * EPOCH]) + packets(eeg(12)[7 * EPOCH :]))
        client.await_epoch(11)
        assert scorer.stop() == 0
        assert client.final_stages(12) == final_stages(score(eeg(12)))


def test_a_new_session_ends_the_old_one_whose_stragglers_are_ignored(mosquitto):
    first, second = packets(eeg(3), session="first"), packets(eeg(2), session="second")
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--exit-when-idle", 2).says("ready") as scorer:
        client.publish("band", first + second[:2] + first[-1:] + second[2:])
        assert scorer.wait() == 0
    finals = [(event["session"], event["epoch"]) for event in scorer.events if event["status"] == "final"]
    assert finals == [("first", 0), ("first", 1), ("first", 2), ("second", 0), ("second", 1)]


@pytest.mark.parametrize("down_at_start", [True, False])
def test_scoring_goes_on_while_the_broker_is_away_for_an_hour_of_signal(mosquitto, down_at_start):
    name, samples = unique_name(), eeg(135)
    with Client(mosquitto.port) as client:
        if down_at_start:
            mosquitto.stop()
        with run(mosquitto, "--lsl-stream", name) as scorer:
            outlet = Outlet(name)
            outlet.push(samples[: 15 * EPOCH])
            if not down_at_start:
                client.final_stages(5)
                mosquitto.stop()
            outlet.push(samples[15 * EPOCH :], 15 * EPOCH)
            wait_until(lambda: any('"epoch":134' in line for line in scorer.lines))
            scorer.says("cannot reach the broker")
            mosquitto.start()
            assert scorer.stop() == 0
        assert client.final_stages(135) == final_stages(score(samples))


def test_a_restarted_broker_gets_the_retained_topics_back_and_devices_go_on(mosquitto):
    sent = packets(eeg(6), size=EPOCH)
    with run(mosquitto, "--mqtt").says("ready") as scorer:
        with Client(mosquitto.port) as client:
            client.publish("band", sent[:3])
            client.await_epoch(2)
        mosquitto.stop()
        mosquitto.start()
        with Client(mosquitto.port) as client:
            wait_until(lambda: any(len(hypnogram["stages"]) == 3 for hypnogram in client.on("hypnogram")))
            client.publish("band", sent[3:])
            client.await_epoch(5)
            assert scorer.stop() == 0
            assert client.final_stages(6) == final_stages(score(eeg(6)))


def test_a_subscriber_that_stops_reading_holds_up_nobody(mosquitto):
    connect_packet, subscribe_to_all = (
        b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x",
        b"\x82\x06\x00\x01\x00\x01#\x00",
    )
    with socket.create_connection(("127.0.0.1", mosquitto.port)) as stalled, Client(mosquitto.port) as client:
        stalled.sendall(connect_packet + subscribe_to_all)
        assert stalled.recv(4) == b"\x20\x02\x00\x00"
        with run(mosquitto, "--mqtt").says("ready"):
            client.publish("band", packets(eeg(135), size=EPOCH) * 3)
            client.final_stages(125)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_finalises_the_open_epochs_even_on_a_loop_like_windows(mosquitto, number):
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", prelude=WITHOUT_ADD_READER).says("ready") as scorer:
        client.publish("band", packets(eeg(4)))
        client.await_epoch(3)
        assert scorer.stop(number) == 0
        client.final_stages(4)
        wait_until(lambda: client.states()[-1] == "offline")


def test_a_flood_and_surplus_devices_are_refused_while_the_others_are_scored(mosquitto):
    churn = [packets(eeg(1)[:12], session=f"s{n}")[0] for n in range(500)]
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--max-devices", 2).says("ready") as scorer:
        client.publish("good", packets(eeg(3)[:EPOCH]))
        client.publish("flood", churn)
        client.publish("surplus", packets(eeg(1)))
        client.publish("good", packets(eeg(3)[EPOCH:], first=EPOCH))
        client.await_epoch(2, "good")
        assert scorer.stop() == 0
        assert client.final_stages(3, "good") == final_stages(score(eeg(3)))
        assert not client.on("status", "surplus")
    assert " flood, 3 too many devices" in scorer.stderr


def test_an_idle_device_is_finalised_and_forgotten_which_makes_room(mosquitto):
    with (
        Client(mosquitto.port) as client,
        run(mosquitto, "--mqtt", "--max-devices", 1, "--forget-after", 2).says("ready"),
    ):
        client.publish("idle", packets(eeg(2)))
        client.final_stages(2, "idle")
        client.publish("next", packets(eeg(1)))
        client.await_epoch(0, "next")
        assert client.states("idle")[-1] == "offline"


def test_kills_at_any_moment_lose_and_change_no_label_that_was_seen(mosquitto, tmp_path):
    rng, sent = random.Random(1), packets(eeg(60), size=5 * RATE)
    with Client(mosquitto.port) as client:
        for part in range(3):
            with run(mosquitto, "--mqtt", "--store", tmp_path).says("ready"):
                client.publish("band", sent[part * 100 : part * 100 + 100])
                client.await_epoch(part * 17 + 2)
                time.sleep(rng.uniform(0, 0.02))
            stored = {(label.epoch, label.revision, label.stage) for label in stored_labels(tmp_path)}
            assert {
                (m["epoch"], m["revision"], m["stage"]) for m in client.on("stage") + client.on("revision")
            } <= stored
        with run(mosquitto, "--mqtt", "--store", tmp_path).says("ready") as scorer:
            client.publish("band", sent[300:])
            client.await_epoch(59)
            assert scorer.stop() == 0
        assert client.final_stages(60) == final_stages(stored_labels(tmp_path))


def test_a_restart_rebuilds_the_cache_and_gets_the_samples_sent_meanwhile(mosquitto, tmp_path):
    sent = packets(eeg(30), size=EPOCH)
    with Client(mosquitto.port) as client:
        with run(mosquitto, "--mqtt", "--store", tmp_path).says("ready"):
            client.publish("band", sent[:17])
            client.await_epoch(16)
        client.publish("band", sent[17:])
        with run(mosquitto, "--mqtt", "--store", tmp_path) as scorer:
            client.await_epoch(29)
            assert scorer.stop() == 0
    expected = [replace(label, channel="EEG") for label in score(eeg(30))]
    assert stored_labels(tmp_path) == sorted(expected, key=lambda label: (label.epoch, label.revision))


def test_a_full_disk_warns_and_the_night_is_stored_once_there_is_room(mosquitto, tmp_path):
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--store", tmp_path).says("ready") as scorer:
        resource.prlimit(scorer.process.pid, resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))
        client.publish("band", packets(eeg(24)))
        client.await_epoch(23)
        scorer.says("the disk is full")
        resource.prlimit(scorer.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert scorer.says("written again").stop() == 0
        assert client.final_stages(24) == final_stages(stored_labels(tmp_path))


def test_a_reader_of_stdout_that_leaves_does_not_end_the_night(tmp_path):
    unread = "import os; reading, writing = os.pipe(); os.dup2(writing, 1); os.dup2(writing, 2); os.close(reading)"
    with Mosquitto(tmp_path) as broker, Client(broker.port) as client:
        name = unique_name()
        with run(broker, "--lsl-stream", name, prelude=unread) as scorer:
            outlet = Outlet(name)
            outlet.push(eeg(3))
            client.await_epoch(2)
            assert scorer.stop() == 0
        client.final_stages(3)
