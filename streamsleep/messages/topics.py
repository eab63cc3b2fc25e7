"""MQTT topic names."""

import zlib
from urllib.parse import quote

from streamsleep.errors import StreamsleepError

ROOT = "streamsleep/v1"
BUCKETS = 64
LONGEST_NAME = 128


def topic_level(device: str) -> str:
    """The device's name as one topic level: `/`, wildcards and control characters are percent-encoded."""
    if not 0 < len(device) <= LONGEST_NAME:
        raise StreamsleepError(f"a device's name must have 1 to {LONGEST_NAME} characters, not {len(device)}.")
    return "".join(c if c.isprintable() and c not in "/+#" else quote(c, safe="", errors="replace") for c in device)


def topic(device: str, leaf: str) -> str:
    return f"{ROOT}/{topic_level(device)}/{leaf}"


def bucket(device: str) -> int:
    """The share of a fleet that a device belongs to."""
    return zlib.crc32(topic_level(device).encode()) % BUCKETS


def device_of(name: str) -> str:
    """The device level of one of our topics."""
    return name.split("/", 3)[2]
