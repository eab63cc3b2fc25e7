"""What the user asks of the rule engine."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from streamsleep.cues.rules import OWN_ALARM, Rule, own_alarm
from streamsleep.cues.rules_file import read_rules
from streamsleep.cues.sound_list import Item, read_items
from streamsleep.cues.times import parse_window
from streamsleep.errors import StreamsleepError
from streamsleep.sleep.events.threshold import AASM_UV, SlowWaveThreshold, parse_threshold

OFF = "off"
NO_SPEAKER = "none"


@dataclass(frozen=True, kw_only=True)
class CueOptions:
    """The rules, and where they act. `alarm_off` also calls off an alarm that was set on the page in an earlier run."""

    rules: tuple[Rule, ...] = ()
    alarm_off: bool = False
    webhook: str | None = field(default=None, repr=False)  # It works as a password.
    ring: bool = True
    speaker: str | None = None
    events: bool = False
    invert: bool = False
    slow_wave_threshold: SlowWaveThreshold = AASM_UV
    participant: str | None = None

    def __post_init__(self) -> None:
        if self.webhook is not None:
            check_webhook(self.webhook)

    @property
    def is_silent(self) -> bool:
        """Whether all is to run as usual, but without a sound."""
        return self.speaker is not None and self.speaker.strip().casefold() == NO_SPEAKER

    @cached_property
    def sounds(self) -> dict[str, tuple[Item, ...]]:
        """Those of each rule that has any, by its name. Raises StreamsleepError."""
        return {rule.name: read_items(rule, self.participant) for rule in self.rules if rule.sound is not None}

    @classmethod
    def parse(
        cls,
        rules: Path | None = None,
        alarm: str | None = None,
        *,
        webhook: str | None = None,
        ring: bool = True,
        speaker: str | None = None,
        events: bool = False,
        invert: bool = False,
        slow_wave_threshold: str | float | None = None,
    ) -> Self:
        """From the flags. `alarm` is a window or "off", and overrules the file's alarm of the same name."""
        chosen = [] if rules is None else read_rules(rules)
        is_off = alarm is not None and alarm.strip().casefold() == OFF
        if alarm is not None:
            chosen = [rule for rule in chosen if not (rule.alarm and rule.name == OWN_ALARM)]
            chosen += [] if is_off else [own_alarm(*parse_window(alarm))]
        return cls(
            rules=tuple(chosen),
            alarm_off=is_off,
            webhook=webhook and webhook.strip(),
            ring=ring,
            speaker=speaker,
            events=events,
            invert=invert,
            slow_wave_threshold=parse_threshold(slow_wave_threshold),
        )


def check_webhook(url: str) -> str:
    """The host. Only that may be shown, since the rest of such an address is its password."""
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and url.isprintable():
            return parts.hostname
    except ValueError:
        pass
    raise StreamsleepError("the webhook is no web address. Give --webhook in full, beginning with https:// or http://.")
