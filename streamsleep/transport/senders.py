"""Sends samples to a scorer, as a headband would: for replay, the demo and the bridge."""

import asyncio
import contextlib
import logging
import uuid
from collections import deque
from collections.abc import AsyncIterator, Iterator, Sequence
from itertools import zip_longest
from types import TracebackType
from typing import Self

import numpy as np
import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.messages.packet import LARGEST_BYTES, Packet, encode_binary, encode_json
from streamsleep.messages.topics import bucket, topic
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import is_biopotential
from streamsleep.tasks import background, within
from streamsleep.transport.address import BrokerAddress
from streamsleep.transport.lsl import QUEUE_SAMPLES, load_pylsl
from streamsleep.transport.mqtt.connection import MqttConnection

log = logging.getLogger(__name__)

_LSL_UNITS = {"V": "volts", "mV": "millivolts", "uV": "microvolts", "nV": "nanovolts"}
_LSL_TYPES = {"": "EEG", "motion": "ACC", "breathing": "RESP", "misc": "AUX"}
_LSL_LINGER_S = 5.0
_MOST_UNSCORED_PACKETS = 300  # Mosquitto drops what a subscriber has not read beyond 1,000 messages.
_MOST_UNSENT_PACKETS = 50
_PATIENCE_S = 10.0


def in_packet_sizes(chunk: Chunk) -> Iterator[Chunk]:
    most = LARGEST_BYTES // (32 * len(chunk.samples))  # Room for any number written out.
    for start in range(0, chunk.samples.shape[1], most):
        samples = chunk.samples[:, start : start + most].astype(np.float32)
        yield Chunk(samples, chunk.rate_hz, chunk.index + start, chunk.unit)


class LslSender:
    """An LSL outlet whose timestamps follow the samples' positions, so that gaps show and speed does not."""

    def __init__(
        self,
        name: str,
        rate_hz: float,
        channels: Sequence[str],
        *,
        unit: str | None = "uV",
        kinds: Sequence[str] = (),
        units: Sequence[str] = (),
        source_id: str | None = None,
        lan: bool = False,
    ) -> None:
        """An empty one of the `units` stands for `unit`, unless its channel measures no voltage."""
        if not name:
            raise StreamsleepError("an LSL stream needs a name. Give one with --name.")
        self._pylsl = pylsl = load_pylsl(lan=lan)
        source_id = source_id or f"streamsleep-{uuid.uuid4().hex[:12]}"
        info = pylsl.StreamInfo(name, "EEG", len(channels), rate_hz, "float32", source_id)
        described = info.desc().append_child("channels")
        for label, kind, own_unit in zip_longest(channels, kinds, units, fillvalue=""):
            stated = own_unit or (unit if is_biopotential(label, kind or "eeg") else None) or ""
            channel = described.append_child("channel").append_child_value("label", label)
            channel.append_child_value("type", _LSL_TYPES.get(kind, kind.upper()))
            channel.append_child_value("unit", _LSL_UNITS.get(stated, stated))
        self._outlet = pylsl.StreamOutlet(info, max_buffered=int(QUEUE_SAMPLES / rate_hz))
        self._origin: float | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        # An outlet cannot be asked whether all is sent, and discards the rest when it goes.
        for _ in range(int(_LSL_LINGER_S / 0.1) if error is None else 0):
            if self._outlet.have_consumers():
                await asyncio.sleep(0.1)
        del self._outlet

    async def ready(self) -> None:
        """Wait for the first listener. liblsl has no event for that, only a call that cannot be cancelled."""
        while not self._outlet.have_consumers():
            await asyncio.sleep(0.05)

    def send(self, chunk: Chunk) -> None:
        last_s = (chunk.end - 1) / chunk.rate_hz
        if self._origin is None:
            self._origin = self._pylsl.local_clock() - chunk.index / chunk.rate_hz
        self._outlet.push_chunk(chunk.samples.T, self._origin + last_s)

    async def catch_up(self) -> None:
        """LSL has no way to tell how far a listener has read."""


class MqttSender:
    """A publisher of one session of one device. If the broker refuses it, its block ends with that error.

    While the broker is away, up to `OUTBOX_BYTES` wait, and are sent in order.
    Packets are binary unless `as_json`. `fleet` uses the bucket's topic. `start` dates the night.
    """

    def __init__(
        self,
        address: BrokerAddress,
        device: str,
        channels: Sequence[str] = (),
        *,
        kinds: Sequence[str] = (),
        units: Sequence[str] = (),
        start: float | None = None,
        as_json: bool = False,
        fleet: bool = False,
        follow_scorer: bool = False,
    ) -> None:
        self.session = uuid.uuid4().hex[:12]
        self._topic = topic(device, f"eeg/{bucket(device)}" if fleet else "eeg")
        self._encode = encode_json if as_json else encode_binary
        self._described = tuple(channels), tuple(kinds), tuple(units), start
        heard = [topic(device, "stage")] if follow_scorer else []
        self.connection = MqttConnection(
            address, subscriptions=heard, on_message=self._note_progress, resume_after_s=3.0, strict_topics=True
        )
        self._last: Chunk | None = None
        self._unscored: deque[float] | None = deque() if follow_scorer else None  # Where each packet ends, in seconds.
        self._progress = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._block = self._connected()
        await self._block.__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._block.__aexit__(kind, error, traceback)

    async def ready(self, patience_s: float | None = None) -> None:
        """Wait for the broker; raises if it has not answered in time."""
        if not await within(patience_s, self.connection.connected.wait()):
            raise StreamsleepError(
                f"no broker answers at {self.connection.address}. Start `streamsleep run --mqtt`, or use --broker."
            )

    def send(self, chunk: Chunk) -> None:
        for part in in_packet_sizes(chunk):
            self._last = part
            self.connection.send(self._topic, self._encode(Packet(self.session, self._last, False, *self._described)))
            if self._unscored is not None:
                self._unscored.append(self._last.end / chunk.rate_hz)

    async def catch_up(self) -> None:
        """Wait for the broker, and for a scorer that is falling behind, so that neither drops anything."""
        if self.connection.backlog > _MOST_UNSENT_PACKETS:
            await self.connection.drained()
        while self._scorer_is_behind():
            self._progress.clear()
            if not await within(_PATIENCE_S, self._progress.wait()):
                log.warning("no scorer answers on this broker; sending on regardless")
                self._unscored = None

    @contextlib.asynccontextmanager
    async def _connected(self) -> AsyncIterator[None]:
        async with background(self.connection.run()):
            try:
                yield
            except BaseException:
                if self.connection.has_connected:
                    await self._end_session(patience_s=1.0)
                raise
            if not await self._end_session(_PATIENCE_S):
                raise StreamsleepError(f"the broker {self.connection.address} went away with samples still unsent.")

    async def _end_session(self, patience_s: float) -> bool:
        """Whether the broker has got everything."""
        if (last := self._last) is not None:
            nothing = Chunk(last.samples[:, :0], last.rate_hz, last.end, last.unit)
            self.connection.send(self._topic, self._encode(Packet(self.session, nothing, True, *self._described)))
        return await self.connection.drain(patience_s)

    def _scorer_is_behind(self) -> bool:
        ends_s = self._unscored
        return ends_s is not None and len(ends_s) > _MOST_UNSCORED_PACKETS and ends_s[-1] - ends_s[0] > 3 * EPOCH_S

    def _note_progress(self, _topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            label = orjson.loads(payload)
            while (
                label["session"] == self.session and self._unscored and self._unscored[0] <= label["onset_s"] + EPOCH_S
            ):
                self._unscored.popleft()
            self._progress.set()
