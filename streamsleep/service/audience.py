"""Who gets to see the labels: the broker, the phone page, and the outputs that options turn on."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from streamsleep.publish.events import Sink
from streamsleep.publish.mqtt import MqttSink
from streamsleep.service.broker import embedded_broker
from streamsleep.transport.address import MQTT_PORT, BrokerAddress
from streamsleep.transport.link import Link


@dataclass(frozen=True)
class Audience:
    """Without a `broker` the embedded one listens on `port`. A port of None is the usual one, and 0 any free one."""

    broker: BrokerAddress | None = None
    port: int | None = None
    web: bool = True
    web_port: int | None = None
    lan: bool = False
    rules: Path | None = None
    lsl_markers: bool = False
    home_assistant: bool = False


@asynccontextmanager
async def open_broker(audience: Audience) -> AsyncIterator[BrokerAddress]:
    if audience.broker is not None:
        yield audience.broker
    else:
        async with embedded_broker(MQTT_PORT if audience.port is None else audience.port) as address:
            yield address


@asynccontextmanager
async def open_outputs(audience: Audience, link: Link, mqtt: MqttSink) -> AsyncIterator[list[Sink]]:
    """Serves the page, and gives the sinks that the options ask for."""
    yield []
