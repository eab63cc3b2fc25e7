"""Which faults count against a packet, and which are the caller's."""

import numpy as np
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.sources.mqtt import MqttSource, probe_topic
from streamsleep.stream.chunk import Chunk

TOPIC = "streamsleep/v1/anna/eeg"


def packet(session="night"):
    return encode_binary(Packet(session, Chunk(np.zeros((1, 100), np.float32), 100.0, 0)))


def source_that_raises(error):
    def deliver(_):
        raise error

    return MqttSource(deliver, lambda _: True)


def test_garbage_and_refused_packets_count_as_malformed_and_a_probe_does_not():
    source = source_that_raises(StreamsleepError("its rate is too low"))
    for topic, payload in [(TOPIC, b"garbage"), (TOPIC, b""), (TOPIC, packet()), (probe_topic(7), b"")]:
        source.on_message(topic, payload, False)
    assert source.dropped == {"malformed": 3}


def test_a_fault_of_the_scorer_is_not_blamed_on_the_packet():
    source = source_that_raises(RuntimeError("inference failed"))
    with pytest.raises(RuntimeError):
        source.on_message(TOPIC, packet(), False)
    assert not source.dropped


def test_a_flooding_device_is_heard_again_once_the_given_clock_has_moved():
    delivered, now = [], 0.0
    source = MqttSource(delivered.append, lambda _: True, now=lambda: now)
    for session in range(50):
        source.on_message(TOPIC, packet(str(session)), False)
    assert source.dropped["flood"]
    delivered.clear()
    now = 60.0
    source.on_message(TOPIC, packet(), False)
    assert delivered
