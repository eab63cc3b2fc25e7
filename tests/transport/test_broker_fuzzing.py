"""Damaged conversations in both versions of MQTT, fed to the broker without a socket.

For a longer run, set FUZZ_ROUNDS.
"""

import asyncio
import os
import random

from audience import field
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamsleep.transport.mqtt.broker.access import Role
from streamsleep.transport.mqtt.broker.handler import ClientHandler
from streamsleep.transport.mqtt.broker.router import Router
from streamsleep.transport.mqtt.codec.fields import encode_properties
from streamsleep.transport.mqtt.codec.packets import ApplicationMessage, PacketType, body_span, packet

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 3000))
EEG, STAGE, SECRET = b"streamsleep/v1/band/eeg", b"streamsleep/v1/band/stage", b"somebody's EEG"
USER = b"\x26" + field(b"key") + field("µ".encode())
OF_MESSAGE = [b"\1\1", b"\2\0\0\1\0", b"\3" + field(b"text"), b"\x08" + field(b"r"), b"\x09" + field(b"\0"), USER, USER]


def conversation(version):
    """One of each packet that a client may send, as (kind, body, flags)."""

    def properties(*parts):
        return encode_properties(*parts) if version == 5 else b""

    wishes = properties(b"\x11\0\0\0\x09", b"\x21\0\2", b"\x27\0\0\1\0", b"\x22\0\5", b"\x17\1", b"\x19\0", USER)
    will = properties(b"\x18\0\0\0\1", *OF_MESSAGE) + field(b"will") + field(b"gone")
    request = (
        field(b"MQTT") + bytes([version, 0xCC, 0, 60]) + wishes + field(b"fuzz") + will + field(b"u") + field(b"p")
    )
    filters = field(b"#") + b"\1" + field(b"streamsleep/v1/+/stage") + (b"\x1d" if version == 5 else b"\2")
    return [
        (PacketType.CONNECT, request, 0),
        (PacketType.SUBSCRIBE, b"\0\1" + properties(b"\x0b\x81\1", USER) + filters, 2),
        (PacketType.PUBLISH, field(EEG) + properties() + b"samples", 0),
        (PacketType.PUBLISH, field(STAGE) + b"\0\2" + properties(*OF_MESSAGE) + b"{}", 3),
        (PacketType.PUBLISH, field(EEG) + b"\0\3" + properties(*OF_MESSAGE), 4),
        (PacketType.PUBREL, b"\0\3", 2),
        (PacketType.PUBACK, b"\0\1", 0),
        (PacketType.PINGREQ, b"", 0),
        (PacketType.UNSUBSCRIBE, b"\0\4" + properties(USER) + field(b"a"), 2),
        (
            PacketType.DISCONNECT,
            b"\4" + properties(b"\x11\0\0\0\0", b"\x1f" + field(b"why")) if version == 5 else b"",
            0,
        ),
    ]


def damage(data, rng):
    start = rng.randrange(len(data) + 1)
    end = start + rng.choice([0, 1, 1, 1, 2, 9])
    patches = [b"", rng.randbytes(1), bytes([rng.randrange(48)]), b"\xff" * 4, b"#", b"\x23\0\1", data[start:end] * 2]
    return data[:start] + rng.choice(patches) + data[end:]


def damaged_conversation(rng):
    """Most damage stays within a packet's frame, so that it reaches the parser of that packet."""
    parts = conversation(rng.choice([4, 5, 5]))
    for _ in range(rng.randint(0, 3)):
        kind, body, flags = parts[at := rng.randrange(len(parts))]
        others = [(rng.choice(list(PacketType)), body, flags), (kind, body, rng.randrange(16)), rng.choice(parts)]
        parts[at] = rng.choice(others) if rng.random() < 0.2 else (kind, damage(body, rng), flags)
    stream = b"".join(packet(*part) for part in parts[: rng.choice([-1, None])])
    return damage(stream, rng) if rng.random() < 0.2 else stream


class Line:
    def __init__(self, router, role):
        self.written, self.closed = bytearray(), False
        self.connection = ClientHandler(router, self, lambda _: role)

    def write(self, data):
        self.written += data

    def close(self):
        self.closed = True

    def topics_heard(self):
        """Everything must be whole packets, and paho must accept the properties of each message."""
        topics, start = [], 0
        while start < len(self.written):
            header, (first, start) = self.written[start], body_span(self.written, start)
            if header >> 4 == PacketType.PUBLISH:
                end = first + 2 + int.from_bytes(self.written[first : first + 2])
                topics.append(bytes(self.written[first + 2 : end]))
                Properties(PacketTypes.PUBLISH).unpack(bytes(self.written[end + (2 if header & 6 else 0) : start]))
        assert start == len(self.written)
        return topics


async def converse(pieces, role):
    router, request = Router(), field(b"MQTT") + b"\5\2\0\0\0" + field(b"bystander")
    bystander, client = Line(router, Role.LOCAL), Line(router, role)
    router.publish(ApplicationMessage(EEG.decode(), SECRET, retain=True))
    bystander.connection.feed(
        packet(PacketType.CONNECT, request) + packet(PacketType.SUBSCRIBE, b"\0\1\0" + field(b"#") + b"\x21", 2)
    )
    for piece in pieces:
        client.connection.feed(piece)
    await asyncio.sleep(0)
    client.connection.drop()
    router.publish(ApplicationMessage("end", b""))
    await asyncio.sleep(0)
    *heard, last = bystander.topics_heard()
    assert (last, bystander.closed) == (b"end", False)
    router.clear()
    return heard, client


def test_no_damage_crashes_the_broker_disturbs_another_client_or_opens_a_forbidden_topic():
    async def fuzz():
        errors, deliveries, leaks = [], 0, 0
        asyncio.get_running_loop().set_exception_handler(lambda _loop, context: errors.append(context))
        for seed in range(ROUNDS):
            rng = random.Random(seed)
            stream, role = damaged_conversation(rng), rng.choice([Role.LOCAL, Role.DEVICE, Role.VIEWER, None])
            heard, client = await converse([stream], role)
            assert not errors, seed
            assert role is Role.LOCAL or SECRET not in client.written, seed
            assert role is Role.LOCAL or all(role is Role.DEVICE and b"/eeg" in topic for topic in heard), seed
            deliveries, leaks = deliveries + len(heard), leaks + (SECRET in client.written)
        assert min(deliveries, 20 * leaks) > ROUNDS / 2, "the conversations must get far enough to show something"

    asyncio.run(fuzz())


def test_a_conversation_has_the_same_effect_however_it_is_cut():
    async def compare():
        for seed in range(100):
            stream = damaged_conversation(random.Random(seed))
            (heard, whole), (heard_cut, cut) = [
                await converse(pieces, Role.DEVICE) for pieces in ([stream], [bytes([byte]) for byte in stream])
            ]
            assert (heard, len(whole.written)) == (heard_cut, len(cut.written))

    asyncio.run(compare())
