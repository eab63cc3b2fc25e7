"""What earlier runs stored of cues and commands, for a night that goes on after a restart."""

from collections import defaultdict
from collections.abc import Iterable

from streamsleep.messages.cue_events import Marker, Trigger
from streamsleep.messages.events import NightInfo

_SAME_SLEEP_S = 3600.0


class History:
    """The stored triggers and markers of each device, oldest first."""

    def __init__(self, earlier: Iterable[Trigger | Marker], participant: str | None) -> None:
        self._participant = participant
        self._records: dict[str, list[Trigger | Marker]] = defaultdict(list)
        for record in sorted(earlier, key=lambda record: record.time):
            self._records[record.device].append(record)

    def fired_at_s(self, night: NightInfo, rule: str) -> list[float]:
        own = (record for record in self._records.get(night.device, ()) if record.session == night.session)
        fired = [(r.at_s, r) for r in own if isinstance(r, Trigger) and r.rule == rule and r.at_s is not None]
        # A stage's sound is heard a moment after the reading from which its cooldown counts.
        return [at_s // 1 if trigger.reason == "stage" and trigger.sound else at_s for at_s, trigger in fired]

    def of_sleep(self, night: NightInfo) -> list[Trigger | Marker]:
        """Those of the night, and of the sleeper's sessions just before: a stop and a start make a new session."""
        records, sessions, since = self._records.get(night.device, []), {night.session}, night.start
        for record in (record for record in reversed(records) if record.participant == self._participant):
            if record.session and (record.session in sessions or since - record.time < _SAME_SLEEP_S):
                sessions.add(record.session)
                since = min(since, record.time - (record.at_s or 0))
        return [record for record in records if record.session in sessions]
