"""Scores one bucket. Nothing is published before the broker has stored a checkpoint that contains it."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from streamsleep.errors import StreamsleepError
from streamsleep.fleet.bucket_link import BucketLink
from streamsleep.fleet.checkpoint import DamagedCheckpoint, Message, decode_checkpoint, encode_checkpoint
from streamsleep.fleet.journal import Nights
from streamsleep.live.engine import Limits
from streamsleep.live.loop import RunLoop, first_to_end
from streamsleep.live.metrics import Meter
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
_PARTING_S = 15.0
_EXPIRE_EVERY_S = 600.0


@dataclass(frozen=True)
class ShardSettings:
    """`limits.max_devices` is for a whole worker."""

    broker: BrokerAddress
    channels: Sequence[str] = ()
    unit: str | None = None
    limits: Limits = field(default_factory=Limits)


class _HeldMeter(Meter):
    """A label's latency lasts until it is released."""

    def __init__(self, nights: Nights, link: BucketLink, source: MqttSource) -> None:
        super().__init__(nights.engine, link, source.dropped)
        self.heard: dict[str, float] = {}

    def labelled(self, device: str, heard: float) -> None:
        self.heard.setdefault(device, heard)

    def released(self, heard: dict[str, float]) -> None:
        for device, moment in heard.items():
            super().labelled(device, moment)


class Shard:
    def __init__(
        self, model: Model, settings: ShardSettings, bucket: int, generation: int, has_room: Callable[[], bool]
    ) -> None:
        self.bucket, self.generation = bucket, generation
        self.link = BucketLink(settings.broker, bucket, generation, self._on_message)
        self._nights = Nights(model, settings.limits)
        self.engine = engine = self._nights.engine
        self._loop = RunLoop(engine)
        self._source = MqttSource(
            self._accept,
            lambda device: device in engine.sessions or has_room(),
            channels=settings.channels,
            unit=settings.unit,
        )
        self.meter = _HeldMeter(self._nights, self.link, self._source)
        engine.sinks += [MqttSink(self.link, wills=False), self.meter]
        self._early: list[tuple[str, bytes, bool]] | None = []  # Packets that came before we knew their nights.
        self._early_bytes = 0
        self._leaving, self._finalise = asyncio.Event(), False
        self._devices_at_once = _DEVICES_AT_ONCE
        self.link.on_connect.append(self._store_all_again)

    @property
    def is_serving(self) -> bool:
        return self._early is None and self.link.connected.is_set() and not self._leaving.is_set()

    def leave(self, *, finalise: bool = False) -> None:
        """Makes `run` return: the nights are ended if `finalise`, and otherwise left for the next owner."""
        self._finalise = self._finalise or finalise
        self._leaving.set()

    async def run(self) -> None:
        """Raises Deposed if the bucket has a newer owner."""
        await first_to_end(self.link.run(), self._serve(), self._give_up_parting(), grace_s=1.0)

    async def _serve(self) -> None:
        await self._take_over()
        await first_to_end(self._loop.keep_time(self.link, hears_by_link=True), self._expire(), self._publish())

    async def _take_over(self) -> None:
        for device, payload in (await self.link.claim()).items():
            try:
                checkpoint = decode_checkpoint(payload)
                if checkpoint.owed:
                    self.link.hold(device).extend(checkpoint.owed)
                self._nights.take_over(checkpoint)
            except DamagedCheckpoint as error:
                log.warning('cannot go on with the night of "%s": %s', device, error)
                self.link.hold(device)
            await asyncio.sleep(0)  # The worker's other buckets are live.
        early, self._early = self._early or [], None
        for packet in early:
            self._source.on_message(*packet)
        self.engine.tick(listening=False)  # The broker may have queued more, so silence means nothing yet.

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._early is None:
            self._source.on_message(topic, payload, retained)
        elif self._early_bytes < _MOST_EARLY_BYTES:
            self._early.append((topic, payload, retained))
            self._early_bytes += len(payload) + 200
        else:
            self._source.dropped["backlog"] += 1

    def _accept(self, delivery: Delivery) -> None:
        device = delivery.device
        if device not in self.engine.sessions and (right := topics.bucket(device)) != self.bucket:
            raise StreamsleepError(f"it publishes to eeg/{self.bucket}, and its bucket is eeg/{right}")
        if len(self.link.held.get(device, ())) > _MOST_HELD_MESSAGES:
            self._source.dropped["backlog"] += 1
        elif not self._nights.is_straggler(delivery):
            self._loop.accept(delivery)

    async def _publish(self) -> None:
        """Until we have left, with nothing held."""
        link, engine = self.link, self.engine
        while not self._leaving.is_set():
            link.holding.clear()
            await (self._commit() if link.held else first_to_end(link.holding.wait(), self._leaving.wait()))
        self._loop.accepting = False
        if self._finalise:
            engine.close()
        else:
            engine.flush()
            for device in engine.sessions:
                link.hold(device)
        while link.held:
            await self._commit()

    async def _commit(self) -> None:
        link, meter = self.link, self.meter
        owed = {device: link.held.pop(device) for device in list(islice(link.held, self._devices_at_once))}
        heard = {device: meter.heard.pop(device) for device in owed if device in meter.heard}
        if not await link.store({device: self._encode(device, messages) for device, messages in owed.items()}):
            self._devices_at_once = max(1, self._devices_at_once // 4)  # In case it was our load that slowed it.
            for device, messages in owed.items():
                link.hold(device)[:0] = messages
            meter.heard |= heard
            return
        self._devices_at_once = min(_DEVICES_AT_ONCE, self._devices_at_once + 1)
        meter.released(heard)
        await link.release(owed)
        for device, messages in owed.items():
            if messages and device not in self.engine.sessions:
                link.hold(device)  # Or each new owner would publish the end of this night again.

    def _encode(self, device: str, owed: list[Message]) -> bytes:
        if (checkpoint := self._nights.checkpoint(device, with_samples=not self._loop.accepting)) is None:
            return b""
        checkpoint.owed = owed
        return encode_checkpoint(checkpoint)

    def _store_all_again(self) -> None:
        """A broker that restarted may have forgotten the checkpoints and the claim."""
        for device in (*self.engine.sessions, *self._nights.finished):
            self.link.hold(device)

    async def _expire(self) -> None:
        while True:
            await asyncio.sleep(_EXPIRE_EVERY_S)
            for device in self._nights.expire():
                self.link.hold(device)

    async def _give_up_parting(self) -> None:
        await self._leaving.wait()
        backlog = math.inf
        while self.link.backlog < backlog and self.link.has_connected:
            backlog = self.link.backlog
            await asyncio.sleep(_PARTING_S)
