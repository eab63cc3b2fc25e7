"""What a person adds to a scored night. It is kept beside the model's labels, which never change."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from streamsleep.stages import EPOCH_S, STAGE_LETTERS, Label, Stage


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
