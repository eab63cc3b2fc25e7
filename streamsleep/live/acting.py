"""Puts together the sinks that act on sleep: rules, alarms, events and sound."""

import logging
import math
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from streamsleep.cues.bedside import BedsideSink
from streamsleep.cues.firing import Message
from streamsleep.cues.rules import OWN_ALARM, Rule, own_alarm
from streamsleep.cues.rules_file import read_rules
from streamsleep.cues.times import parse_window
from streamsleep.messages.news import Sink
from streamsleep.publish.markers import MarkerSink
from streamsleep.publish.mqtt import MqttSink
from streamsleep.store.firings import FiringLog
from streamsleep.transport.mqtt.connection import MqttConnection

if TYPE_CHECKING:
    from streamsleep.cues.ringer import Ringer

log = logging.getLogger(__name__)

Announce = Callable[[Message], None]
_PRINT_EVERY_S = 60.0  # For cues on a wave, which come every few seconds.


class Choices(Protocol):
    """The options of cli/options/acting.py."""

    @property
    def webhook(self) -> str | None: ...
    @property
    def ring(self) -> bool: ...
    @property
    def speaker(self) -> str | None: ...
    @property
    def events(self) -> bool: ...
    @property
    def invert(self) -> bool: ...


def choose_rules(path: Path | None, alarm: str | None) -> list[Rule]:
    """Those of the file, and the alarm of --alarm, which overrules an alarm of the same name."""
    rules = [] if path is None else read_rules(path)
    if alarm is None:
        return rules
    return [rule for rule in rules if not (rule.alarm and rule.name == OWN_ALARM)] + [own_alarm(*parse_window(alarm))]


def announcers(link: MqttConnection, mqtt: MqttSink) -> tuple[Announce, Announce]:
    """What publishes a `trigger` message, and what publishes an `alarm` message."""

    def announce(message: Message) -> None:
        # An alarm waits for the broker to come back. A cue would by then fall into another stage.
        if message["kind"] == "alarm" or link.connected.is_set():
            mqtt.publish(message["device"], "trigger", message)

    return announce, lambda message: mqtt.publish(message["device"], "alarm", message, retain=True)


@asynccontextmanager
async def open_acting(
    rules: Sequence[Rule],
    choices: Choices,
    link: MqttConnection,
    mqtt: MqttSink,
    markers: MarkerSink | None,
    store: Path | None,
) -> AsyncIterator[tuple[BedsideSink, list[Sink]]]:
    """The sink that has the alarms, and all the sinks. What is not asked for is not imported."""
    publish, publish_alarms = announcers(link, mqtt)
    speaker = webhook = None
    printed_at: dict[str, float] = {}

    def announce(message: Message) -> None:
        publish(message)
        if markers is not None:
            markers.trigger(message)
        _print(message, printed_at)

    def announce_event(message: Message) -> None:
        if message["status"] != "ongoing" or link.connected.is_set():
            mqtt.publish(message["device"], "event", message)
        if markers is not None:
            markers.event(message)

    def make_ringer() -> "Ringer":
        from streamsleep.cues.ringer import Ringer

        return Ringer(speaker, choices.speaker)

    async with AsyncExitStack() as stack:
        firings = stack.enter_context(closing(FiringLog(store)))
        if choices.webhook is not None:
            from streamsleep.cues.webhook import Webhook

            stack.push_async_callback((webhook := Webhook(choices.webhook)).close)
        if any(rule.sound is not None for rule in rules):
            from streamsleep.cues.speaker import Speaker

            speaker = stack.enter_context(closing(Speaker(choices.speaker)))
        sinks: list[Sink] = []
        if choices.events or any(rule.needs_samples for rule in rules):
            from streamsleep.cues.waves import WaveSink

            events = announce_event if choices.events else None
            waves = WaveSink(rules, firings, announce, events, speaker=speaker, invert=choices.invert)
            sinks.append(stack.enter_context(closing(waves)))
        ringer = make_ringer if choices.ring else None
        alarms = BedsideSink(
            rules, firings, announce, publish_alarms, folder=store, make_ringer=ringer, webhook=webhook
        )
        stack.callback(alarms.close)
        yield alarms, [*sinks, alarms]


def _print(trigger: Message, printed_at: dict[str, float]) -> None:
    rule, device, why = trigger["rule"], trigger["device"], trigger.get("stage", "its deadline")
    if trigger["kind"] == "alarm":
        log.info('the alarm "%s" rings for "%s" (%s)', rule, device, why)
    elif trigger["reason"] == "stage" or time.monotonic() - printed_at.get(rule, -math.inf) > _PRINT_EVERY_S:
        printed_at[rule] = time.monotonic()
        log.info('the rule "%s" fires for "%s" (%s, cue %d)', rule, device, why, trigger["count"])
