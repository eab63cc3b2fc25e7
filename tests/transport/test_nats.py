"""Where NATS departs from MQTT."""

import asyncio
import json
import urllib.request

import numpy as np
import pytest
from nats_cluster import one_nats_server
from servers import wait_until

from streamsleep.errors import StreamsleepError
from streamsleep.sources.mqtt import probe_topic, sample_topics
from streamsleep.stream.chunk import Chunk
from streamsleep.tasks import background, within
from streamsleep.transport.address import parse_broker
from streamsleep.transport.mqtt.connection import MqttConnection
from streamsleep.transport.senders import MqttSender


@pytest.fixture
def nats(tmp_path):
    with one_nats_server(tmp_path, mqtt_settings="consumer_inactive_threshold: 1s") as server:
        yield server


def consumers(nats):
    with urllib.request.urlopen(f"http://127.0.0.1:{nats.monitor}/jsz") as answer:
        return json.load(answer)["consumers"]


def test_a_subscription_whose_queue_was_deleted_is_noticed_and_renewed(nats, caplog):
    async def hear_something(meanwhile=lambda: None):
        heard = asyncio.Event()
        connection = MqttConnection(
            parse_broker(nats.url),
            subscriptions=sample_topics(),
            on_message=lambda *_: heard.set(),
            identifier="scorer",
            probe_topic=probe_topic(),
            probe_every_s=0.2,
        )
        async with background(connection.run()):
            await connection.connected.wait()
            count = meanwhile()
            while not await within(0.2, heard.wait()):
                if "subscribing anew" in caplog.text:
                    connection.send("streamsleep/v1/anna/eeg", b"samples")
            return count

    while_connected = asyncio.run(hear_something(lambda: consumers(nats)))
    assert not caplog.text
    wait_until(lambda: consumers(nats) <= while_connected - len(sample_topics()), what="the queues' deletion")
    assert asyncio.run(within(60, hear_something()))
    assert "subscribing anew" in caplog.text


@pytest.mark.parametrize("follow_scorer", [False, True])
def test_a_sender_is_told_that_its_name_is_the_trouble(nats, follow_scorer):
    async def main():
        async with MqttSender(parse_broker(nats.url), "Bed 3", follow_scorer=follow_scorer) as sender:
            sender.send(Chunk(np.zeros((1, 10)), 100.0, 0))
            await asyncio.sleep(60)

    with pytest.raises(StreamsleepError, match=r"refuses a space in \"streamsleep/v1/Bed 3/.*name without one"):
        asyncio.run(main())


def test_a_refused_topic_holds_up_no_other_message(nats, caplog):
    async def main():
        heard = asyncio.Event()
        connection = MqttConnection(parse_broker(nats.url), subscriptions=["a/+"], on_message=lambda *_: heard.set())
        for topic in ["a/Bed 3"] * 500 + ["a/anna"]:
            connection.send(topic, b"label")
        async with background(connection.run()):
            assert await within(60, heard.wait())
        return connection.dropped

    assert asyncio.run(main()) == 500
    (warning,) = caplog.messages
    assert "refuses a space" in warning
