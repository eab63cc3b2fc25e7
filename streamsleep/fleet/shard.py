"""Scores one bucket: the run loop of `streamsleep run`, with the bucket's connection for a source and its own journal.

No packet is acknowledged, and no label published, before the broker has stored what the next owner would need.
"""

import asyncio
import logging
from collections.abc import Callable
from itertools import islice

from streamsleep.errors import StreamsleepError
from streamsleep.fleet.bucket_connection import BucketConnection
from streamsleep.fleet.checkpoint import Checkpoint, HeldMessage
from streamsleep.fleet.database import Database
from streamsleep.fleet.journal import ShardJournal
from streamsleep.fleet.outbox import Outbox
from streamsleep.fleet.packet_log import PacketLog
from streamsleep.fleet.rules import BucketRules, is_cue
from streamsleep.fleet.tuning import ShardTuning
from streamsleep.live.config import LiveConfig
from streamsleep.live.engine import Engine
from streamsleep.live.loop import RunLoop
from streamsleep.live.metrics import Meter, Readings
from streamsleep.messages import topics
from streamsleep.messages.events import DeviceGone
from streamsleep.publish.mqtt import MqttSink
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.mqtt import MqttSource
from streamsleep.store.packing import Damaged
from streamsleep.stream.clock import Clock
from streamsleep.tasks import background, then_set, within

log = logging.getLogger(__name__)

_DEVICES_AT_ONCE = 64
_MOST_HELD_MESSAGES = 5000  # Of one device, so that its checkpoint fits into a message.
_MOST_EARLY_BYTES = 64 << 20
_REDELIVERY_S = 35.0  # NATS repeats an unacknowledged packet after 30 s, behind newer ones.
LEAVING_S = 8.0
_LAST_ROWS_S = 6.0
_EXPIRE_EVERY_S = 600.0


class _HeldMeter(Meter):
    """A shard's meter, for which a label's latency lasts until it is released."""

    def __init__(self, engine: Engine, connection: BucketConnection, source: MqttSource, outbox: Outbox) -> None:
        super().__init__(engine, connection, source.dropped)
        self.heard: dict[str, float] = {}
        self._outbox = outbox

    def labelled(self, device: str, heard: float) -> None:
        self.heard.setdefault(device, heard)

    def released(self, heard: dict[str, float]) -> None:
        for device, moment in heard.items():
            super().labelled(device, moment)

    def read(self) -> Readings:
        readings = super().read()
        readings.levels["unstored_parcels", ""] = len(self._outbox)
        return readings


class Shard:
    """One bucket's owner for one `generation`. The configuration's `max_devices` is for a whole worker."""

    def __init__(
        self,
        model: Model,
        config: LiveConfig,
        bucket: int,
        generation: int,
        has_room: Callable[[], bool],
        database: Database | None = None,
        *,
        tuning: ShardTuning | None = None,
        clock: Clock | None = None,
    ) -> None:
        assert config.broker is not None
        self.bucket, self.generation = bucket, generation
        clock, tuning = clock or Clock(), tuning or ShardTuning()
        self.connection = connection = BucketConnection(
            config.broker, bucket, generation, self._on_message, tuning.settle_s
        )
        self.outbox = Outbox(connection, database, lambda device: device in self.engine.sessions, clock, tuning)
        self._log, self._nights = (
            PacketLog(connection.retain, tuning),
            ShardJournal(model, config, clock, self.outbox.add),
        )
        self.engine, dispatcher = self._nights.engine, self._nights.engine.dispatcher
        self._loop, self._is_accepting = RunLoop(self.engine, connection), True
        self._source = MqttSource(
            self._accept,
            lambda device: device in self.engine.sessions or has_room(),
            channels=config.channels,
            fallbacks=config.fallbacks,
            unit=config.unit,
            now=clock.now,
        )
        self._rules = BucketRules(config.cues, bucket, clock, dispatcher.dispatch)
        self.meter = _HeldMeter(self.engine, connection, self._source, self.outbox)
        dispatcher.add(MqttSink(connection), self._rules, self.outbox, self.meter)
        self._early: list[tuple[str, bytes, bool]] | None = []  # Packets that came before we knew their nights.
        self._early_bytes = 0
        self._unlogged: bytes | None = None  # The packet that is being accepted, unless it comes from the log.
        self._leaving, self._finalise = asyncio.Event(), False
        self._devices_at_once = _DEVICES_AT_ONCE
        connection.on_connect.append(self._on_connect)

    @property
    def is_serving(self) -> bool:
        return self._early is None and self.connection.connected.is_set() and not self._leaving.is_set()

    def leave(self, *, finalise: bool = False) -> None:
        """Makes `run` return: the nights are ended if `finalise`, and otherwise left for the next owner."""
        self._finalise = self._finalise or finalise
        self._leaving.set()
        self.connection.has_work.set()

    async def run(self) -> None:
        """Raises LeaseLost if the bucket has a newer owner."""
        left = asyncio.Event()
        async with background(self.connection.run(), then_set(left, self._serve()), self._give_up_leaving(left)):
            await left.wait()

    def _accept(self, delivery: Delivery) -> None:
        device, session = delivery.device, self.engine.sessions.get(delivery.device)
        if session is None and (right := topics.bucket(device)) != self.bucket:
            raise StreamsleepError(f"it publishes to eeg/{self.bucket}, and its bucket is eeg/{right}")
        if len(self.connection.held.get(device, ())) > _MOST_HELD_MESSAGES:
            self._source.dropped["backlog"] += 1
        elif (session and session.night.session == delivery.session) or not self._nights.is_straggler(delivery):
            self._loop.accept(delivery)
            if self._unlogged is not None and (session or device in self.connection.held):
                self._log.append(device, self._unlogged)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._early is not None:
            self._early_bytes += len(payload) + 200
            if self._early_bytes < _MOST_EARLY_BYTES:
                self._early.append((topic, payload, retained))
            else:
                self._source.dropped["backlog"] += 1
        elif self._is_accepting:
            self._unlogged = payload
            self._source.on_message(topic, payload, retained)
            self.connection.owe_ack()

    async def _serve(self) -> None:
        await self._take_over()
        async with background(self._loop.keep_time(), self._expire(), self.outbox.run()):
            await self._publish()

    async def _take_over(self) -> None:
        checkpoints, segments = await self.connection.claim()
        last_packets = {}
        for device, payload in checkpoints.items():
            try:
                checkpoint = Checkpoint.decode(payload)
            except Damaged as error:
                log.warning('cannot go on with the night of "%s": %s', device, error)
                self.connection.hold(device)
                continue
            if checkpoint.owed:  # A cue would by now fall on another wave, or into another stage.
                self.connection.hold(device).extend(
                    message for message in checkpoint.owed if not _is_trigger(message, cue=True)
                )
            last_packets[device] = checkpoint.last_packet
            self.outbox.take_over(device, checkpoint.records)
            self._rules.take_over(device, checkpoint.session.night if checkpoint.session else None, checkpoint.rules)
            try:
                self._nights.take_over(checkpoint)
            except StreamsleepError as error:  # Such as a model that takes other channels.
                log.warning('cannot go on with the night of "%s": %s', device, error)
                self.connection.hold(device)
            await asyncio.sleep(0)  # The worker's other buckets are live.
        self._await_redelivery()
        for count, (device, payload) in enumerate(self._log.recover(segments, last_packets), 1):
            self._source.on_message(f"{topics.ROOT}/{device}/eeg", payload, False)
            if count % 100 == 0:
                await asyncio.sleep(0)
        early, self._early = self._early or [], None
        for packet in early:
            self._on_message(*packet)
        self.engine.tick(listening=False)  # The broker may have queued more, so silence means nothing yet.

    async def _publish(self) -> None:
        """Until we have left, with nothing held."""
        connection = self.connection
        while not self._leaving.is_set():
            await connection.has_work.wait()
            await self._commit()
        connection.gather_acks()  # What comes from now on is the next owner's.
        self._is_accepting = False
        if self._finalise:
            self.engine.close()
        await self._commit_all()
        if self._finalise:
            await within(_LAST_ROWS_S, self.outbox.drain())
            await self._commit_all()

    async def _commit_all(self) -> None:
        await self._commit()
        while self.connection.held or self.connection.has_staged:
            await self._commit()

    async def _commit(self) -> None:
        """Store the new packets and the checkpoints of some held devices. Then acknowledge, and publish."""
        connection, meter = self.connection, self.meter
        self.engine.flush()
        self._log.seal()
        for device in self._log.overdue():
            connection.hold(device)
        owed = {device: connection.held.pop(device) for device in list(islice(connection.held, self._devices_at_once))}
        heard = {device: meter.heard.pop(device) for device in owed if device in meter.heard}
        checkpoints = {device: self._checkpoint(device, messages) for device, messages in owed.items()}
        if not await connection.store({device: checkpoint.encode() for device, checkpoint in checkpoints.items()}):
            self._devices_at_once = max(1, self._devices_at_once // 4)  # In case it was our load that slowed it.
            for device, messages in owed.items():
                connection.hold(device)[:0] = messages
            meter.heard |= heard
        elif owed:
            self._devices_at_once = min(_DEVICES_AT_ONCE, self._devices_at_once + 1)
            meter.released(heard)
            await connection.release(owed)
            self._let_go(checkpoints)

    def _checkpoint(self, device: str, owed: list[HeldMessage]) -> Checkpoint:
        checkpoint, is_whole = self._nights.checkpoint(device)
        checkpoint.last_packet = self._log.last_packet(device, is_whole=is_whole)
        checkpoint.owed, checkpoint.records = owed, self.outbox.stage(device)
        checkpoint.rules = self._rules.snapshot(device)
        return checkpoint

    def _let_go(self, stored: dict[str, Checkpoint]) -> None:
        """Of all that these checkpoints, which are now stored and published, have made unnecessary."""
        self._log.cover({device: checkpoint.last_packet for device, checkpoint in stored.items()})
        for device, checkpoint in stored.items():
            self.outbox.confirm(device, checkpoint.records)
            is_over = device not in self.engine.sessions
            if any(is_over or _is_trigger(message, cue=False) for message in checkpoint.owed):
                self.connection.hold(device)  # Or a new owner would publish the night's end, or ring the alarm, again.
            elif checkpoint.is_empty and device not in self.connection.held:
                self._log.forget(device)

    def _on_connect(self) -> None:
        """A broker that restarted may have forgotten all that we retained."""
        self._await_redelivery()
        self.outbox.stage_all_again()
        for device in (*self.engine.sessions, *self._nights.finished) if self._early is None else ():
            self.connection.hold(device)

    def _await_redelivery(self) -> None:
        for session in self.engine.sessions.values():
            session.timeline.patient_until = self.engine.clock.now() + _REDELIVERY_S

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(_EXPIRE_EVERY_S)
            for device in self._nights.expire():
                self.engine.dispatcher.dispatch(DeviceGone(device))
                self.connection.hold(device)

    async def _give_up_leaving(self, left: asyncio.Event) -> None:
        """What is not out by then stays with the broker, for the next owner."""
        await self._leaving.wait()
        await asyncio.sleep(LEAVING_S if self.connection.has_connected else 0)
        left.set()


def _is_trigger(message: HeldMessage, *, cue: bool) -> bool:
    return message.leaf == "trigger" and is_cue(message.payload) == cue
