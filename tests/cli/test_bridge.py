import socket

import numpy as np
import paho.mqtt.client as paho
import pylsl
import pytest
import wire_formats as wire
from live_runs import Command, final_stages, score, unique_name
from recording_files import noise, read_whole
from servers import wait_until
from stand_in_devices import WIRE_FORMATS, bridged_stages

from streamsleep.messages.packet import decode_packet
from streamsleep.sources.lsl_streams import read_channels
from streamsleep.transport.mqtt.connection import OUTBOX_BYTES


@pytest.fixture(scope="module")
def excerpt(real_night):
    """The twenty minutes with the most kinds of stage. benchmarks/bridge.py sends the whole night."""
    samples = read_whole(real_night)[1][0]
    stages = final_stages(score(samples, 128))
    first = max(range(len(stages) - 40), key=lambda epoch: len(set(stages[epoch : epoch + 40])))
    return samples[first * 3840 : (first + 40) * 3840]


@pytest.mark.parametrize("device", WIRE_FORMATS)
def test_real_eeg_in_each_wire_format_gets_the_labels_of_score(device, excerpt, mosquitto, tmp_path):
    expected = final_stages(score(excerpt, 128))
    assert len(set(expected)) >= 3
    assert np.mean(np.array(bridged_stages(device, excerpt, 128, mosquitto, tmp_path)) == expected) >= 0.95


def test_over_lsl_every_channel_is_sent_with_its_label_and_unit():
    name = unique_name()
    with Command("bridge", "brainflow", "--board", "synthetic", "--to", "lsl", "--name", name) as bridge:
        bridge.says("sending Fz")
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0])
        channels = read_channels(inlet.info(30))
        assert (len(channels.labels), channels.labels[0], set(channels.units)) == (16, "Fz", {"uV"})
        np.testing.assert_allclose(np.diff(inlet.pull_chunk(60, 100)[1]), np.full(99, 1 / 250), atol=1e-6)
        inlet.close_stream()
        assert bridge.stop() == 0


@pytest.mark.parametrize("limit_bytes", [OUTBOX_BYTES, 200_000])
def test_while_the_broker_is_away_the_newest_samples_wait_up_to_the_limit_and_come_in_order(mosquitto, limit_bytes):
    prelude = (
        f"from streamsleep.transport.mqtt.connection import MqttConnection as C; C.outbox_limit_bytes = {limit_bytes}"
    )
    signal, packets = noise(100_000), []
    listener = paho.Client(paho.CallbackAPIVersion.VERSION2)
    listener.on_message = lambda _client, _data, message: packets.append(decode_packet(message.payload))
    mosquitto.stop()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(90)
        options = ("--port", server.getsockname()[1], "--to", "mqtt", "--broker", mosquitto.url, "--channel", "F7")
        with Command("bridge", "zmax", *options, prelude=prelude) as bridge, server.accept()[0] as peer:
            peer.sendall(wire.zmax_packets(signal[:5000]).tobytes())
            bridge.says("cannot reach the broker")
            peer.sendall(wire.zmax_packets(signal[5000:]).tobytes())
            if limit_bytes < OUTBOX_BYTES:
                bridge.says("dropping the oldest")
            mosquitto.start()
            listener.connect("127.0.0.1", mosquitto.port)
            listener.subscribe("streamsleep/v1/Headband/eeg", 1)
            listener.loop_start()
            wait_until(lambda: packets and packets[-1].chunk.end >= len(signal), what="the buffered samples")
            assert bridge.stop() == 0
    wait_until(lambda: packets[-1].end, what="the end of the session")
    listener.disconnect()
    listener.loop_stop()
    first = packets[0].chunk.index
    assert (first == 0) == (limit_bytes == OUTBOX_BYTES)
    np.testing.assert_allclose(np.hstack([packet.chunk.samples for packet in packets])[0], signal[first:], atol=0.04)


def test_a_missing_extra_is_named():
    prelude = "import sys; sys.modules['serial'] = None"
    with Command("bridge", "cyton", "--to", "lsl", prelude=prelude) as bridge:
        assert bridge.wait() == 1
        assert bridge.notices == [
            "error: cyton needs the package serial. Install it with: pip install 'streamsleep[bridge]'\n"
        ]
