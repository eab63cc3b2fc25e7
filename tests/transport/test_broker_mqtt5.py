"""MQTT 5 with real clients: paho and MQTT.js. Mosquitto's are in test_broker.py."""

import os
import subprocess
import time

import paho.mqtt.client as paho
import pytest
from audience import TOKENS, Peer, Servers
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions
from servers import system_program, wait_until

MQTT_JS = """
const mqtt = require("mqtt");
(async () => {
  const options = { protocolVersion: 5, username: "viewer", password: process.argv[3], reconnectPeriod: 0 };
  const viewer = await mqtt.connectAsync(process.argv[2], options);
  viewer.on("message", (_topic, payload, packet) => {
    console.log(String(payload), packet.properties.subscriptionIdentifier);
    process.exit();
  });
  await viewer.subscribeAsync("streamsleep/v1/+/stage", { qos: 1, properties: { subscriptionIdentifier: 300 } });
  const writer = await mqtt.connectAsync(process.argv[1], { protocolVersion: 5 });
  await writer.publishAsync("streamsleep/v1/band/stage", "N3", { qos: 2, properties: { contentType: "text/plain" } });
})();
"""


def properties(kind, **values):
    made = Properties(kind)
    for name, value in values.items():
        setattr(made, name, value)
    return made


class Peer5(Peer):
    def __init__(self, port, password=None, *, name="", fresh=True, will=None, websocket=False, **wishes):
        self.messages, self._grants, self.receipts, self.farewells, greetings = [], [], [], [], []
        transport = "websockets" if websocket else "tcp"
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, name, protocol=paho.MQTTv5, transport=transport)
        self.paho.on_connect = lambda _c, _u, *greeting: greetings.append(greeting)
        self.paho.on_subscribe = self.paho.on_unsubscribe = lambda _c, _u, _n, codes, _p: self._grants.append(codes[0])
        self.paho.on_publish = lambda _c, _u, _n, reason, _p: self.receipts.append(reason)
        self.paho.on_disconnect = lambda _c, _u, _f, reason, _p: self.farewells.append(reason)
        self.paho.on_message = lambda _c, _u, message: self.messages.append(message)
        self.paho.username_pw_set("anyone", password)
        if will is not None:
            self.paho.will_set(will[0], b"gone", 1, properties=properties(PacketTypes.WILLMESSAGE, **will[1]))
        self.paho.reconnect_delay_set(60, 60)
        self.paho.connect("127.0.0.1", port, clean_start=fresh, properties=properties(PacketTypes.CONNECT, **wishes))
        self.paho.loop_start()
        flags, self.verdict, self.offer = wait_until(lambda: greetings, what="the broker's verdict")[0]
        self.resumed = flags.session_present

    def subscribe(self, pattern, identifier=None, **options):
        self._grants.clear()
        named = identifier and properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=identifier)
        self.paho.subscribe(pattern, options=SubscribeOptions(1, **options), properties=named)
        return wait_until(lambda: self._grants, what="the subscription")[0]

    def publish(self, topic, payload=b"{}", *, retain=False, **values):
        self.paho.publish(topic, payload, 1, retain, properties(PacketTypes.PUBLISH, **values)).wait_for_publish(60)


@pytest.fixture(scope="module")
def servers():
    with Servers() as running:
        yield running


def test_both_versions_hear_each_other_and_properties_reach_those_who_know_them(servers):
    with Peer5(servers.port) as new, Peer(servers.port) as old:
        assert new.offer.AssignedClientIdentifier
        new.subscribe("mixed/#")
        old.subscribe("mixed/#")
        old.publish("mixed/old", b"3")
        new.publish("mixed/new", b"5", UserProperty=[("a", "1"), ("a", "µ")], CorrelationData=b"\0", ResponseTopic="r")
        assert old.until("mixed/new") == new.until("mixed/new") == ["mixed/old"]
    assert [message.payload for message in old.messages + new.messages] == [b"3", b"5"] * 2
    heard = new.messages[1].properties
    assert (heard.UserProperty, heard.CorrelationData, heard.ResponseTopic) == ([("a", "1"), ("a", "µ")], b"\0", "r")


def test_overlapping_subscriptions_bring_one_copy_with_their_identifiers_as_home_assistant_needs(servers):
    with Peer5(servers.port) as client:
        client.publish("ids/kept", retain=True)
        client.subscribe("ids/+", 2)
        client.subscribe("ids/end", 1)
        client.subscribe("ids/end", 20_000)
        client.publish("ids/end")
        assert client.until("ids/end") == ["ids/kept"]
    assert [sorted(message.properties.SubscriptionIdentifier) for message in client.messages] == [[2], [2, 20_000]]


def test_the_options_of_a_subscription_are_honoured(servers):
    with Peer5(servers.port) as client, Peer5(servers.port) as other:
        for topic in ("options/never", "options/once"):
            other.publish(topic, retain=True)
        client.subscribe("options/never", retainHandling=2)
        for _ in range(2):
            client.subscribe("options/once", retainHandling=1)
        client.subscribe("options/own", noLocal=True)
        client.subscribe("options/end", retainAsPublished=True)
        client.publish("options/own")
        other.publish("options/end", retain=True)
        assert client.until("options/end") == ["options/once"]
        assert client.messages[-1].retain


def test_a_refusal_gives_its_reason(servers):
    with Peer5(servers.web_port, "wrong", websocket=True) as stranger:
        assert stranger.verdict == "Not authorized"
    with Peer5(servers.web_port, TOKENS.viewer, websocket=True) as viewer:
        assert viewer.subscribe("streamsleep/v1/band/eeg") == "Not authorized"
        assert viewer.subscribe("$share/group/a") == "Shared subscription not supported"
        viewer.publish("streamsleep/v1/band/stage")
        assert wait_until(lambda: viewer.receipts) == ["Not authorized"]
        viewer.paho.unsubscribe("never")
        wait_until(lambda: viewer._grants[-1] == "No subscription found")
    with Peer5(servers.port, name="twin") as first, Peer5(servers.port, name="twin"):
        assert wait_until(lambda: first.farewells)[0] == "Session taken over"


def test_sessions_and_messages_last_as_long_as_was_asked(servers):
    for name, expiry_s in [("patient", 600), ("brief", 1), ("none", 0)]:
        with Peer5(servers.port, name=name, SessionExpiryInterval=expiry_s) as app:
            app.subscribe("lasting/#")
    with Peer5(servers.port) as writer:
        writer.publish("lasting/stale", MessageExpiryInterval=1)
        writer.publish("lasting/end", MessageExpiryInterval=600)
    time.sleep(1.1)
    for name in ("brief", "none", "patient"):
        with Peer5(servers.port, name=name, fresh=False) as app:
            assert app.resumed == (name == "patient")
            assert not app.resumed or app.until("lasting/end") == []
    assert 400 < app.messages[0].properties.MessageExpiryInterval < 600


def test_a_will_waits_for_its_delay_and_may_be_asked_for_on_leaving(servers):
    with Peer5(servers.port) as reader:
        reader.subscribe("will/#")
        for name, delay_s in [("returns", 600), ("replaced", 600), ("away", 1)]:
            will = (f"will/{name}", {"WillDelayInterval": delay_s})
            with Peer5(servers.port, name=name, will=will, SessionExpiryInterval=600) as client:
                client.paho.disconnect(ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
        assert reader.until("will/away") == []
        with Peer5(servers.port, name="returns", fresh=False), Peer5(servers.port, name="replaced"):
            assert reader.until("will/replaced") == ["will/away"]


def test_a_client_gets_no_more_and_nothing_larger_than_it_can_take(servers):
    wishes = {"name": "small", "ReceiveMaximum": 2, "MaximumPacketSize": 100, "SessionExpiryInterval": 600}
    with Peer5(servers.port, **wishes) as small, Peer5(servers.port) as writer:
        small.paho.manual_ack_set(True)
        small.subscribe("small/#")
        for topic, size in [("small/large", 200), ("small/1", 1), ("small/2", 1), ("small/3", 1)]:
            writer.publish(topic, bytes(size))
        small.until("small/2")
        small.subscribe("a/round/trip")
        assert small.topics == ["small/1", "small/2"]
    with Peer5(servers.port, fresh=False, **wishes | {"ReceiveMaximum": 1}) as back:
        assert back.until("small/3") == ["small/1", "small/2"]
        assert [message.dup for message in back.messages] == [True, True, False]


def test_mqtt_js_speaks_version_5_over_tcp_and_a_websocket(servers, tmp_path):
    install = [system_program("npm"), "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    if subprocess.run([*install, "--prefix", tmp_path, "mqtt@5"], check="CI" in os.environ).returncode:
        pytest.skip("npm cannot install MQTT.js here")
    addresses = [f"mqtt://127.0.0.1:{servers.port}", f"ws://127.0.0.1:{servers.web_port}/mqtt"]
    command = [system_program("node"), "-e", MQTT_JS, *addresses, TOKENS.viewer]
    assert subprocess.check_output(command, cwd=tmp_path, text=True, timeout=60) == "N3 300\n"
