"""All that another worker needs to go on with a device."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from streamsleep.fleet.packing import labels_from, night_from, pack, unpacked
from streamsleep.messages.news import NightInfo
from streamsleep.stages import Label


class Message(NamedTuple):
    """For the topic `leaf` of a device."""

    leaf: str
    payload: bytes
    retain: bool


@dataclass(slots=True)
class Checkpoint:
    """A device that only has an alarm has no `night`.

    `ended` has the device's latest sessions that are over: until what Unix time, and up to what index, their packets
    are stragglers. `arrays` are the session's snapshot.
    """

    night: NightInfo | None = None
    cursor: dict[str, Any] = field(default_factory=dict)
    final_hypnogram: str = ""
    open_labels: list[Label] = field(default_factory=list)
    finished: bool = False
    end: int | None = None
    ended: dict[str, tuple[float, int]] = field(default_factory=dict)
    owed: list[Message] = field(default_factory=list)  # Not published yet when this was stored.
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    last_packet: int = 0  # Those of the packet log with a higher number must be scored again.
    parcels: list[tuple[int, int]] = field(default_factory=list)  # Slot and serial of what the database may lack.
    rules: dict[str, Any] | None = None

    @property
    def is_empty(self) -> bool:
        return self.night is None and self.rules is None and not self.parcels

    def encode(self) -> bytes:
        """No bytes, which remove a retained message, if there is nothing to go on with."""
        if self.is_empty:
            return b""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        values["owed"] = [(leaf, payload.decode(), retain) for leaf, payload, retain in self.owed]
        return pack(values, self.arrays)

    @classmethod
    def decode(cls, payload: bytes) -> "Checkpoint":
        with unpacked(payload) as values:
            values["night"] = values["night"] and night_from(values["night"])
            values["open_labels"] = labels_from(values["open_labels"])
            values["ended"] = {session: (until, end) for session, (until, end) in values["ended"].items()}
            values["owed"] = [Message(leaf, text.encode(), retain) for leaf, text, retain in values["owed"]]
            values["parcels"] = [(slot, serial) for slot, serial in values.get("parcels", ())]
            return cls(**values)
