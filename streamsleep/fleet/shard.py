"""Scores one bucket: the run loop of `streamsleep run`, with the bucket's link for a source and its own journal.

No packet is acknowledged, and no label published, before the broker has stored what the next owner would need.
"""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from streamsleep.cues.rules import Rule
from streamsleep.errors import StreamsleepError
from streamsleep.fleet.bucket_connection import BucketConnection
from streamsleep.fleet.checkpoint import Checkpoint, Message
from streamsleep.fleet.database import Database
from streamsleep.fleet.journal import Nights
from streamsleep.fleet.outbox import Outbox
from streamsleep.fleet.packet_log import PacketLog
from streamsleep.fleet.packing import Damaged
from streamsleep.fleet.rules import BucketRules, is_cue
from streamsleep.live.engine import Limits
from streamsleep.live.loop import RunLoop, first_to_end
from streamsleep.live.metrics import Meter, Readings
from streamsleep.messages import topics
from streamsleep.publish.mqtt import MqttSink
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.mqtt import MqttSource
from streamsleep.transport.address import BrokerAddress

log = logging.getLogger(__name__)

_DEVICES_AT_ONCE = 64
_MOST_HELD_MESSAGES = 5000  # Of one device, so that its checkpoint fits into a message.
_MOST_EARLY_BYTES = 64 << 20
_REDELIVERY_S = 35.0  # NATS repeats an unacknowledged packet after 30 s, behind newer ones.
_PARTING_S = 15.0
_LAST_ROWS_S = 12.0
_EXPIRE_EVERY_S = 600.0


@dataclass(frozen=True)
class ShardSettings:
    """`limits.max_devices` is for a whole worker."""

    broker: BrokerAddress
    channels: Sequence[str] = ()
    fallbacks: Sequence[str] = ()
    unit: str | None = None
    limits: Limits = field(default_factory=Limits)
    rules: Sequence[Rule] = ()
    invert: bool = False


class _HeldMeter(Meter):
    """A label's latency lasts until it is released."""

    def __init__(self, nights: Nights, link: BucketConnection, source: MqttSource, outbox: Outbox) -> None:
        super().__init__(nights.engine, link, source.dropped)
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


class Shard(RunLoop):
    def __init__(
        self,
        model: Model,
        settings: ShardSettings,
        bucket: int,
        generation: int,
        has_room: Callable[[], bool],
        database: Database | None = None,
    ) -> None:
        self.bucket, self.generation = bucket, generation
        self.link = link = BucketConnection(settings.broker, bucket, generation, self._on_message)
        self.outbox = Outbox(link, database, lambda device: device in self.engine.sessions)
        self._log, self._nights = PacketLog(link.retain), Nights(model, settings.limits, self.outbox.add)
        super().__init__(self._nights.engine)
        self._source = MqttSource(
            self.accept,
            lambda device: device in self.engine.sessions or has_room(),
            channels=settings.channels,
            fallbacks=settings.fallbacks,
            unit=settings.unit,
        )
        mqtt = MqttSink(link, wills=False)
        self._rules = BucketRules(settings.rules, self.outbox, link, mqtt, invert=settings.invert)
        self.meter = _HeldMeter(self._nights, link, self._source, self.outbox)
        self.engine.sinks += [mqtt, *self._rules.sinks, self.meter]
        self._early: list[tuple[str, bytes, bool]] | None = []  # Packets that came before we knew their nights.
        self._early_bytes = 0
        self._unlogged: bytes | None = None  # The packet that is being accepted, unless it comes from the log.
        self._leaving, self._finalise = asyncio.Event(), False
        self._devices_at_once = _DEVICES_AT_ONCE
        link.on_connect.append(self._on_connect)

    @property
    def is_serving(self) -> bool:
        return self._early is None and self.link.connected.is_set() and not self._leaving.is_set()

    def leave(self, *, finalise: bool = False) -> None:
        """Makes `run` return: the nights are ended if `finalise`, and otherwise left for the next owner."""
        self._finalise = self._finalise or finalise
        self._leaving.set()
        self.link.has_work.set()

    async def run(self) -> None:
        """Raises LeaseLost if the bucket has a newer owner."""
        await first_to_end(self.link.run(), self._serve(), self._give_up_parting(), grace_s=1.0)

    def accept(self, delivery: Delivery) -> None:
        device, session = delivery.device, self.engine.sessions.get(delivery.device)
        if session is None and (right := topics.bucket(device)) != self.bucket:
            raise StreamsleepError(f"it publishes to eeg/{self.bucket}, and its bucket is eeg/{right}")
        if len(self.link.held.get(device, ())) > _MOST_HELD_MESSAGES:
            self._source.dropped["backlog"] += 1
        elif (session and session.night.session == delivery.session) or not self._nights.is_straggler(delivery):
            super().accept(delivery)
            if self._unlogged is not None and (session or device in self.link.held):
                self._log.append(device, self._unlogged)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._early is not None:
            self._early_bytes += len(payload) + 200
            if self._early_bytes < _MOST_EARLY_BYTES:
                self._early.append((topic, payload, retained))
            else:
                self._source.dropped["backlog"] += 1
        elif self.accepting:
            self._unlogged = payload
            self._source.on_message(topic, payload, retained)
            self.link.owe_ack()

    async def _serve(self) -> None:
        await self._take_over()
        time_keeping = self.keep_time(self.link, hears_by_link=True)
        await first_to_end(time_keeping, self._expire(), self.outbox.run(), self._publish())

    async def _take_over(self) -> None:
        checkpoints, segments = await self.link.claim()
        last_packets = {}
        for device, payload in checkpoints.items():
            try:
                checkpoint = Checkpoint.decode(payload)
            except Damaged as error:
                log.warning('cannot go on with the night of "%s": %s', device, error)
                self.link.hold(device)
                continue
            if checkpoint.owed:  # A cue would by now fall on another wave, or into another stage.
                self.link.hold(device).extend(message for message in checkpoint.owed if not is_cue(message))
            last_packets[device] = checkpoint.last_packet
            self.outbox.take_over(device, checkpoint.parcels)
            self._rules.take_over(device, checkpoint)
            try:
                self._nights.take_over(checkpoint)
            except StreamsleepError as error:  # Such as a model that takes other channels.
                log.warning('cannot go on with the night of "%s": %s', device, error)
                self.link.hold(device)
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
        link = self.link
        while not self._leaving.is_set():
            await link.has_work.wait()
            await self._commit()
        link.gather_acks()  # What comes from now on is the next owner's.
        self.accepting = False
        if self._finalise:
            self.engine.close()
        await self._commit_all()
        if self._finalise:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.outbox.drain(), _LAST_ROWS_S)
            await self._commit_all()

    async def _commit_all(self) -> None:
        await self._commit()
        while self.link.held or self.link.has_staged:
            await self._commit()

    async def _commit(self) -> None:
        """Store the new packets and the checkpoints of some held devices. Then acknowledge, and publish."""
        link, meter = self.link, self.meter
        self.engine.flush()
        self._rules.flush()
        self._log.seal()
        for device in self._log.overdue():
            link.hold(device)
        owed = {device: link.held.pop(device) for device in list(islice(link.held, self._devices_at_once))}
        heard = {device: meter.heard.pop(device) for device in owed if device in meter.heard}
        checkpoints = {device: self._checkpoint(device, messages) for device, messages in owed.items()}
        if not await link.store({device: checkpoint.encode() for device, checkpoint in checkpoints.items()}):
            self._devices_at_once = max(1, self._devices_at_once // 4)  # In case it was our load that slowed it.
            for device, messages in owed.items():
                link.hold(device)[:0] = messages
            meter.heard |= heard
        elif owed:
            self._devices_at_once = min(_DEVICES_AT_ONCE, self._devices_at_once + 1)
            meter.released(heard)
            await link.release(owed)
            self._let_go(checkpoints)

    def _checkpoint(self, device: str, owed: list[Message]) -> Checkpoint:
        checkpoint, is_whole = self._nights.checkpoint(device)
        checkpoint.last_packet = self._log.last_packet(device, is_whole=is_whole)
        checkpoint.owed, checkpoint.parcels = owed, self.outbox.stage(device)
        checkpoint.rules = self._rules.snapshot(device)
        return checkpoint

    def _let_go(self, stored: dict[str, Checkpoint]) -> None:
        """Of all that these checkpoints, which are now stored and published, have made unnecessary."""
        self._log.cover({device: checkpoint.last_packet for device, checkpoint in stored.items()})
        for device, checkpoint in stored.items():
            self.outbox.confirm(device, checkpoint.parcels)
            is_over = device not in self.engine.sessions
            if any(is_over or (message.leaf == "trigger" and not is_cue(message)) for message in checkpoint.owed):
                self.link.hold(device)  # Or a new owner would publish the night's end, or ring the alarm, again.
            elif checkpoint.is_empty and device not in self.link.held:
                self._log.forget(device)

    def _on_connect(self) -> None:
        """A broker that restarted may have forgotten all that we retained."""
        self._await_redelivery()
        self.outbox.stage_all_again()
        for device in (*self.engine.sessions, *self._nights.finished) if self._early is None else ():
            self.link.hold(device)

    def _await_redelivery(self) -> None:
        for session in self.engine.sessions.values():
            session.timeline.patient_until = self.engine.clock.now() + _REDELIVERY_S

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(_EXPIRE_EVERY_S)
            for device in self._nights.expire():
                for sink in self.engine.sinks:
                    sink.forget(device)
                self.link.hold(device)

    async def _give_up_parting(self) -> None:
        await self._leaving.wait()
        backlog = math.inf
        while self.link.backlog + len(self.outbox) < backlog and self.link.has_connected:
            backlog = self.link.backlog + len(self.outbox)
            await asyncio.sleep(_PARTING_S)
