"""Sample packets from any number of MQTT devices, with a guard against those that misbehave."""

import logging
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from streamsleep.dsp.epocher import LOWEST_RATE_HZ
from streamsleep.errors import StreamsleepError
from streamsleep.messages.packet import Packet, decode_packet
from streamsleep.messages.topics import ROOT, device_of, topic_level
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import Layout, choose_layout
from streamsleep.stream.montage import Montage, choose_montage
from streamsleep.stream.units import parse_unit

log = logging.getLogger(__name__)

# A device's allowance, in seconds of signal; a packet costs at least one. A replay of two days passes at any speed.
_ALLOWANCE = 200_000.0
_REFILL_PER_S = 2_500.0
_USELESS_PACKET_COST = 5.0
_NEW_SESSION_COST = 5_000.0
_WARNINGS_PER_MINUTE = 20
_PROBE_DEVICE = "streamsleep-probe"


def sample_topics(device: str | None = None) -> list[str]:
    level = "+" if device is None else topic_level(device)
    return [f"{ROOT}/{level}/eeg", f"{ROOT}/{level}/eeg/+"]


def probe_topic(bucket: int | None = None) -> str:
    """Where a scorer sends itself empty messages, to learn whether its subscription still works."""
    return f"{ROOT}/{_PROBE_DEVICE}/eeg" + ("" if bucket is None else f"/{bucket}")


class _Described(NamedTuple):
    """What a packet says of its channels."""

    rows: int
    unit: str | None
    labels: tuple[str, ...]
    kinds: tuple[str, ...]
    units: tuple[str, ...]


class _Choice(NamedTuple):
    """What is scored and what is kept. `unit` is that of the EEG."""

    montage: Montage
    layout: Layout | None
    unit: str | None


@lru_cache(maxsize=256)
def _choose(packet: _Described, channels: tuple[str, ...], fallbacks: tuple[str, ...]) -> _Choice:
    voltages = [parse_unit(unit) if unit else packet.unit for unit in packet.units or [""] * packet.rows]
    if packet.rows == 1:  # --channel is about the devices that offer a choice.
        return _Choice(Montage.plain(packet.labels or ["EEG"]), None, voltages[0])
    labels = packet.labels or [str(row) for row in range(packet.rows)]
    scorable = [kind if kind.casefold() in ("", "eeg") else "aux" for kind in packet.kinds]
    montage = choose_montage(labels, channels, fallbacks, kinds=scorable, groups=voltages)
    layout = choose_layout(labels, montage, packet.kinds, packet.units)
    return _Choice(montage, layout, voltages[montage.rows[montage.derivations[0][0].index]])


@dataclass(slots=True)
class _Sender:
    """What is remembered of one device between its packets."""

    last_seen: float
    allowance: float = _ALLOWANCE
    session: str = ""
    end: int = 0
    described: object = None
    choice: _Choice | None = None
    last_warning: float = float("-inf")


class MqttSource:
    """A decoder of sample packets, whose `on_message` is given to a connection.

    `admits` says if a device has room. `deliver` refuses a packet with StreamsleepError; its other errors pass on.
    """

    def __init__(
        self,
        deliver: Callable[[Delivery], None],
        admits: Callable[[str], bool],
        *,
        channels: Sequence[str] = (),
        fallbacks: Sequence[str] = (),
        unit: str | None = None,
        most_senders: int = 20_000,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.dropped: Counter[str] = Counter()
        self._deliver, self._admits, self._now = deliver, admits, now
        self._channels, self._fallbacks = tuple(channels), tuple(fallbacks)
        self._unit, self._most_senders = unit, most_senders
        self._senders: OrderedDict[str, _Sender] = OrderedDict()
        self._warnings, self._warnings_minute = 0, 0

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        device, now = device_of(topic), self._now()
        if not payload and device == _PROBE_DEVICE:
            return
        sender = self._sender(device, now)
        if retained:
            self._drop(device, sender, "retained", "it was retained, so its samples are old")
        elif sender.allowance <= 0:
            self._drop(device, sender, "flood", "it sends far more than any headband")
        elif not self._admits(device):
            self._drop(device, sender, "too_many_devices", "--max-devices are being scored already")
        else:
            delivery = None
            try:
                delivery = self._delivery(device, sender, decode_packet(payload))
                self._deliver(delivery)
            except Exception as error:  # However one device's packet fails to decode, the others must go on.
                is_refusal = isinstance(error, StreamsleepError)
                if delivery is not None and not is_refusal:
                    raise
                sender.allowance -= _USELESS_PACKET_COST + len(payload) / 1000
                self._drop(device, sender, "malformed", str(error) if is_refusal else repr(error))

    def _sender(self, device: str, now: float) -> _Sender:
        if (sender := self._senders.get(device)) is None:
            sender = self._senders[device] = _Sender(now)
            if len(self._senders) > self._most_senders:
                self._senders.popitem(last=False)
        self._senders.move_to_end(device)
        sender.allowance = min(_ALLOWANCE, sender.allowance + (now - sender.last_seen) * _REFILL_PER_S)
        sender.last_seen = now
        return sender

    def _delivery(self, device: str, sender: _Sender, packet: Packet) -> Delivery:
        chunk = packet.chunk
        rows, count = chunk.samples.shape
        described = rows, chunk.unit, packet.channels, packet.kinds, packet.units
        if sender.choice is None or sender.described != described:
            sender.choice = _choose(_Described(*described), self._channels, self._fallbacks)
            sender.described = described
        (montage, layout, unit), others = sender.choice, None
        if layout is not None and layout.others:
            others = layout.other_rows(chunk.samples)
            chunk = Chunk(chunk.samples.take(montage.rows, axis=0), chunk.rate_hz, chunk.index, chunk.unit)
        if (unit := unit or self._unit or None) != chunk.unit:
            chunk = replace(chunk, unit=unit)
        end = chunk.index + count
        if packet.session != sender.session:
            sender.allowance -= _NEW_SESSION_COST if sender.session else 0
            sender.session, sender.end = packet.session, 0
        if chunk.index == sender.end and 0 < count <= chunk.rate_hz:  # Nearly every packet.
            sender.allowance, sender.end = sender.allowance - 1.0, end
        else:
            # A jump ahead costs what it skips, since each epoch in the hole gets a label.
            advance_s = min(max(end - sender.end, count) / max(LOWEST_RATE_HZ, chunk.rate_hz), _ALLOWANCE / 4)
            sender.allowance -= max(advance_s, 1.0 if end > sender.end else _USELESS_PACKET_COST)
            sender.end = max(sender.end, end) if sender.end - end < 600 * chunk.rate_hz else end
        return Delivery(
            device,
            chunk,
            montage.electrodes,
            packet.session,
            end=packet.end,
            montage=montage,
            layout=layout,
            others=others,
            start=packet.start,
        )

    def _drop(self, device: str, sender: _Sender, reason: str, cause: str) -> None:
        self.dropped[reason] += 1
        minute = int(sender.last_seen // 60)
        if minute != self._warnings_minute:
            self._warnings, self._warnings_minute = 0, minute
        if sender.last_seen - sender.last_warning > 600 and self._warnings < _WARNINGS_PER_MINUTE:
            sender.last_warning, self._warnings = sender.last_seen, self._warnings + 1
            log.warning(
                'dropped a packet from "%s": %s (%d dropped so far)',
                device[:80],
                cause.rstrip("."),
                self.dropped.total(),
            )
