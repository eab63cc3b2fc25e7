"""What a person adds to a scored night. It is kept beside the model's labels, which never change."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from streamsleep.errors import StreamsleepError
from streamsleep.stages import EPOCH_S, STAGE_LETTERS, Label, Stage


class ImpossibleReviewError(StreamsleepError):
    """A correction or a mark does not fit the night, so trying again is of no use."""


@dataclass(frozen=True)
class Review:
    """`corrections` are by epoch, and may also confirm the model's stage. Times are seconds from the night's start."""

    corrections: Mapping[int, Stage] = field(default_factory=dict)
    lights_off_s: float | None = None
    lights_on_s: float | None = None

    def __bool__(self) -> bool:
        return self != Review()

    @property
    def lights_s(self) -> tuple[float | None, float | None]:
        return self.lights_off_s, self.lights_on_s

    def with_stage(self, epoch: int, stage: Stage | str | None, epochs: int) -> "Review":
        """For a night of so many `epochs`. None goes back to the model's stage."""
        if not 0 <= epoch < epochs:
            raise ImpossibleReviewError(f"there is no epoch {epoch}. This night has the epochs 0 to {epochs - 1}.")
        if stage is not None and stage not in list(Stage):
            raise ImpossibleReviewError(f'"{stage}" is no stage. Use one of {", ".join(Stage)}.')
        others = {other: theirs for other, theirs in self.corrections.items() if other != epoch}
        return replace(self, corrections=others if stage is None else others | {epoch: Stage(stage)})

    def with_lights(self, off_s: float | None, on_s: float | None, epochs: int) -> "Review":
        """For a night of so many `epochs`. None removes a mark."""
        end_s = epochs * EPOCH_S
        off_s, on_s = (None if moment_s is None else float(moment_s) for moment_s in (off_s, on_s))
        if not 0 <= (off_s or 0) < (end_s if on_s is None else on_s) <= end_s:
            raise ImpossibleReviewError(
                f"lights off must come before lights on, and both within the night's {end_s} s."
            )
        return replace(self, lights_off_s=off_s, lights_on_s=on_s)

    def stage_of(self, label: Label) -> Stage:
        return self.corrections.get(label.epoch, label.stage)

    def corrected(self, hypnogram: str) -> str:
        letters = list(hypnogram)
        for epoch, stage in self.corrections.items():
            if epoch < len(letters):
                letters[epoch] = STAGE_LETTERS[stage]
        return "".join(letters)

    def in_bed(self, epochs: int) -> range:
        """Those of so many epochs in which the lights were off, if only for a moment."""
        first = 0 if self.lights_off_s is None else math.floor(self.lights_off_s / EPOCH_S)
        end = epochs if self.lights_on_s is None else math.ceil(self.lights_on_s / EPOCH_S)
        return range(epochs)[first:end]

    def counted(self, hypnogram: str) -> str:
        """What statistics count of the model's hypnogram: the corrected stages, from lights off to lights on."""
        in_bed = self.in_bed(len(hypnogram))
        return self.corrected(hypnogram)[in_bed.start : in_bed.stop]
