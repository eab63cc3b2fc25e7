"""What a subscriber would know by now, for an app that asks instead."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import orjson

from streamsleep.messages.topics import ROOT, topic_level
from streamsleep.phone.mirror import Heard, Mirror

# Of a series such as `revision`, the newest message alone would mislead.
_LEAVES = ("status", "alarm", "stage", "hypnogram", "summary", "contact", "nowcast", "trigger")


def device_statuses(mirror: Mirror, device: str | None) -> list[dict[str, Any]]:
    levels = sorted(mirror.latest) if device is None else [topic_level(device)]
    statuses = (_status(level, mirror.latest.get(level, {})) for level in levels)
    return [status for status in statuses if status["age_s"]]


def _status(level: str, heard: Mapping[str, Heard]) -> dict[str, Any]:
    messages = {}
    for leaf in filter(heard.__contains__, _LEAVES):
        with suppress(orjson.JSONDecodeError):  # Other programs may publish on a broker too.
            if isinstance(message := orjson.loads(heard[leaf].payload), dict) and "device" in message:
                messages[leaf] = message
    name = next((str(message["device"]) for message in messages.values()), level)
    ages_s = {leaf: round(heard[leaf].age_s, 1) for leaf in messages}
    return {"device": name, "topic": f"{ROOT}/{level}", "age_s": ages_s} | dict.fromkeys(_LEAVES) | messages
