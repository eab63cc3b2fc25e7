"""30 s of signal, filtered and judged."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.stages import EPOCH_S

EPOCH_SAMPLES = EPOCH_S * OUTPUT_RATE_HZ


@dataclass(slots=True)  # Not frozen, which would make it four times as slow to build.
class Epoch:
    """`samples` [channels, 3000] are filtered µV at 100 Hz, of the montage's `derivation`, which is named `channel`.

    `standby` has those of the other derivations that could have been scored. `raw` [electrodes, n] is the input in µV,
    NaN where it was missing and infinite where it was not finite; None if nothing came. `gap_s` is how much of the
    input was unusable. `unit_known` is false if the unit was guessed or is wrong. Each kind of `warnings`
    comes once in a night, with the epoch that gave the fault away.
    """

    index: int
    samples: np.ndarray
    quality: str = quality.OK
    raw: np.ndarray | None = None
    gap_s: float = 0.0
    unit_known: bool = True
    channel: str = ""
    derivation: int = 0
    standby: Mapping[int, np.ndarray] = field(default_factory=dict)
    warnings: tuple[SignalWarning, ...] = ()
