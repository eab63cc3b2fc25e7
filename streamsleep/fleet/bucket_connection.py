"""One bucket's connection to the broker, which only the bucket's newest owner can hold.

Every owner connects under the same client identifier, so the broker cuts off the one before. That one finds a
higher generation in the retained claim, and stays away.
"""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

from streamsleep.errors import StreamsleepError
from streamsleep.fleet import packet_log
from streamsleep.fleet.checkpoint import HeldMessage
from streamsleep.fleet.retained import PROMPT_S, ROOT, as_number, nodes_of, read_retained
from streamsleep.messages import topics
from streamsleep.sources.mqtt import probe_topic
from streamsleep.tasks import task_group
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.mqtt.client import MqttError, OnMessage
from streamsleep.transport.mqtt.connection import MqttConnection

log = logging.getLogger(__name__)

_DOUBTS = 10
_PORTION_BYTES = 2 << 20  # Each must be acknowledged promptly.
# Packets are logged and acknowledged in batches, well before Mosquitto stops at 20 or NATS repeats them after 5 s.
_ACK_EVERY, _ACK_WITHIN_S = 10, 1.0


class LeaseLost(StreamsleepError):
    """The error that ends a shard whose bucket has a newer owner."""


class BucketConnection(MqttConnection):
    """A bucket's connection. What a sink sends is `held`, by device, until a stored checkpoint covers it."""

    outbox_limit_bytes = math.inf  # It cannot grow while the broker is away, since no packet comes then.

    def __init__(
        self, address: BrokerAddress, bucket: int, generation: int, on_message: OnMessage, settle_s: float
    ) -> None:
        self._settle_s = settle_s
        for _ in range(bucket % (len(address.others) + 1)):
            address = address.next_node()
        super().__init__(
            address,
            subscriptions=[f"{topics.ROOT}/+/eeg/{bucket}"],
            on_message=on_message,
            identifier=f"streamsleepbucket{bucket}",
            quiet=True,
            defer_acks=True,
            probe_topic=probe_topic(bucket),
        )
        self._loop = asyncio.get_running_loop()
        self.held: dict[str, list[HeldMessage]] = {}
        self.has_work = asyncio.Event()  # For `store`.
        self.bucket, self._generation, self._root = bucket, generation, f"{ROOT}/{bucket}/"
        self._claim, self._census, self._checkpoints = (self._root + name for name in ("claim", "census", "device/"))
        self._staged: dict[str, bytes] = {}
        self._owed_acks, self._prompt_until, self._ack_delay_s = 0, 0.0, 0.0
        self._acks: list[Callable[[], None]] = []
        self._ack_timer: asyncio.TimerHandle | None = None
        self._stored: set[str] = set()
        self._connections = self._claimed_on = 0
        self.on_connect.append(self._count_connection)

    @property
    def backlog(self) -> int:
        return super().backlog + sum(map(len, self.held.values()))

    @property
    def has_staged(self) -> bool:
        return bool(self._staged)

    def send(self, topic: str, payload: bytes, *, retain: bool = False, replace: bool = False) -> None:
        device, leaf = topic.split("/", 3)[2:]
        held = self.hold(device)
        if replace:
            held[:] = [message for message in held if message.leaf != leaf]
        held.append(HeldMessage(leaf, payload, retain))

    def hold(self, device: str) -> list[HeldMessage]:
        """Ask for a checkpoint of the device, with or without messages."""
        self.has_work.set()
        return self.held.setdefault(device, [])

    def retain(self, name: str, payload: bytes) -> None:
        """Stage a message under the bucket's topic, to go ahead of the next checkpoints. An empty one is removed."""
        self._staged[name] = payload

    def owe_ack(self) -> None:
        """A packet has been taken. It is acknowledged after the next `store`."""
        self._owed_acks += 1
        if self._owed_acks >= _ACK_EVERY:
            self.has_work.set()
        elif self._ack_timer is None:
            # A packet that follows our acknowledgements at once has probably waited for them, and so will the next.
            has_waited = self._loop.time() < self._prompt_until
            self._ack_delay_s = 0.0 if has_waited else min(_ACK_WITHIN_S, 8 * self._ack_delay_s + 0.002)
            self._ack_timer = self._loop.call_later(self._ack_delay_s, self.has_work.set)

    async def before_sending(self) -> None:
        own, *others = nodes_of(self.address)
        claims = [await read_retained(own, self._claim)]

        async def ask(node: BrokerAddress) -> None:
            with contextlib.suppress(MqttError, TimeoutError):
                async with asyncio.timeout(PROMPT_S):
                    claims.append(await read_retained(node, self._claim))

        async with task_group() as group:
            for node in others:
                group.create_task(ask(node))
        if any(as_number(claim.get(self._claim)) > self._generation for claim in claims):
            raise LeaseLost(f"another fleet has taken over on the broker {self.address}. Run one fleet on a broker.")

    async def claim(self) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """Become the owner. Returns the checkpoints by device, and the packet log's segments by slot."""
        attempts = doubts = 0
        # The last owner cuts us off again until it sees our claim, so that cannot wait for subscribers to be back.
        resume_after_s, self.resume_after_s = self.resume_after_s, 0.0
        while True:
            await self.connected.wait()
            self._claimed_on = 0
            if not await self._write({}):
                continue
            self.resume_after_s = resume_after_s
            await asyncio.sleep(self._settle_s if attempts < _DOUBTS else 10 * self._settle_s)
            attempts += 1
            if (answer := await self._read_checkpoints()) is None:
                if attempts == _DOUBTS:
                    log.warning(
                        "the broker does not give back what we retain, so buckets wait. Restart any of its nodes "
                        "that is down, and let this user read and write %s/#.",
                        ROOT,
                    )
                continue
            checkpoints, segments, missing = answer
            doubts += 1
            if missing <= 0 or doubts >= _DOUBTS:
                if missing > 0:
                    log.warning("the broker has lost %d checkpoints of bucket %d", missing, self.bucket)
                self._stored = set(checkpoints)
                return checkpoints, segments

    async def _read_checkpoints(self) -> tuple[dict[str, bytes], dict[str, bytes], int] | None:
        """With the number that are missing. Only a node that shows our claim is known to have all that came before."""
        for node in nodes_of(self.address):
            with contextlib.suppress(MqttError):
                records = await read_retained(node, f"{self._root}+")
                if as_number(records.get(self._claim)) == self._generation:
                    folders = self._checkpoints, f"{self._root}{packet_log.FOLDER}/"
                    found = await read_retained(node, *(f"{folder}+" for folder in folders), promptly=False)
                    checkpoints, segments = (_within(folder, found) for folder in folders)
                    return checkpoints, segments, as_number(records.get(self._census)) - len(checkpoints)
        return None

    async def read(self, folders: Iterable[str], *, node: int) -> dict[str, bytes]:
        """What was staged in these folders, by name, as one of the broker's nodes has it. Waits for the broker."""
        patterns = [f"{self._root}{folder}/+" for folder in folders]
        while True:
            await self.connected.wait()
            nodes = nodes_of(self.address)
            with contextlib.suppress(MqttError):
                return _within(self._root, await read_retained(nodes[node % len(nodes)], *patterns, promptly=False))
            node += 1
            await asyncio.sleep(self._settle_s)

    async def store(self, checkpoints: Mapping[str, bytes]) -> bool:
        """Retain what is staged and these checkpoints, then acknowledge the packets. False if it may have failed."""
        self.has_work.clear()
        self.gather_acks()
        staged, self._staged = self._staged, {}
        records = {self._root + name: payload for name, payload in staged.items()}
        started, is_sure = self._loop.time(), True
        for portion in _portions(records | self._checkpoint_records(checkpoints)):
            if not (is_sure := await self._write(portion)):
                self._staged = staged | self._staged
                break
            staged = {name: payload for name, payload in staged.items() if self._root + name not in portion}
        if is_sure and self._acks:
            while self._acks:
                self._acks.pop(0)()
            now = self._loop.time()
            self._prompt_until = now + 2 * (now - started)
        if self.held or not is_sure:
            self.has_work.set()
        return is_sure

    def _checkpoint_records(self, checkpoints: Mapping[str, bytes]) -> dict[str, bytes]:
        """The census lets the next owner see that an answer is incomplete, so it never counts more than is there."""
        kept = {device for device, payload in checkpoints.items() if payload}
        removed = checkpoints.keys() - kept
        recount = self._claimed_on != self._connections or bool(removed) or not kept <= self._stored
        self._stored -= removed
        self._stored |= kept
        records = {self._checkpoints + device: checkpoints[device] for device in kept}
        if recount:
            records[self._census] = b"%d" % len(self._stored)
        return records | {self._checkpoints + device: b"" for device in removed}

    async def _write(self, records: Mapping[str, bytes]) -> bool:
        """Retain them, behind our claim if the broker may lack that. False if it may have failed."""
        started, connection = self._loop.time(), self._connections
        if self._claimed_on != connection:
            super().send(self._claim, b"%d" % self._generation, retain=True)
        for topic, payload in records.items():
            super().send(topic, payload, retain=True)
        await self.drained()
        is_sure = self._loop.time() - started < PROMPT_S and connection == self._connections
        self._claimed_on = connection if is_sure else 0
        return is_sure

    async def release(self, messages: Mapping[str, list[HeldMessage]]) -> None:
        for device, owed in messages.items():
            for leaf, payload, retain in owed:
                super().send(f"{topics.ROOT}/{device}/{leaf}", payload, retain=retain)
        await self.drained()

    def gather_acks(self) -> None:
        """Set aside the acknowledgements that are owed by now, for the next `store` to send."""
        # With none owed, the client may have packets that nobody has taken: early ones, or those for the next owner.
        if self._owed_acks:
            self._acks.append(self.take_acks())
            self._owed_acks = 0
        if self._ack_timer is not None:
            self._ack_timer.cancel()
            self._ack_timer = None

    def _count_connection(self) -> None:
        self._connections += 1


def _within(folder: str, payloads: Mapping[str, bytes]) -> dict[str, bytes]:
    return {topic.removeprefix(folder): payload for topic, payload in payloads.items() if topic.startswith(folder)}


def _portions(records: Mapping[str, bytes]) -> Iterator[dict[str, bytes]]:
    portion, size = dict[str, bytes](), 0
    for topic, payload in records.items():
        if size > _PORTION_BYTES:
            yield portion
            portion, size = {}, 0
        portion[topic], size = payload, size + len(payload)
    if portion:
        yield portion
