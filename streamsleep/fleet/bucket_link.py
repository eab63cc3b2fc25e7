"""One bucket's connection to the broker, which only the bucket's newest owner can hold.

Every owner connects under the same client identifier, so the broker cuts off the one before. That one finds a
higher generation in the retained claim, and stays away.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping

import aiomqtt

from streamsleep.errors import StreamsleepError
from streamsleep.fleet.checkpoint import Message
from streamsleep.fleet.retained import PROMPT_S, ROOT, as_number, nodes_of, read_retained
from streamsleep.messages import topics
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.link import Link

log = logging.getLogger(__name__)

_SETTLE_S = 0.5  # For a cluster to cut off the old owner at another node, and to spread its last writes.
_DOUBTS = 10


class Deposed(StreamsleepError):
    """The bucket has a newer owner."""


class BucketLink(Link):
    """What a sink sends is `held`, by device, until the shard has stored a checkpoint that covers it."""

    def __init__(
        self, address: BrokerAddress, bucket: int, generation: int, on_message: Callable[[str, bytes, bool], None]
    ) -> None:
        for _ in range(bucket % (len(address.others) + 1)):
            address = address.next_node()
        super().__init__(
            address,
            subscriptions=[f"{topics.ROOT}/+/eeg/{bucket}"],
            on_message=on_message,
            identifier=f"streamsleepbucket{bucket}",
            quiet=True,
        )
        self.held: dict[str, list[Message]] = {}
        self.holding = asyncio.Event()
        self._bucket, self._generation = bucket, generation
        self._claim, self._census, self._checkpoints = (f"{ROOT}/{bucket}/{x}" for x in ("claim", "census", "device/"))
        self._stored: set[str] = set()
        self._connections = self._claimed_on = 0
        self.on_connect.append(self._count_connection)

    @property
    def backlog(self) -> int:
        return super().backlog + sum(map(len, self.held.values()))

    def send(self, topic: str, payload: bytes, *, retain: bool = False, replace: bool = False) -> None:
        device, leaf = topic.split("/", 3)[2:]
        held = self.hold(device)
        if replace:
            held[:] = [message for message in held if message.leaf != leaf]
        held.append(Message(leaf, payload, retain))

    def hold(self, device: str) -> list[Message]:
        """Ask for a checkpoint of the device, with or without messages."""
        self.holding.set()
        return self.held.setdefault(device, [])

    async def check_turn(self) -> None:
        own, *others = nodes_of(self.address)
        claims = [await read_retained(own, self._claim)]
        asking = (asyncio.wait_for(read_retained(node, self._claim), PROMPT_S) for node in others)
        claims += [claim for claim in await asyncio.gather(*asking, return_exceptions=True) if isinstance(claim, dict)]
        if any(as_number(claim.get(self._claim)) > self._generation for claim in claims):
            raise Deposed(f"another fleet has taken over on the broker {self.address}. Run one fleet on a broker.")

    async def claim(self) -> dict[str, bytes]:
        """Become the owner. Returns each device's checkpoint."""
        attempts = doubts = 0
        while True:
            await self.connected.wait()
            self._claimed_on = 0
            if not await self.store({}, count=False):
                continue
            await asyncio.sleep(_SETTLE_S if attempts < _DOUBTS else 10 * _SETTLE_S)
            attempts += 1
            if (answer := await self._read_checkpoints()) is None:
                if attempts == _DOUBTS:
                    log.warning(
                        "the broker does not give back what we retain, so buckets wait. Restart any of its nodes "
                        "that is down, and let this user read and write %s/#.",
                        ROOT,
                    )
                continue
            checkpoints, missing = answer
            doubts += 1
            if missing <= 0 or doubts >= _DOUBTS:
                if missing > 0:
                    log.warning("the broker has lost %d checkpoints of bucket %d", missing, self._bucket)
                self._stored = set(checkpoints)
                return checkpoints

    async def _read_checkpoints(self) -> tuple[dict[str, bytes], int] | None:
        """With the number that are missing. Only a node that shows our claim is known to have all that came before."""
        for node in nodes_of(self.address):
            with contextlib.suppress(aiomqtt.MqttError, OSError):
                records = await read_retained(node, f"{ROOT}/{self._bucket}/+")
                if as_number(records.get(self._claim)) == self._generation:
                    found = await read_retained(node, f"{self._checkpoints}+", promptly=False)
                    checkpoints = {name.removeprefix(self._checkpoints): payload for name, payload in found.items()}
                    return checkpoints, as_number(records.get(self._census)) - len(found)
        return None

    async def store(self, checkpoints: Mapping[str, bytes], *, count: bool = True) -> bool:
        """Retain checkpoints; an empty one is removed. False if that may have failed."""
        started, connection = time.monotonic(), self._connections
        kept = {device for device, payload in checkpoints.items() if payload}
        removed = checkpoints.keys() - kept
        recount = count and (self._claimed_on != connection or bool(removed) or not kept <= self._stored)
        if self._claimed_on != connection:
            super().send(self._claim, b"%d" % self._generation, retain=True)
        self._stored -= removed
        self._stored |= kept
        # The census lets the next owner see that an answer is incomplete, so it never counts more than is there.
        for device in kept:
            super().send(self._checkpoints + device, checkpoints[device], retain=True)
        if recount:
            super().send(self._census, b"%d" % len(self._stored), retain=True)
        for device in removed:
            super().send(self._checkpoints + device, b"", retain=True)
        await self._acknowledged()
        is_sure = time.monotonic() - started < PROMPT_S and connection == self._connections
        self._claimed_on = connection if is_sure else 0
        return is_sure

    async def release(self, messages: Mapping[str, list[Message]]) -> None:
        for device, owed in messages.items():
            for leaf, payload, retain in owed:
                super().send(f"{topics.ROOT}/{device}/{leaf}", payload, retain=retain)
        await self._acknowledged()

    async def _acknowledged(self) -> None:
        while not await self.drain(60):
            pass

    def _count_connection(self) -> None:
        self._connections += 1
