"""Tests for two faults that a broker has no way to report in MQTT 3.1.1. NATS has both."""

import logging
from collections.abc import Sequence

from streamsleep.tasks import within
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.client import ConnectionBroke, MqttClient, MqttError

log = logging.getLogger(__name__)

# MQTT allows them in a topic. NATS hangs up on a space, and before 2.10 on a dot.
DOUBTFUL_CHARACTERS = {" ": "a space", ".": "a dot"}
PROBE_EVERY_S = 15.0
_LOST_PROBES = 3  # Together they outlast a cluster's election, and NATS's 30 s before it repeats a message.
_ACKNOWLEDGED_WITHIN_S = 3.0  # Later than that, NATS acknowledges even what it could not store.


async def refuses_in_topics(address: BrokerAddress, character: str) -> bool:
    """Asked with a will, which is withdrawn, so nothing is published. Raises MqttError if there is no telling."""

    async def connect(with_character: str) -> None:
        async with MqttClient().connected(address, will=(f"streamsleep/probe{with_character}topic", b"")):
            pass

    for _ in range(2):  # One hang-up can be chance.
        await connect("-")
        try:
            await connect(character)
        except ConnectionBroke:
            continue
        return False
    return True


async def watch_subscriptions(client: MqttClient, patterns: Sequence[str], topic: str, every_s: float) -> None:
    """While nothing comes, send empty messages to `topic`, which the patterns match. Renew them if none comes back.

    NATS can drop the queue of a persistent session, and still grant its subscriptions. Only unsubscribing cures that,
    and since it would discard a queue that works, it needs this proof.
    """
    probes = 0  # Since the last message.
    while True:
        received = client.messages_received
        await client.stay_connected(every_s)
        if client.messages_received != received or client.owes_acks:  # A broker may be waiting for those.
            probes = 0
        elif probes < _LOST_PROBES:
            probes += await within(_ACKNOWLEDGED_WITHIN_S, client.publish_all([(topic, b"", False)]))
            if client.messages_received != received:
                probes = 0
        elif probes == _LOST_PROBES:
            probes += 1  # Only once, since the broker may just forbid the probes.
            log.warning("the broker delivers nothing on %s, not even a test; subscribing anew", ", ".join(patterns))
            for pattern in patterns:
                await client.unsubscribe(pattern)
            if not await client.subscribe(patterns, qos=1):
                raise MqttError("it forbids the subscription")
