"""A spindle or a slow wave."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from typing import Literal

from streamsleep.stages import Stage

SPINDLE, SLOW_WAVE = "spindle", "slow_wave"
EVENT_STAGES = frozenset([Stage.N2, Stage.N3])

Status = Literal["ongoing", "complete", "withdrawn"]


@dataclass(frozen=True, slots=True)
class Event:
    """`onset_s` counts from the night's start, and `amplitude_uv` is from peak to peak.

    `stage` is the newest one that was known when the event was found.
    """

    kind: str
    onset_s: float
    duration_s: float
    amplitude_uv: float
    frequency_hz: float
    stage: Stage


@dataclass(frozen=True, slots=True)
class Sighting:
    """News of an event. A spindle is first `ongoing`, and then `complete` or, if it proves to be none, `withdrawn`.

    `found_s` is the time into the night of the sample that gave it away, the same in all news of one event.
    """

    event: Event
    status: Status
    found_s: float


COLUMNS = tuple(field.name for field in fields(Event))


def searched_epochs(provisional: Sequence[Stage]) -> list[int]:
    """Those in which the detectors look, since they go by the stage of the epoch before."""
    return [epoch for epoch, before in enumerate(provisional[:-1], 1) if before in EVENT_STAGES]


def as_table(events: Iterable[Event], delimiter: str = ",") -> str:
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [COLUMNS, *map(astuple, events)])
