"""Who may read and write which topics."""

from dataclasses import dataclass, replace
from typing import ClassVar

from streamsleep.messages.topics import ROOT, device_of, topic_level

VIEWED_LEAVES = (
    "stage",
    "revision",
    "hypnogram",
    "summary",
    "status",
    "nowcast",
    "trigger",
    "alarm",
    "contact",
    "event",
    "marker",
)


@dataclass(frozen=True)
class Role:
    """The kind of client that a password or an address shows. A viewer may be limited to one `device`."""

    kind: str
    device: str | None = None

    SCORER: ClassVar["Role"]  # This process.
    LOCAL: ClassVar["Role"]  # Any program on this machine.
    DEVICE: ClassVar["Role"]
    VIEWER: ClassVar["Role"]

    @property
    def is_trusted(self) -> bool:
        return self is Role.SCORER or self is Role.LOCAL

    def may_publish(self, topic: str) -> bool:
        return self.is_trusted or (self is Role.DEVICE and carries_samples(topic))

    def may_read(self, topic: str) -> bool:
        if self.is_trusted:
            return True
        leaves = _below_device(topic)
        is_viewed = len(leaves) == 1 and leaves[0] in VIEWED_LEAVES
        if self.device is not None:
            return is_viewed and device_of(topic) == topic_level(self.device)
        return is_viewed or topic.startswith("homeassistant/")

    def may_subscribe(self, pattern: str) -> bool:
        """A wildcard is granted, and brings only what `may_read` allows."""
        return self.is_trusted or not carries_samples(pattern)


Role.SCORER, Role.LOCAL, Role.DEVICE, Role.VIEWER = map(Role, ("scorer", "local", "device", "viewer"))


def limited_role(device: str | None) -> Role | None:
    """That of a viewer of one device, if there is one."""
    return None if device is None else replace(Role.VIEWER, device=device)


def carries_samples(topic: str) -> bool:
    leaves = _below_device(topic)
    return 0 < len(leaves) <= 2 and leaves[0] == "eeg"


def _below_device(topic: str) -> list[str]:
    return topic.split("/")[3:] if topic.startswith(f"{ROOT}/") else []
