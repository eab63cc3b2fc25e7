"""What a scorer writes down before it publishes, so that another can go on where it stopped."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsleep.messages.news import NightInfo
from streamsleep.stages import Label
from streamsleep.stream.chunk import Chunk


@dataclass(frozen=True, slots=True)
class Entry:
    """A night's progress. `samples` are µV with NaN where none came; `cursor` is JSON that only the session reads."""

    night: NightInfo
    labels: Sequence[Label]
    samples: Sequence[Chunk]
    cursor: dict[str, Any]
    hypnogram: str
    open_labels: Callable[[], list[Label]]
    finished: bool = False


@dataclass(frozen=True, slots=True)
class Memory:
    """A night as it was left. `unconfirmed` labels were written down and perhaps never published.

    A journal that kept `Session.snapshot()` gives it as `snapshot`, and needs no `samples`.
    """

    night: NightInfo
    cursor: dict[str, Any]
    finished: bool
    final_hypnogram: str
    open_labels: Sequence[Label]
    unconfirmed: Sequence[Label] = ()
    samples: Callable[[], Iterable[Chunk]] = field(default=tuple)
    snapshot: Mapping[str, np.ndarray] | None = None


@dataclass(frozen=True, slots=True)
class Orphan:
    """A night whose scorer died before it had ended it and seen its last labels off. `heard` is a Unix time."""

    device: str
    session: str
    heard: float
    finished: bool
    same_broker: bool


class Journal:
    """Remembers nothing. No method may raise: scoring goes on without a journal."""

    def recall(self, device: str, session: str | None) -> Memory | None:
        """That session, or with None the device's latest, unless another scorer is at work on it."""
        return None

    def adopt(self, memory: Memory) -> None:
        """Entries for `memory.night` will follow. Any other night is a new one."""

    def write(self, entries: Sequence[Entry]) -> None: ...

    def orphans(self) -> list[Orphan]:
        return []

    def confirm(self) -> None:
        """All that was written down has reached the broker."""

    def tidy(self) -> None:
        """Called a few times a second, when no label is waiting."""
