"""The vocabulary: stages and labels."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

EPOCH_S = 30


class Stage(StrEnum):
    """The AASM stages, and UNS for an epoch whose signal cannot be scored."""

    W = "W"
    N1 = "N1"
    N2 = "N2"
    N3 = "N3"
    REM = "REM"
    UNS = "UNS"


# In the order of a model's outputs and of the codes 0 to 4 in prepared nights.
SCORED_STAGES = (Stage.W, Stage.N1, Stage.N2, Stage.N3, Stage.REM)

# A hypnogram is a string with one of these letters per epoch.
STAGE_LETTERS = dict(zip(Stage, "W123RU", strict=True))

Status = Literal["provisional", "revised", "final"]


@dataclass(frozen=True, slots=True)
class Label:
    """What is known of one epoch. Of two labels for an epoch, the one with the higher `revision` counts.

    `channel` names the electrode, or the pair of them, that the epoch was scored on; it is empty if they have no names.
    """

    epoch: int
    stage: Stage
    status: Status
    revision: int
    confidence: float
    probabilities: dict[str, float]
    quality: str
    channel: str = ""

    @property
    def onset_s(self) -> float:
        """Seconds from the start of the session to the start of the epoch."""
        return float(self.epoch * EPOCH_S)
