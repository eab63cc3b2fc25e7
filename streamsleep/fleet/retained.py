"""Reads what a broker has retained."""

import logging
import time
import uuid

import aiomqtt

from streamsleep.transport.address import BrokerAddress

ROOT = "streamsleep/fleet/v1"
# While NATS elects a leader it gives up on its store after four seconds or more, and then acknowledges a message that
# it has not retained, or leaves one out of its answer. So only a prompt answer counts.
PROMPT_S = 3.0

_PATIENCE_S = 30.0
_MUTE = logging.Logger("mqtt", logging.CRITICAL + 1)


async def read_retained(address: BrokerAddress, *patterns: str, promptly: bool = True) -> dict[str, bytes]:
    """Payloads by topic. Raises aiomqtt.MqttError."""
    async with aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        tls_context=address.tls_context(),
        identifier=f"streamsleep{uuid.uuid4().hex[:12]}",
        timeout=_PATIENCE_S,
        logger=_MUTE,
    ) as client:
        started = time.monotonic()
        # MQTT marks no end of the retained messages, but at QoS 0 they all precede the answer to the next request.
        for pattern in patterns:
            await client.subscribe(pattern, 0)
            await client.unsubscribe(pattern)
        if promptly and time.monotonic() - started > PROMPT_S:
            raise aiomqtt.MqttError("it answers too slowly")
        messages = [await anext(client.messages) for _ in range(len(client.messages))]
    payloads = {message.topic.value: message.payload for message in messages}
    return {topic: payload for topic, payload in payloads.items() if isinstance(payload, bytes) and payload}


async def read_claims(address: BrokerAddress) -> list[int]:
    """The generations of the buckets' last owners. Raises aiomqtt.MqttError."""
    return [as_number(claim) for claim in (await read_retained(address, f"{ROOT}/+/claim")).values()]


def nodes_of(address: BrokerAddress) -> list[BrokerAddress]:
    """Asking one is not enough: after another's death, a NATS node may answer with old messages until that returns."""
    return [address, *address.others]


def as_number(payload: bytes | None) -> int:
    return int(payload) if payload and payload.isdigit() and len(payload) < 30 else 0
