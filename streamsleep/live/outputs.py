"""Opens the sinks that the configuration asks for: the rules, the page, LSL markers, Home Assistant and metrics."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from streamsleep.cues.bedside import open_cues
from streamsleep.live.engine import Engine
from streamsleep.live.metrics import Meter
from streamsleep.phone.control_room import ControlRoom
from streamsleep.phone.eeg import EegSink
from streamsleep.phone.https import load_certificate
from streamsleep.phone.invitation import invite
from streamsleep.phone.library import Library
from streamsleep.phone.listener import serve_page
from streamsleep.phone.site_config import SiteConfig
from streamsleep.publish.home_assistant import HomeAssistantSink
from streamsleep.publish.markers import MarkerSink
from streamsleep.publish.terminal import TriggerNotices
from streamsleep.store.writer import StoreWriter
from streamsleep.transport.mqtt.connection import MqttConnection
from streamsleep.transport.tokens import Tokens


@asynccontextmanager
async def open_outputs(
    engine: Engine, connection: MqttConnection, store: StoreWriter | None, tokens: Tokens, dropped: Mapping[str, int]
) -> AsyncIterator[None]:
    """Adds them to the engine's dispatcher. `dropped` is the source's count of packets, by reason."""
    config, options, dispatcher = engine.config, engine.config.outputs, engine.dispatcher
    async with AsyncExitStack() as stack:
        if options.metrics is not None:
            from streamsleep.live.monitoring import monitoring  # A slow import, and seldom asked for.

            def trouble() -> str | None:
                return None if connection.connected.is_set() else "the broker is away"

            dispatcher.add(meter := Meter(engine, connection, dropped))
            await stack.enter_async_context(monitoring(*options.metrics, meter.read, trouble))
        if options.lsl_markers:
            dispatcher.add(markers := MarkerSink(engine.clock, lan=config.lan))
            stack.push_async_callback(markers.close)
        if options.home_assistant:
            dispatcher.add(HomeAssistantSink(connection, config.cues.rules))
        dispatcher.add(TriggerNotices())
        earlier, saved = ([], None) if store is None else (store.recent_triggers(), store.saved_rules())
        cues = open_cues(config.cues, engine.clock, dispatcher.dispatch, earlier=earlier, saved=saved)
        dispatcher.add(rules := await stack.enter_async_context(cues))
        if options.web:
            dispatcher.add(eeg := EegSink(), room := ControlRoom(rules, earlier))
            certificate = None if options.https is None else load_certificate(options.https, lan=config.lan)
            library = None if config.store is None else Library(config.store)
            site = SiteConfig(
                tokens,
                config.lan,
                certificate,
                connection.address,
                eeg,
                rules,
                library,
                origins=options.origins,
                control_room=room,
            )
            invite(await stack.enter_async_context(serve_page(options.web_port, site)), site, control=options.control)
        yield
