"""The rules and alarms of one bucket's devices. Their state travels in the checkpoints."""

import time
from collections.abc import Callable, Sequence

import orjson

from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Rule
from streamsleep.errors import StreamsleepError
from streamsleep.messages import topics
from streamsleep.messages.cue_events import SavedRules
from streamsleep.messages.events import Event, NightInfo, Sink
from streamsleep.messages.payloads import Json
from streamsleep.stream.clock import Clock

_HALF_YEAR_S = 182 * 86_400


def check_rules(rules: Sequence[Rule]) -> None:
    for rule in rules:
        if rule.sound is not None:
            raise StreamsleepError(
                f'the rule "{rule.name}" plays a sound, and a fleet has no speaker. Remove its key sound, '
                "and let a subscriber of the topic trigger play it."
            )


def utc_offsets_s(rules: Sequence[Rule], now: float) -> tuple[int, ...]:
    """This machine's, in both seasons, if any rule has a time of day."""
    has_clock_times = any(rule.closes is not None for rule in rules)
    return tuple(time.localtime(now + ahead_s).tm_gmtoff for ahead_s in (0, _HALF_YEAR_S) if has_clock_times)


class BucketRules(Sink):
    """The rule engine of one bucket. It emits no SavedRules, and without rules it does nothing."""

    def __init__(self, options: CueOptions, bucket: int, clock: Clock, emit: Callable[[Event], None]) -> None:
        def on_event(event: Event) -> None:
            if not isinstance(event, SavedRules):
                emit(event)

        self._has_rules = bool(options.rules)
        self._engine = RuleEngine(options, clock, on_event, stand_in=False)
        # An alarm that names its device is set before that device is heard, and one bucket must ring it.
        for rule in options.rules:
            if rule.device and topics.bucket(rule.device) != bucket:
                self._engine.release(rule.device)

    def wants_samples(self, device: str) -> bool:
        return self._engine.wants_samples(device)

    def handle(self, event: Event) -> None:
        if self._has_rules:
            self._engine.handle(event)

    def snapshot(self, device: str) -> Json | None:
        snapshot = self._engine.snapshot(device)
        return snapshot if snapshot["watches"] or snapshot["alarms"] else None

    def take_over(self, device: str, night: NightInfo | None, snapshot: Json | None) -> None:
        if self._has_rules and snapshot is not None:
            self._engine.restore(device, night, snapshot)


def is_cue(payload: bytes) -> bool:
    """Whether the JSON of a trigger is that of a cue, and not of an alarm."""
    return orjson.loads(payload)["kind"] == "cue"
