"""What a scorer counts for its operator. Readings of several scorers add up."""

import bisect
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from streamsleep.live.engine import Engine
from streamsleep.messages.events import Event, Labels, Sink
from streamsleep.transport.mqtt.connection import MqttConnection

LATENCY_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


@dataclass
class Readings:
    """The values of the metrics, each keyed by its name and the value of its label, or "". `totals` only grow."""

    levels: Counter[tuple[str, str]] = field(default_factory=Counter)
    totals: Counter[tuple[str, str]] = field(default_factory=Counter)

    def add(self, other: "Readings") -> None:
        self.levels.update(other.levels)
        self.totals.update(other.totals)


class Meter(Sink):
    """The sink that counts. It goes after the MQTT sink. `dropped` is the source's count of packets, by reason."""

    def __init__(self, engine: Engine, connection: MqttConnection, dropped: Mapping[str, int]) -> None:
        self._engine, self._connection, self._dropped = engine, connection, dropped
        self._epochs = 0
        self._latencies, self._latency_sum_s = [0] * (len(LATENCY_BOUNDS_S) + 1), 0.0

    def handle(self, event: Event) -> None:
        if isinstance(event, Labels) and (closed := sum(label.status == "provisional" for label in event.labels)):
            self._epochs += closed
            if event.arrived is not None:  # An epoch that silence closed has no last sample to count from.
                self.labelled(event.night.device, event.arrived)

    def labelled(self, device: str, heard: float) -> None:
        """The packet that came at `heard` has led to a label."""
        latency_s = self._engine.clock.now() - heard
        self._latencies[bisect.bisect_left(LATENCY_BOUNDS_S, latency_s)] += 1
        self._latency_sum_s += latency_s

    def read(self) -> Readings:
        levels = Counter(("streams", session.state.value) for session in self._engine.sessions.values())
        levels["backlog_messages", ""] = self._connection.backlog
        totals = {
            ("epochs", ""): self._epochs,
            ("gap_seconds", ""): self._engine.lost_s,
            ("dropped_messages", ""): self._connection.dropped,
            ("latency_sum", ""): self._latency_sum_s,
            **{("latency", str(place)): count for place, count in enumerate(self._latencies)},
            **{("dropped_packets", reason): count for reason, count in self._dropped.items()},
        }
        return Readings(levels, Counter(totals))
