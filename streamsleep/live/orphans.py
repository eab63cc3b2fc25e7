"""Nights that a scorer left behind as it died. Their devices may never come back to have them finished."""

import math
from collections.abc import Callable

from streamsleep.messages.news import Update
from streamsleep.scoring.ledger import Ledger
from streamsleep.store.journal import Entry, Journal, Orphan


class Orphans:
    """Each method finishes some of them, and returns what subscribers have yet to hear of those."""

    def __init__(self, journal: Journal, forget_after_s: float) -> None:
        self._journal, self._forget_after_s = journal, forget_after_s
        self._waiting: dict[str, list[Orphan]] = {}
        for orphan in journal.orphans():
            self._waiting.setdefault(orphan.device, []).append(orphan)

    def overdue(self, unix_now: float) -> list[Update]:
        """Those that would have ended by now had their scorer lived."""
        return self._finish(list(self._waiting), lambda o: o.finished or unix_now - o.heard > self._forget_after_s)

    def superseded(self, device: str, session: str) -> list[Update]:
        """The device is back with `session`, which is an orphan no more."""
        self._waiting[device] = [orphan for orphan in self._waiting.get(device, []) if orphan.session != session]
        return self._finish([device], lambda _: True)

    def ours(self) -> list[Update]:
        """Those on our broker, as we stop."""
        return self._finish(list(self._waiting), lambda orphan: orphan.same_broker)

    def _finish(self, devices: list[str], is_due: Callable[[Orphan], bool]) -> list[Update]:
        updates = []
        for device in devices:
            for orphan in self._waiting.pop(device):
                if not is_due(orphan):
                    self._waiting.setdefault(device, []).append(orphan)
                elif (memory := self._journal.recall(device, orphan.session)) is not None:
                    self._journal.adopt(memory)
                    ledger = Ledger(len(memory.open_labels))
                    ledger.restore(memory.final_hypnogram, memory.open_labels)
                    finals, night, hypnogram = ledger.finish(), memory.night, ledger.hypnogram
                    self._journal.write([Entry(night, finals, [], memory.cursor, hypnogram, list, finished=True)])
                    # A night is never shown to a broker other than its own.
                    if orphan.same_broker and hypnogram:
                        labels = [*memory.unconfirmed, *finals]
                        updates.append(Update(night, labels, hypnogram, len(ledger), [], len(ledger), math.inf))
        return updates
