"""An optimiser, its schedule and the shape of its batches."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

from torch import nn
from torch.optim import Optimizer

from streamsleep.train.design import Settings

_FEWEST_STEPS_PER_PASS = 100
_FEWEST_EPOCHS_PER_BATCH = 30
_FINE_TUNING_PASSES = 10
_FINE_TUNING_RATE = 0.2
_TUNED_SHARES, _EVEN_SHARE_EPOCHS = (0.4, 0.8), 2000


def constant(_done: float, _passes: int) -> float:
    """The schedule that leaves the learning rate alone."""
    return 1.0


@dataclass(frozen=True)
class Recipe:
    """A pass is one round through the training nights, which papers call a training epoch."""

    optimiser: Callable[[Iterable[nn.Parameter]], Optimizer]  # its own rate is overwritten
    learning_rate: float
    passes: int
    batch_size: int  # stretches
    stretch_epochs: int
    schedule: Callable[[float, int], float] = constant  # (share done, passes) -> factor on the rate
    patience: int | None = None  # passes without a better validation score; None: never stop
    clip_norm: float | None = None
    average_decay: float | None = None  # keep a moving average of the weights, and end with it
    bfloat16: bool = False  # mixed precision on a CPU that has it, which pays for convolutions only
    learnt_share: float = 1.0  # of the way from the first weights to the trained ones, at which the result lies

    def for_fine_tuning(self, training_epochs: int) -> Self:
        """Short and gentle, so that a few nights do not wipe out what was learnt.

        Weights part of the way to the tuned ones do better on new nights than either end (Wortsman et al. 2022).
        """
        least, most = _TUNED_SHARES
        return replace(
            self,
            passes=min(self.passes, _FINE_TUNING_PASSES),
            learning_rate=self.learning_rate * _FINE_TUNING_RATE,
            learnt_share=min(max(training_epochs / (training_epochs + _EVEN_SHARE_EPOCHS), least), most),
        )

    def adapted(self, settings: Settings, training_epochs: int) -> Self:
        """With the user's choices, and smaller batches if a pass would have too few steps."""
        fitting = training_epochs // (self.stretch_epochs * _FEWEST_STEPS_PER_PASS)
        smallest = -(-_FEWEST_EPOCHS_PER_BATCH // self.stretch_epochs)
        return replace(
            self,
            passes=settings.passes or self.passes,
            batch_size=settings.batch_size or min(self.batch_size, max(fitting, smallest)),
            learning_rate=settings.learning_rate or self.learning_rate,
            patience=settings.patience or self.patience,
        )
