"""Who gets to see the labels: the broker, the phone page, and the outputs that options turn on."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from streamsleep.live.acting import choose_rules, open_acting
from streamsleep.messages.news import Sink
from streamsleep.phone.https import Https, load_certificate
from streamsleep.phone.invitation import invite
from streamsleep.phone.library import Library
from streamsleep.phone.listener import serve_page
from streamsleep.phone.offer import Offer
from streamsleep.phone.scope import Scope
from streamsleep.publish.home_assistant import HomeAssistantSink
from streamsleep.publish.markers import MarkerSink
from streamsleep.publish.mqtt import MqttSink
from streamsleep.transport.address import MQTT_PORT, BrokerAddress
from streamsleep.transport.mqtt.broker import embedded_broker
from streamsleep.transport.mqtt.connection import MqttConnection
from streamsleep.transport.tokens import Tokens, tokens_for_tonight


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
    https: Https | None = None
    control: bool = False  # Whether the address that is printed may set the alarm.
    alarm: str | None = None
    webhook: str | None = field(default=None, repr=False)
    ring: bool = True
    speaker: str | None = None
    events: bool = False
    invert: bool = False

    @cached_property
    def tokens(self) -> Tokens:
        return tokens_for_tonight()


@asynccontextmanager
async def open_broker(audience: Audience) -> AsyncIterator[BrokerAddress]:
    if audience.broker is not None:
        yield audience.broker
    else:
        port = MQTT_PORT if audience.port is None else audience.port
        async with embedded_broker(port, audience.tokens if audience.lan else None) as address:
            yield address


@asynccontextmanager
async def open_outputs(
    audience: Audience, link: MqttConnection, mqtt: MqttSink, store: Path | None = None
) -> AsyncIterator[list[Sink]]:
    """Serves the page, and gives the sinks that the options ask for."""
    rules = choose_rules(audience.rules, audience.alarm)
    async with AsyncExitStack() as stack:
        sinks: list[Sink] = []
        markers = None
        if audience.lsl_markers:
            sinks.append(markers := MarkerSink(lan=audience.lan))
            stack.push_async_callback(markers.close)
        if audience.home_assistant:
            sinks.append(HomeAssistantSink(link, rules))
        alarms, acting = await stack.enter_async_context(open_acting(rules, audience, link, mqtt, markers, store))
        sinks += acting
        if audience.web:
            sinks.append(scope := Scope())
            certificate = None if audience.https is None else load_certificate(audience.https, lan=audience.lan)
            library = None if store is None else Library(store)
            offer = Offer(audience.tokens, audience.lan, certificate, link.address, scope, alarms, library)
            port = await stack.enter_async_context(serve_page(audience.web_port, offer))
            invite(port, offer, control=audience.control)
        yield sinks
