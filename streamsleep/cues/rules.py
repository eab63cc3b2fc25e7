"""Decides when a rule fires."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta

from streamsleep.stages import EPOCH_S, Stage

STALE_S = 10.0


@dataclass(frozen=True, kw_only=True)
class Rule:
    """`opens` and `closes` are local times of day; `after_s` and `before_s` count from the session's start."""

    name: str
    stages: frozenset[Stage]
    min_confidence: float = 0.0
    held_s: float = 0.0
    opens: time | None = None
    closes: time | None = None
    after_s: float = 0.0
    before_s: float = math.inf
    cooldown_s: float = EPOCH_S
    max_count: float = math.inf
    alarm: bool = False
    device: str | None = None

    def applies_to(self, device: str) -> bool:
        return self.device is None or self.device.casefold() == device.casefold()

    def is_open(self, at_s: float, now: float) -> bool:
        """`at_s` is the time into the session, and `now` Unix time."""
        if not self.after_s <= at_s <= self.before_s:
            return False
        # Within the window, its end comes before its next start, also across midnight.
        return self.opens is None or self.closes is None or next_time(self.closes, now) < next_time(self.opens, now)


@dataclass(frozen=True, slots=True)
class Reading:
    """The stage of the 30 s that end `at_s` into a session, known `late_s` later than a live stream's would be."""

    at_s: float
    stage: Stage
    confidence: float
    late_s: float = 0.0


def next_time(of_day: time, after: float) -> float:
    """The first Unix time past `after` at which the local clock shows `of_day`."""
    today = datetime.fromtimestamp(after).date()
    moments = (datetime.combine(today + timedelta(days), of_day).timestamp() for days in range(3))
    return next(moment for moment in moments if moment > after)


class Watch:
    """One rule, watching one session. `fired_at_s` are its firings before a restart."""

    def __init__(self, rule: Rule, fired_at_s: Sequence[float] = ()) -> None:
        self.rule = rule
        self.count = len(fired_at_s)
        self._last_fired_s = max(fired_at_s, default=-math.inf)
        self._last_read_s = self._held_since_s = -math.inf
        self._holds = self._is_fresh = False

    def read(self, reading: Reading) -> None:
        if reading.at_s <= self._last_read_s:
            return
        rule = self.rule
        matches = reading.stage in rule.stages and reading.confidence >= rule.min_confidence
        if not self._holds or reading.at_s - self._last_read_s > EPOCH_S:
            self._held_since_s = reading.at_s - EPOCH_S
        self._holds = matches and reading.stage is not Stage.UNS
        self._is_fresh = reading.late_s <= STALE_S
        self._last_read_s = reading.at_s

    def is_due(self, now: float) -> bool:
        """Whether the newest reading meets the rule."""
        rule, at_s = self.rule, self._last_read_s
        return (
            self._holds
            and self._is_fresh
            and at_s - self._held_since_s >= rule.held_s
            and at_s > self._last_fired_s
            and at_s - self._last_fired_s >= rule.cooldown_s
            and self.count < rule.max_count
            and rule.is_open(at_s, now)
        )

    def fire(self) -> None:
        self.count += 1
        self._last_fired_s = self._last_read_s
