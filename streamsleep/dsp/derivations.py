"""Forms a montage's derivations from an epoch's electrodes, and judges each."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.filter_bank import Filtered
from streamsleep.stream.channels import ChannelPick
from streamsleep.stream.montage import Derivation


class Derived(NamedTuple):
    """`samples` [channels, n] are what the model takes."""

    samples: np.ndarray
    verdict: str
    gap_s: float


def derive_filtered(derivation: Derivation, electrodes: Mapping[int, Filtered], raw: np.ndarray) -> Derived:
    """The filters are linear, so a pair is formed after them, and each electrode is filtered only once."""
    rows = [_difference(pick, electrodes) for pick in derivation]
    samples, eeg = rows[0][None] if len(rows) == 1 else np.stack(rows), derivation[0]
    active = electrodes[eeg.index]
    if eeg.reference is None:
        return Derived(samples, active.verdict, active.gap_s)
    reference = electrodes[eeg.reference]
    if reference.verdict == quality.FLAT:  # As the electrode is that a laboratory recorded against.
        return Derived(samples, active.verdict, active.gap_s)
    verdict = reference.verdict if active.verdict == quality.OK else active.verdict
    if verdict == quality.OK:
        with np.errstate(invalid="ignore", over="ignore"):
            verdict = quality.VERDICTS[quality.judge(raw[eeg.index] - raw[eeg.reference], rows[0], 0, 0, 0)]
    return Derived(samples, verdict, max(active.gap_s, reference.gap_s))


def _difference(pick: ChannelPick, electrodes: Mapping[int, Filtered]) -> np.ndarray:
    samples = electrodes[pick.index].samples
    return samples if pick.reference is None else samples - electrodes[pick.reference].samples
