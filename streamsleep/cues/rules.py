"""Decides when a rule fires."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import time
from functools import lru_cache
from pathlib import Path

from streamsleep.cues.times import next_window
from streamsleep.messages.topics import topic_level
from streamsleep.stages import EPOCH_S, Stage

STALE_S = 10.0
_NEVER_S = -1e9  # JSON has no infinity.
PINK = "pink"
OWN_ALARM = "alarm"  # The name of the alarm that needs no rules file.

Source = str | Path  # PINK, or a file or folder.


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A cue or an alarm, as the rules file describes it.

    `opens` and `closes` are local times of day; `after_s` and `before_s` count from the session's start.
    """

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
    on: str | None = None  # The kind of event that times the cue.
    phase_deg: float = 0.0
    invert: bool | None = None  # None follows --invert.
    delay_s: float = 0.0
    after_end: bool = False  # Whether the delay counts from a spindle's end, and not from its announcement.
    latency_s: float = 0.0
    backoff_s: float = 30.0
    sound: Source | tuple[Source, ...] | None = None
    cued: float | str | None = None  # The share of its sounds that is cued, or the column that marks them.
    volume: float = 0.1
    max_volume: float = 0.3
    sham: float | None = None
    block_cues: int = 5
    seed: int | None = None

    @property
    def needs_samples(self) -> bool:
        """Whether it must follow the waveform: to time its cue, or to stop at an arousal."""
        return self.on is not None or self.sound is not None or self.sham is not None

    def applies_to(self, device: str) -> bool:
        return self.device is None or _device_key(self.device) == _device_key(device)

    def is_open(self, at_s: float, now: float) -> bool:
        """`at_s` is the time into the session, and `now` Unix time."""
        if not self.after_s <= at_s <= self.before_s:
            return False
        return self.closes is None or self.opens is None or next_window(self.opens, self.closes, now)[0] <= now


@lru_cache(maxsize=8192)
def _device_key(device: str) -> str:
    """A device that comes by MQTT is known by its level of the topic, in which Anna/Ben is Anna%2FBen."""
    return topic_level(device).casefold()


def short_id(*identity: object) -> str:
    """The id of a trigger or an alarm. Stored triggers have it, so it must stay the same for the same identity."""
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:12]


def own_alarm(opens: time | None = None, closes: time | None = None) -> Rule:
    """Rings in light sleep or wake. Without times it waits to be set from the page."""
    stages = frozenset([Stage.W, Stage.N1, Stage.N2])
    return Rule(name=OWN_ALARM, stages=stages, held_s=60, opens=opens, closes=closes, alarm=True)


@dataclass(frozen=True, slots=True)
class Reading:
    """The stage of the 30 s that end `at_s` into a session, known `late_s` later than a live stream's would be."""

    at_s: float
    stage: Stage
    confidence: float
    late_s: float = 0.0


class Condition:
    """Whether one rule may fire in one session. `fired_at_s` are its firings before a restart."""

    def __init__(self, rule: Rule, fired_at_s: Sequence[float] = ()) -> None:
        self.rule = rule
        self.count = len(fired_at_s)
        self.last_fired_s = max(fired_at_s, default=_NEVER_S)
        self.read_s = self._held_since_s = _NEVER_S
        self._holds = self._is_fresh = False

    def read(self, reading: Reading, *, counts: bool = True) -> None:
        """A reading that does not count ends a hold, as another stage would."""
        if reading.at_s <= self.read_s:
            return
        rule = self.rule
        matches = counts and reading.stage in rule.stages and reading.confidence >= rule.min_confidence
        if not self._holds or reading.at_s - self.read_s > EPOCH_S:
            self._held_since_s = reading.at_s - EPOCH_S
        self._holds = matches and reading.stage is not Stage.UNS
        self._is_fresh = reading.late_s <= STALE_S
        self.read_s = reading.at_s

    def end_hold(self) -> None:
        self._holds = False

    @property
    def holds(self) -> bool:
        """Whether the newest reading is news, and the stage has lasted long enough."""
        return self._holds and self._is_fresh and self.held_s >= self.rule.held_s

    @property
    def held_s(self) -> float:
        return self.read_s - self._held_since_s

    def is_due(self, now: float, at_s: float | None = None) -> bool:
        """Whether the rule may fire `at_s` into the session: by default, at the newest reading."""
        rule, at_s = self.rule, self.read_s if at_s is None else at_s
        return (
            self.holds
            and at_s > self.last_fired_s
            and at_s - self.last_fired_s >= rule.cooldown_s
            and self.count < rule.max_count
            and rule.is_open(at_s, now)
        )

    def fire(self, at_s: float | None = None) -> None:
        self.count += 1
        self.last_fired_s = self.read_s if at_s is None else at_s

    def save(self) -> list[float]:
        """What `restore` needs, as JSON values."""
        return [self.count, self.last_fired_s, self.read_s, self._held_since_s, self._holds]

    def restore(self, saved: Sequence[float]) -> None:
        if saved[0] >= self.count:
            self.count, self.last_fired_s = int(saved[0]), saved[1]
        self.read_s, self._held_since_s, self._holds = saved[2], saved[3], bool(saved[4])
