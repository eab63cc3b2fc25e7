"""Puts a live scorer together: sources, engine, store and sinks."""

import asyncio
import gc
import hashlib
import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamsleep.live.audience import Audience, open_broker, open_outputs
from streamsleep.live.engine import Engine, Limits
from streamsleep.live.loop import RunLoop, first_to_end
from streamsleep.messages.news import Sink
from streamsleep.publish.mqtt import MqttSink
from streamsleep.publish.view import View
from streamsleep.scoring.model import Model
from streamsleep.sources.lsl import LslSource
from streamsleep.sources.mqtt import MqttSource, sample_topics
from streamsleep.store.database import StoreFull
from streamsleep.store.writing import NightStore
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.connection import MqttConnection

log = logging.getLogger(__name__)

_LAST_TRY_S = 1.5
_PARTING_S = 10.0
_GC_THRESHOLD = 10_000  # With thousands of devices a full collection takes 0.2 s, so it must be rare.


@dataclass(frozen=True)
class Settings:
    """`device` is the LSL stream's name in topics, or with `mqtt` alone the only device to score."""

    audience: Audience
    lsl: LslSource | None = None
    mqtt: bool = False
    device: str | None = None
    channels: Sequence[str] = ()
    fallbacks: Sequence[str] = ()
    unit: str | None = None
    store: Path | None = None
    reopen_within_s: float = 0.0  # A night that was ended this recently goes on.
    hop_s: float | None = None
    limits: Limits = field(default_factory=Limits)
    exit_when_idle_s: float | None = None
    exit_with_night: bool = False
    metrics: tuple[str, int] | None = None  # Host and port.
    sinks: Sequence[Sink] = ()  # Besides those that the audience asks for.


async def serve(
    model: Model,
    settings: Settings,
    view: View,
    stop: asyncio.Event,
    companion: Callable[[BrokerAddress], Coroutine[Any, Any, None]] | None = None,
) -> None:
    """Score until `stop` or idleness, then finalise and see the last labels off. `companion` starts once we listen."""
    async with AsyncExitStack() as stack:
        address = await stack.enter_async_context(open_broker(settings.audience))
        store = _open_store(settings, address, stack)
        engine = Engine(model, [], store, limits=settings.limits, hop_s=settings.hop_s)
        loop = RunLoop(engine)
        packets = MqttSource(
            loop.accept, engine.admits, channels=settings.channels, fallbacks=settings.fallbacks, unit=settings.unit
        )
        topics = sample_topics(None if settings.lsl else settings.device) if settings.mqtt else []
        link = MqttConnection(
            address, subscriptions=topics, on_message=packets.on_message, identifier=_identifier(store, topics)
        )
        mqtt = MqttSink(link, contact=True)
        engine.sinks += [
            mqtt,
            *await stack.enter_async_context(
                open_outputs(settings.audience, link, mqtt, settings.store if store else None)
            ),
        ]
        engine.sinks += [*settings.sinks, stack.enter_context(view)]
        if settings.metrics is not None:
            from streamsleep.live.monitoring import monitoring_one  # A slow import, and seldom asked for.

            await stack.enter_async_context(monitoring_one(*settings.metrics, engine, link, packets.dropped))
        if settings.device is not None:
            engine.expect(settings.device)

        async def begin() -> None:
            if settings.mqtt:
                await link.connected.wait()
                log.info("ready: waiting for samples on %s at %s", topics[0], address)
            if companion is not None:
                await companion(address)
            while not (settings.exit_with_night and engine.last_heard is not None and not engine.sessions):
                await asyncio.sleep(0.5)

        gc.freeze()  # What is loaded by now lives for ever, and walking it would pause a label by tens of milliseconds.
        gc.set_threshold(_GC_THRESHOLD)
        connection = asyncio.create_task(link.run())
        ticks = loop.keep_time(link, hears_by_link=settings.lsl is None, exit_when_idle_s=settings.exit_when_idle_s)
        try:
            await first_to_end(
                stop.wait(), connection, ticks, begin(), *([loop.read(settings.lsl)] if settings.lsl else [])
            )
        finally:
            loop.accepting = False
            engine.close()
            await _part(link, connection, mqtt)
            if store is not None and not link.backlog:
                store.confirm()
            if packets.dropped:
                counts = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in packets.dropped.items())
                log.warning("dropped packets: %s", counts)


def _open_store(settings: Settings, address: BrokerAddress, stack: AsyncExitStack) -> NightStore | None:
    if settings.store is None:
        return None
    try:
        store = NightStore(settings.store, str(address), reopen_within_s=settings.reopen_within_s)
    except StoreFull as error:
        log.warning("%s Scoring goes on, and this night is not stored.", error)
        return None
    stack.callback(store.close)
    return store


def _identifier(store: NightStore | None, topics: Sequence[str]) -> str | None:
    """The same after a crash, so that the broker hands over the samples that came in between."""
    if store is None or not topics:
        return None
    return "streamsleep" + hashlib.sha256(f"{store.id}{topics}".encode()).hexdigest()[:12]


async def _part(link: MqttConnection, connection: asyncio.Task[None], mqtt: MqttSink) -> None:
    if not connection.done():
        # A broker that has never answered gets one more try, and no long wait.
        sent = await link.drain(_LAST_TRY_S) or (link.has_connected and await link.drain(_PARTING_S))
        if not sent:
            log.warning("the broker is away, so %d messages were not published", link.backlog)
    await mqtt.close()
    was_connected = link.connected.is_set()
    connection.cancel()
    await asyncio.gather(connection, return_exceptions=True)
    if was_connected:
        await link.forget_session()
