"""The live scorer: one tree of tasks, from the sources to the sinks, and one way to stop."""

import asyncio
import gc
import hashlib
import ipaddress
import logging
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path

from streamsleep.live.config import LiveConfig
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.engine import Engine
from streamsleep.live.intake import PacketIntake, read_source
from streamsleep.live.loop import RunLoop
from streamsleep.live.outputs import open_outputs
from streamsleep.live.session import RESUME_WITHIN_S
from streamsleep.live.signals import run_until_signalled
from streamsleep.live.warm_up import load_live_model
from streamsleep.messages.events import Sink
from streamsleep.publish.mqtt import MqttSink
from streamsleep.publish.terminal import open_view
from streamsleep.publish.wills import WillSink
from streamsleep.scoring.model import Model
from streamsleep.sources.lsl import LslSource
from streamsleep.sources.mqtt import MqttSource, sample_topics
from streamsleep.store.journal import Journal
from streamsleep.store.locks import sole_scorer
from streamsleep.store.writer import StoreWriter
from streamsleep.stream.clock import Clock
from streamsleep.tasks import Job, background, then_set, within
from streamsleep.transport.address import MQTT_PORT, BrokerAddress
from streamsleep.transport.mqtt.broker import embedded_broker
from streamsleep.transport.mqtt.connection import MqttConnection
from streamsleep.transport.tokens import Tokens, tokens_for_tonight

log = logging.getLogger(__name__)

Companion = Callable[[BrokerAddress], Job]

STOP_S = 9.0  # The deadline of a stop. The store's last write and the terminal each get a moment more.
_CLOSING_S = 2.5  # The part of it that is kept for closing, after the broker has had its time.
_LAST_TRY_S = 1.5
_THREAD_TURN_S = 0.0005  # The store's thread needs a turn for every statement, and a label waits for it.


def run_live(
    config: LiveConfig,
    model: Path | None,
    accelerator: str = "auto",
    *,
    as_json: bool = False,
    note: str = "",
    sinks: Sequence[Sink] = (),
    companion: Companion | None = None,
) -> None:
    """Be the process's scorer until a signal comes, with labels on its standard output."""

    async def main(stop: asyncio.Event) -> None:
        loaded = load_live_model(model, accelerator)
        gc.freeze()  # What is loaded by now lives for ever, and walking it would pause a label by tens of milliseconds.
        sys.setswitchinterval(_THREAD_TURN_S)
        with open_view(as_json=as_json, note=note) as view:
            await serve(config, loaded, stop, [*sinks, view], companion)

    run_until_signalled(main)


async def serve(
    config: LiveConfig,
    model: Model,
    stop: asyncio.Event,
    sinks: Sequence[Sink] = (),
    companion: Companion | None = None,
    *,
    clock: Clock | None = None,
) -> None:
    """Score until `stop`, idleness or an error. Then stop intake, finish the nights, store, drain and close.

    `sinks` come on top of those that the configuration names, and `companion` starts once we listen.
    """
    clock, loop = clock or Clock(), asyncio.get_running_loop()
    try:
        async with asyncio.timeout(None) as deadline, AsyncExitStack() as stack:
            scorer = await _open(stack, config, model, sinks, clock)
            try:
                async with background(scorer.loop.keep_time(), *scorer.intake_jobs(stop, companion)):
                    await stop.wait()
                    deadline.reschedule(loop.time() + STOP_S)
            finally:
                end = deadline.when() or loop.time() + STOP_S
                if not deadline.expired():
                    deadline.reschedule(end)
                await scorer.shut_down(end - _CLOSING_S)
    except TimeoutError:
        if not deadline.expired():
            raise
        log.warning("stopping took more than %g s, so the rest was cut short", STOP_S)


async def _open(
    stack: AsyncExitStack, config: LiveConfig, model: Model, sinks: Sequence[Sink], clock: Clock
) -> "_Scorer":
    """Each part is closed before those above it."""
    stopped_s, store = _claim_the_devices(stack, config, clock), None
    tokens = tokens_for_tonight() if config.lan or config.outputs.web else Tokens()
    if (address := config.broker) is None:
        address = await stack.enter_async_context(embedded_broker(_port_of(config), tokens if config.lan else None))
    if config.store is not None:
        await stack.enter_async_context((store := StoreWriter(config.store, clock)).running())
    scorer = _Scorer(config, model, address, store, clock)
    connection, dropped = scorer.connection, scorer.packets.dropped
    if stopped_s > RESUME_WITHIN_S:  # What the broker has kept is of an earlier night, and would pass for this one's.
        await connection.forget_session()
    await stack.enter_async_context(open_outputs(scorer.engine, connection, store, tokens, dropped))
    scorer.engine.dispatcher.add(wills := WillSink(connection), *sinks)
    scorer.engine.start()
    await stack.enter_async_context(background(connection.run(), wills.run()))
    return scorer


class _Scorer:
    """The engine, joined to its store, its broker and its sources."""

    def __init__(
        self,
        config: LiveConfig,
        model: Model,
        address: BrokerAddress,
        store: StoreWriter | None,
        clock: Clock,
    ) -> None:
        self._config, self._topics, self._journal = config, _topics_of(config), store or Journal()
        dispatcher = Dispatcher([] if store is None else [store])
        self.engine = Engine(model, replace(config, broker=address), self._journal, dispatcher, clock)
        # With the same identifier in every run, an outside broker hands over the samples that came in between.
        store_id = store.store_id() if store and self._topics and config.broker else None
        self.connection = connection = MqttConnection(
            address,
            subscriptions=self._topics,
            on_message=lambda topic, payload, retained: self._intake.on_message(topic, payload, retained),
            identifier=store_id and "streamsleep" + _digest(store_id, self._topics),
            defer_acks=store_id is not None,
        )
        self.loop = RunLoop(self.engine, connection)
        self.packets = MqttSource(
            self.loop.accept,
            self.engine.admits,
            channels=config.channels,
            fallbacks=config.fallbacks,
            unit=config.unit,
            now=clock.now,
        )
        self._intake = PacketIntake(self.engine, self.packets.on_message, connection.take_acks if store_id else None)
        dispatcher.add(MqttSink(connection, contact=True), self._intake)

    def intake_jobs(self, stop: asyncio.Event, companion: Companion | None) -> list[Job]:
        config, jobs = self._config, list[Job]([self._accompany(stop, companion)])
        if config.lsl is not None:
            source = LslSource(
                device=str(config.device),
                channels=config.channels,
                fallbacks=config.fallbacks,
                unit=config.unit,
                **vars(config.lsl),
            )
            jobs.append(read_source(source, self.loop.accept))
        if config.source is not None:
            jobs.append(read_source(config.source, self.loop.accept))
        if (idle_s := config.exit_when_idle_s) is not None:
            jobs.append(then_set(stop, self.loop.until(lambda: self.loop.idle_s >= idle_s)))
        return jobs

    async def shut_down(self, until: float) -> None:
        """`until` is a time of the event loop."""
        connection, stored = self.connection, asyncio.Event()
        self._intake.close()
        self.engine.close()
        self._journal.write([], then=stored.set)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(until), background(self.loop.keep_time()):
                await stored.wait()
                # A broker that has never answered gets one more try, and no long wait.
                if connection.has_connected or await within(_LAST_TRY_S, connection.connected.wait()):
                    await connection.drained()
                    self.engine.confirm()
        if connection.backlog:
            log.warning("the broker is away, so %d messages were not published", connection.backlog)
        if dropped := self.packets.dropped:
            log.warning("dropped packets: %s", ", ".join(f"{n} {why.replace('_', ' ')}" for why, n in dropped.items()))

    async def _accompany(self, stop: asyncio.Event, companion: Companion | None) -> None:
        engine, connection = self.engine, self.connection
        if self._topics:
            await connection.connected.wait()
            log.info("ready: waiting for samples on %s at %s", self._topics[0], connection.address)
        if companion is not None:
            await companion(connection.address)
        if self._config.exit_with_night:
            await self.loop.until(lambda: engine.last_heard is not None and not engine.sessions)
            stop.set()


def _claim_the_devices(stack: AsyncExitStack, config: LiveConfig, clock: Clock) -> float:
    """Two scorers with one identifier would throw each other off the broker. Returns what `sole_scorer` gives."""
    if config.store is None or not config.mqtt or _port_of(config) == 0:
        return 0.0
    broker = config.broker or BrokerAddress(port=_port_of(config))
    name = "mqtt-" + _digest(_topics_of(config), _place_of(broker))
    refusal = f"is already scoring these devices on {broker} into {config.store}. Stop it, or choose another --store."
    return stack.enter_context(sole_scorer(config.store, name, refusal, clock))


def _topics_of(config: LiveConfig) -> list[str]:
    return sample_topics(None if config.lsl else config.device) if config.mqtt else []


def _port_of(config: LiveConfig) -> int:
    return config.broker.port if config.broker else MQTT_PORT if config.port is None else config.port


def _place_of(broker: BrokerAddress) -> str:
    """The same for all the names of a broker."""
    try:
        host = min(str(found[4][0]) for found in socket.getaddrinfo(broker.host, broker.port))
        return f"{'' if ipaddress.ip_address(host).is_loopback else host}:{broker.port}"
    except (OSError, ValueError):
        return f"{broker.host}:{broker.port}"


def _digest(*parts: object) -> str:
    return hashlib.sha256("".join(map(str, parts)).encode()).hexdigest()[:12]
