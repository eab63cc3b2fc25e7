import socket
import subprocess
import threading
import time

import pytest
from audience import Peer, Servers, bare_client, field, is_closed
from servers import system_program, wait_until

from streamsleep.transport.mqtt.broker.handler import LARGEST_PACKET_BYTES
from streamsleep.transport.mqtt.broker.router import MOST_QUEUED_BYTES
from streamsleep.transport.mqtt.codec.packets import ApplicationMessage, PacketType, packet, publish_packet

EEG = "streamsleep/v1/band/eeg"
HELLO = packet(PacketType.CONNECT, field(b"MQTT") + b"\4\2\0\0" + field(b""))


@pytest.fixture
def servers():
    with Servers() as running:
        yield running


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_thousands_of_messages_arrive_once_and_in_order(servers, qos):
    with Peer(servers.port) as reader, Peer(servers.port) as writer:
        reader.subscribe("a/+", qos)
        reader.subscribe("a/#", qos)
        for number in range(2000):
            writer.paho.publish("a/b", str(number), qos)
        writer.publish("a/end", qos=qos)
        reader.until("a/end")
        assert [int(message.payload) for message in reader.messages[:-1]] == list(range(2000))


def test_a_retained_message_reaches_later_subscribers_only_and_can_be_cleared(servers):
    with Peer(servers.port) as writer:
        writer.subscribe("a/#")
        for topic, payload in [("a/kept", b"old"), ("a/kept", b"new"), ("a/cleared", b"x"), ("a/cleared", b"")]:
            writer.publish(topic, payload, retain=True)
        with Peer(servers.port) as late, Peer(servers.port) as other:
            late.subscribe("a/+")
            other.subscribe("+/end")
            writer.publish("a/end")
            assert late.until("a/end") == ["a/kept"]
            assert other.until("a/end") == []
        assert [(message.payload, message.retain) for message in late.messages] == [(b"new", True), (b"{}", False)]


def test_unsubscribing_ends_delivery_and_a_bad_filter_is_refused(servers):
    with Peer(servers.port) as client:
        assert client.subscribe("a")
        client.paho.unsubscribe("a")
        client.subscribe("end")
        client.publish("a")
        client.publish("end")
        assert client.until("end") == []
    with bare_client(servers.port) as line:
        line.sendall(packet(PacketType.SUBSCRIBE, b"\0\1" + field(b"a/#/b") + b"\1" + field(b"a+") + b"\1", 2))
        assert line.recv(6) == b"\x90\x04\x00\x01\x80\x80"


def test_a_shared_subscription_is_refused_in_mqtt_3_too(servers):
    with bare_client(servers.port) as line:
        line.sendall(packet(PacketType.SUBSCRIBE, b"\0\1" + field(b"$share/group/a") + b"\1", 2))
        assert line.recv(5) == b"\x90\x03\x00\x01\x80"


@pytest.mark.parametrize(("protocol", "flag"), [(field(b"MQIsdp") + b"\3", 0), (field(b"MQTT") + b"\4", 1)])
def test_a_resumed_session_is_flagged_only_from_mqtt_3_1_1_on(servers, protocol, flag):
    for expected in (0, flag):
        with socket.create_connection(("127.0.0.1", servers.port), timeout=60) as line:
            line.sendall(packet(PacketType.CONNECT, protocol + b"\0\0\0" + field(b"resumer%d" % flag)))
            assert line.recv(4) == bytes([0x20, 2, expected, 0])


def test_a_will_is_published_when_a_client_vanishes_or_falls_silent_but_not_when_it_leaves(servers):
    with Peer(servers.port) as reader:
        reader.subscribe("will/#")
        with Peer(servers.port, will=("will/left", b"gone")):
            pass
        with Peer(servers.port, will=("will/vanished", b"gone")) as doomed:
            doomed.vanish()
            assert reader.until("will/vanished") == []
        assert is_closed(bare_client(servers.port, keepalive_s=1, will=b"will/silent"))
        reader.until("will/silent")


def test_a_lasting_session_gets_what_came_while_it_was_away(servers):
    with Peer(servers.port, name="app", clean=False) as app:
        app.subscribe("a/#")
    with Peer(servers.port) as writer:
        writer.publish("a/1")
        writer.publish("a/2")
    with Peer(servers.port, name="app", clean=False) as app:
        assert app.resumed
        assert app.until("a/2") == ["a/1"]
    with Peer(servers.port, name="app") as app:
        assert not app.resumed


def test_taking_the_scorers_identifier_does_not_displace_it(servers):
    with Peer(servers.port, servers.address.password, name="same") as scorer:
        scorer.subscribe("a")
        with Peer(servers.port, name="same") as other:
            other.publish("a")
        scorer.until("a")


def test_a_subscriber_that_stops_reading_is_dropped_and_delays_nobody(servers):
    stalled, count = bare_client(servers.port, subscribe=b"#"), MOST_QUEUED_BYTES // 1_000_000 + 2
    with Peer(servers.port) as client:
        client.subscribe(EEG)
        for sent in range(1, count + 1):
            client.publish(EEG, bytes(1_000_000))
            wait_until(lambda sent=sent: len(client.messages) == sent)
    assert is_closed(stalled)


def test_a_sender_far_faster_than_the_scorer_is_held_back_and_loses_nothing(servers):
    scorer = bare_client(servers.port, subscribe=EEG.encode(), password=servers.address.password)
    payloads = [number.to_bytes(4) * 25_000 for number in range(2 * MOST_QUEUED_BYTES // 100_000)]
    stream = b"".join(publish_packet(ApplicationMessage(EEG, payload, qos=0), 0) for payload in payloads)
    with scorer, bare_client(servers.port) as sender, scorer.makefile("rb") as reading:
        sending = threading.Thread(target=sender.sendall, args=[stream])
        sending.start()
        sending.join(1)
        assert sending.is_alive()
        assert reading.read(len(stream)) == stream
        sending.join()


@pytest.mark.parametrize(
    "nonsense",
    [
        packet(PacketType.PUBLISH, bytes(LARGEST_PACKET_BYTES + 1))[:8],
        b"\x30\xff\xff\xff\xff\x01",
        packet(PacketType.PUBLISH, field(b"a/#")),
        packet(PacketType.PUBLISH, field(b"\xff")),
        packet(PacketType.PUBLISH, b"\xff\xffa"),
        HELLO,
    ],
    ids=["oversized", "endless length", "wildcard", "no UTF-8", "cut short", "second request"],
)
def test_a_bad_packet_ends_its_own_connection_only(servers, nonsense):
    with Peer(servers.port) as bystander:
        bystander.subscribe("#")
        line = bare_client(servers.port)
        line.sendall(nonsense)
        assert is_closed(line)
        bystander.publish("end")
        assert bystander.until("end") == []


def test_a_web_request_and_an_unknown_version_are_turned_away(servers):
    with socket.create_connection(("127.0.0.1", servers.port), timeout=60) as line:
        line.sendall(b"POST / HTTP/1.1\r\n\r\n" + HELLO)
        assert line.recv(4) == b""
    with socket.create_connection(("127.0.0.1", servers.port), timeout=60) as line:
        line.sendall(packet(PacketType.CONNECT, field(b"MQTT") + b"\6\2\0\0\0" + field(b"")))
        assert line.recv(4) == b"\x20\x02\x00\x01"


def test_shutdown_delivers_the_last_messages_and_waits_for_no_stalled_client(servers):
    stalled, mute = bare_client(servers.port, subscribe=b"#"), socket.create_connection(("127.0.0.1", servers.port))
    with Peer(servers.port) as reader, Peer(servers.port) as writer:
        reader.subscribe("#")
        for _ in range(20):
            writer.publish("a", bytes(500_000))
        began = time.monotonic()
        servers.stop()
        assert time.monotonic() - began < 10
        wait_until(lambda: len(reader.messages) == 20)
    assert is_closed(stalled)
    assert is_closed(mute)


@pytest.mark.parametrize("version", ["mqttv31", "mqttv311", "5"])
def test_mosquittos_own_clients_work_with_it(servers, version):
    options = ["-h", "127.0.0.1", "-p", str(servers.port), "-V", version, "-q", "2"]
    subprocess.run([system_program("mosquitto_pub"), *options, "-r", "-t", "a/b", "-m", "µ"], check=True, timeout=60)
    heard = subprocess.check_output(
        [system_program("mosquitto_sub"), *options, "-v", "-t", "a/#", "-C", "1"], timeout=60
    )
    assert heard.decode() == "a/b µ\n"
