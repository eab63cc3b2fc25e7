"""The rules and alarms of one bucket's devices. Their state travels in the checkpoints."""

import time
from collections.abc import Sequence
from typing import Any

from streamsleep.cues.firing import Firings, TriggerSink
from streamsleep.cues.rules import Rule
from streamsleep.errors import StreamsleepError
from streamsleep.fleet.bucket_link import BucketLink
from streamsleep.fleet.checkpoint import Checkpoint
from streamsleep.live.acting import announcers
from streamsleep.messages import topics
from streamsleep.messages.news import Sink
from streamsleep.publish.mqtt import MqttSink

_HALF_YEAR_S = 182 * 86_400


def check_rules(rules: Sequence[Rule]) -> None:
    for rule in rules:
        if rule.needs_samples:
            raise StreamsleepError(
                f'the rule "{rule.name}" has the key on, sound or sham, which need a scorer at the bedside. '
                "Remove that key, or use `streamsleep run`."
            )


def utc_offsets_s(rules: Sequence[Rule], now: float) -> tuple[int, ...]:
    """This machine's, in both seasons, if any rule has a time of day."""
    has_clock_times = any(rule.closes is not None for rule in rules)
    return tuple(time.localtime(now + ahead_s).tm_gmtoff for ahead_s in (0, _HALF_YEAR_S) if has_clock_times)


class BucketRules:
    def __init__(self, rules: Sequence[Rule], firings: Firings, link: BucketLink, mqtt: MqttSink) -> None:
        self._triggers = TriggerSink(rules, firings, *announcers(link, mqtt), stand_in=False)
        self.sinks: list[Sink] = [self._triggers] if rules else []
        # An alarm that names its device is set before that device is heard, and one bucket must ring it.
        for device in {rule.device for rule in rules if rule.device and topics.bucket(rule.device) != link.bucket}:
            self._triggers.release(device)

    def snapshot(self, device: str) -> dict[str, Any] | None:
        snapshot = self._triggers.snapshot(device)
        return snapshot if snapshot["watches"] or snapshot["alarms"] else None

    def take_over(self, device: str, checkpoint: Checkpoint) -> None:
        if self.sinks and (snapshot := checkpoint.rules) is not None:
            # A device that has left gets no new alarm, but those that it has still belong to its night.
            self._triggers.restore(device, checkpoint.night if snapshot["session"] else None, snapshot)
            for alarm in self._triggers.alarms.all_of(device):
                alarm.night = checkpoint.night
