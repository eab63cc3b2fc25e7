"""A scorer's hold on its devices: a second one, and what comes while none runs."""

import asyncio
import os
import signal
import time
from contextlib import closing

import numpy as np
import pytest
from live_runs import EPOCH, RATE, Client, Command, eeg, packets, run
from servers import wait_until

from streamsleep import load_night
from streamsleep.messages.events import DeviceStatus, State
from streamsleep.offline.stored import list_nights
from streamsleep.publish.wills import WillSink
from streamsleep.store.reader import read_nights, read_samples_end
from streamsleep.store.sqlite import SqliteConnection
from streamsleep.tasks import background
from streamsleep.transport.address import parse_broker
from streamsleep.transport.mqtt.connection import MqttConnection


def test_a_second_scorer_of_the_same_devices_is_refused_and_names_the_first(mosquitto, tmp_path):
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--store", tmp_path).says("ready") as first:
        by_another_name = f"mqtt://localhost:{mosquitto.port}"
        with Command("run", "--mqtt", "--broker", by_another_name, "--store", tmp_path) as second:
            assert second.wait() == 1
        client.publish("band", packets(eeg(1)))
        client.await_epoch(0)
    assert f"process id {first.process.pid}" in second.stderr
    assert "cannot reach" not in first.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_sample_is_lost_around_a_restart_with_an_outside_broker(mosquitto, tmp_path, number):
    sent = packets(eeg(4), size=RATE)
    with Client(mosquitto.port) as client:
        with run(mosquitto, "--mqtt", "--store", tmp_path).says("ready") as scorer:
            client.publish("band", sent[:31])
            client.await_epoch(0)
            client.publish("band", sent[31:47])
            scorer.stop(number)
        client.publish("band", sent[47:])
        with run(mosquitto, "--mqtt", "--store", tmp_path) as scorer:
            client.await_epoch(3)
            assert scorer.stop() == 0
        assert "UNS" not in client.final_stages(4)
    np.testing.assert_array_equal(load_night(1, tmp_path).samples[0], eeg(4))


def test_what_the_broker_kept_after_yesterdays_stop_is_no_night_of_today(mosquitto, tmp_path):
    with Client(mosquitto.port) as client:
        assert run(mosquitto, "--mqtt", "--store", tmp_path).says("ready").stop() == 0
        client.publish("band", packets(eeg(2), session="yesterday"))
        (note,) = tmp_path.glob("*.holder")
        os.utime(note, (time.time() - 15 * 3600,) * 2)
        with run(mosquitto, "--mqtt", "--store", tmp_path).says("ready") as scorer:
            client.publish("band", packets(eeg(1), session="today"))
            client.await_epoch(0)
            assert scorer.stop() == 0
    assert [night["session"] for night in list_nights(tmp_path)] == ["today"]


def test_an_open_epoch_is_saved_in_pieces_whose_place_the_whole_epoch_takes(mosquitto, tmp_path):
    with (
        Client(mosquitto.port) as client,
        run(mosquitto, "--mqtt", "--store", tmp_path).says("ready"),
        closing(SqliteConnection(tmp_path, "read")) as database,
    ):
        for part, packet in enumerate(packets(eeg(1)), 1):
            client.publish("band", [packet])
            wait_until(
                lambda end=part * 10 * RATE: end in [read_samples_end(database, x) for x in read_nights(database)]
            )
        assert database.query("SELECT position, length(microvolts) FROM samples") == [(0, 4 * EPOCH)]


def test_wills_are_withdrawn_at_whichever_moment_of_connecting(mosquitto):
    async def close_after(turns):
        wills = WillSink(MqttConnection(parse_broker(mosquitto.url)))
        async with asyncio.timeout(30), background(wills.run()):
            wills.handle(DeviceStatus("band", State.WAITING, 0.0))
            for _ in range(turns):
                await asyncio.sleep(0)
        return len(asyncio.all_tasks())

    assert {asyncio.run(close_after(turns)) for turns in range(200)} == {1}
