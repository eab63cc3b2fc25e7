"""Reads what a broker has retained."""

import asyncio

from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.client import MqttClient, MqttError

ROOT = "streamsleep/fleet/v1"
# While NATS elects a leader it gives up on its store after four seconds or more, and then acknowledges a message that
# it has not retained, or leaves one out of its answer. So only a prompt answer counts.
PROMPT_S = 3.0


async def read_retained(address: BrokerAddress, *patterns: str, promptly: bool = True) -> dict[str, bytes]:
    """Payloads by topic. Raises MqttError."""
    payloads, now = dict[str, bytes](), asyncio.get_running_loop().time
    async with MqttClient(lambda topic, payload, _: payloads.update({topic: payload})).connected(address) as client:
        started = now()
        # MQTT marks no end of the retained messages, but at QoS 0 they all precede the answer to the next request.
        for pattern in patterns:
            await client.subscribe([pattern], qos=0)
            await client.unsubscribe(pattern)
        if promptly and now() - started > PROMPT_S:
            raise MqttError("it answers too slowly")
    return {topic: payload for topic, payload in payloads.items() if payload}


async def read_claims(address: BrokerAddress) -> list[int]:
    """The generations of the buckets' last owners. Raises MqttError."""
    return [as_number(claim) for claim in (await read_retained(address, f"{ROOT}/+/claim")).values()]


def nodes_of(address: BrokerAddress) -> list[BrokerAddress]:
    """Asking one is not enough: after another's death, a NATS node may answer with old messages until that returns."""
    return [address, *address.others]


def as_number(payload: bytes | None) -> int:
    return int(payload) if payload and payload.isdigit() and len(payload) < 30 else 0
