"""All that another worker needs to go on with a device."""

from dataclasses import dataclass, field
from typing import NamedTuple

from streamsleep.messages.payloads import Json
from streamsleep.store.packing import labels_from, night_from, pack, unpacked
from streamsleep.store.records import SavedSession

_OF_THE_SESSION: Json = {"night": None, "cursor": {}, "finished": False, "final_hypnogram": "", "open_labels": []}


class HeldMessage(NamedTuple):
    """A message for the topic `leaf` of a device, which waits for a checkpoint."""

    leaf: str
    payload: bytes
    retain: bool


@dataclass(slots=True)
class Checkpoint:
    """A device's saved session, and what else a shard knows of it. One that only has an alarm has no `session`.

    `ended` has the device's latest sessions that are over: until what Unix time, and up to what index, their packets
    are stragglers.
    """

    session: SavedSession | None = None
    end: int | None = None  # The sender's last index, if it has named it.
    ended: dict[str, tuple[float, int]] = field(default_factory=dict)
    owed: list[HeldMessage] = field(default_factory=list)  # Not published yet when this was stored.
    last_packet: int = 0  # Those of the packet log with a higher number must be scored again.
    records: list[tuple[int, int]] = field(default_factory=list)  # Slot and serial of what the database may lack.
    rules: Json | None = None

    @property
    def is_empty(self) -> bool:
        return self.session is None and self.rules is None and not self.records

    def encode(self) -> bytes:
        """No bytes, which remove a retained message, if there is nothing to go on with."""
        if self.is_empty:
            return b""
        values = {name: getattr(self.session, name, empty) for name, empty in _OF_THE_SESSION.items()}
        values |= {"end": self.end, "ended": self.ended, "last_packet": self.last_packet, "rules": self.rules}
        values |= {"parcels": self.records, "owed": [(leaf, text.decode(), kept) for leaf, text, kept in self.owed]}
        return pack(values, (self.session and self.session.snapshot) or {})

    @classmethod
    def decode(cls, payload: bytes) -> "Checkpoint":
        with unpacked(payload) as values:
            session = None
            if values["night"]:
                values |= {"night": night_from(values["night"]), "open_labels": labels_from(values["open_labels"])}
                session = SavedSession(**{name: values[name] for name in _OF_THE_SESSION}, snapshot=values["arrays"])
            return cls(
                session,
                values.get("end"),
                {name: (until, end) for name, (until, end) in values["ended"].items()},
                [HeldMessage(leaf, text.encode(), retain) for leaf, text, retain in values["owed"]],
                values.get("last_packet", 0),
                [(slot, serial) for slot, serial in values.get("parcels", ())],
                values.get("rules"),
            )
