"""Front ends: what turns an epoch's samples [channels, 3000] into features, named in a bundle's manifest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamsleep.dsp.filter_bank import THINNING
from streamsleep.features.bands import bands, bands_of_epochs
from streamsleep.features.handcrafted import handcrafted, handcrafted_thinned

Epochs = Sequence[np.ndarray] | np.ndarray


@dataclass(frozen=True)
class FrontEnd:
    """A pure function of one epoch, with all that scoring needs to know about it. Calling it describes an epoch."""

    of_epoch: Callable[[np.ndarray], np.ndarray]
    of_batch: Callable[[Epochs], np.ndarray] | None = None  # A faster way to the same bits.
    takes_thinned: bool = False  # It reads only every fifth sample, so a thinned recording serves.
    phases: int = 1  # If more, its features start with an axis of views that are normalised and embedded apart.

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return self.of_epoch(samples)

    def of_epochs(self, epochs: Epochs) -> np.ndarray:
        """[n, channels, 3000] to [n, …]."""
        return self.of_batch(epochs) if self.of_batch else np.array([self.of_epoch(epoch) for epoch in epochs])


def _raw(samples: np.ndarray) -> np.ndarray:
    return np.asarray(samples, np.float32)


def _thinned(samples: np.ndarray) -> np.ndarray:
    """[phases, channels, 600]: every fifth sample, from each of the five starting points."""
    return np.ascontiguousarray(samples.reshape(len(samples), -1, THINNING).transpose(2, 0, 1), np.float32)


FRONT_ENDS: dict[str, FrontEnd] = {
    "bands": FrontEnd(bands, bands_of_epochs),
    "raw": FrontEnd(_raw),
    "thinned": FrontEnd(_thinned, takes_thinned=True, phases=THINNING),
    "handcrafted": FrontEnd(handcrafted),
    "handcrafted-thinned": FrontEnd(handcrafted_thinned, takes_thinned=True),
}
