"""The rules and alarms of one bucket's devices. Their state travels in the checkpoints."""

import time
from collections.abc import Sequence
from typing import Any

import orjson

from streamsleep.cues.firing import Firings, TriggerSink
from streamsleep.cues.rules import Rule
from streamsleep.errors import StreamsleepError
from streamsleep.fleet.bucket_connection import BucketConnection
from streamsleep.fleet.checkpoint import Checkpoint, Message
from streamsleep.live.acting import announcers
from streamsleep.messages import topics
from streamsleep.messages.news import Sink
from streamsleep.publish.mqtt import MqttSink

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


class BucketRules:
    def __init__(
        self, rules: Sequence[Rule], firings: Firings, link: BucketConnection, mqtt: MqttSink, *, invert: bool
    ) -> None:
        announce, announce_alarms = announcers(link, mqtt)
        self._triggers = TriggerSink(rules, firings, announce, announce_alarms, stand_in=False)
        self.sinks: list[Sink] = [self._triggers] if rules else []
        self._waves = None
        if any(rule.needs_samples for rule in rules):
            from streamsleep.cues.waves import WaveSink  # Its kernels are slow to load.

            self._waves = WaveSink(rules, firings, announce, invert=invert)
            self.sinks.append(self._waves)
        # An alarm that names its device is set before that device is heard, and one bucket must ring it.
        for device in {rule.device for rule in rules if rule.device and topics.bucket(rule.device) != link.bucket}:
            self._triggers.release(device)

    def flush(self) -> None:
        """Write down the cues that have fired, so that the checkpoint which publishes them also stores them."""
        if self._waves is not None:
            self._waves.tick()

    def snapshot(self, device: str) -> dict[str, Any] | None:
        snapshot = self._triggers.snapshot(device)
        if self._waves is not None and (waves := self._waves.snapshot(device))["watches"]:
            return snapshot | {"waves": waves}
        return snapshot if snapshot["watches"] or snapshot["alarms"] else None

    def take_over(self, device: str, checkpoint: Checkpoint) -> None:
        if self.sinks and (snapshot := checkpoint.rules) is not None:
            # A device that has left gets no new alarm, but those that it has still belong to its night.
            self._triggers.restore(device, checkpoint.night if snapshot["session"] else None, snapshot)
            for alarm in self._triggers.alarms.all_of(device):
                alarm.night = checkpoint.night
            if self._waves is not None and checkpoint.night is not None and "waves" in snapshot:
                self._waves.restore(checkpoint.night, snapshot["waves"])


def is_cue(message: Message) -> bool:
    return message.leaf == "trigger" and orjson.loads(message.payload)["kind"] == "cue"
