"""Who may read and write which topics."""

from enum import Enum, auto

from streamsleep.messages.topics import ROOT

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
)


class Role(Enum):
    """The kind of client that a password or an address shows."""

    SCORER = auto()  # This process.
    LOCAL = auto()  # Any program on this machine.
    DEVICE = auto()
    VIEWER = auto()

    @property
    def is_trusted(self) -> bool:
        return self in (Role.SCORER, Role.LOCAL)

    def may_publish(self, topic: str) -> bool:
        return self.is_trusted or (self is Role.DEVICE and carries_samples(topic))

    def may_read(self, topic: str) -> bool:
        if self.is_trusted:
            return True
        leaves = _below_device(topic)
        return (len(leaves) == 1 and leaves[0] in VIEWED_LEAVES) or topic.startswith("homeassistant/")

    def may_subscribe(self, pattern: str) -> bool:
        """A wildcard is granted, and brings only what `may_read` allows."""
        return self.is_trusted or not carries_samples(pattern)


def carries_samples(topic: str) -> bool:
    leaves = _below_device(topic)
    return 0 < len(leaves) <= 2 and leaves[0] == "eeg"


def _below_device(topic: str) -> list[str]:
    return topic.split("/")[3:] if topic.startswith(f"{ROOT}/") else []
