"""What the report shows of the scored signal: each epoch's spectrum, and how much of it came."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from streamsleep.dsp import spectrum
from streamsleep.dsp.quality import OK
from streamsleep.dsp.spectrum import welch
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.stages import EPOCH_S

_HIGHEST_HZ = 25.0


@dataclass(frozen=True)
class Spectra:
    """`power` [epochs, frequencies] is in µV²/Hz, and NaN where UNS. `usable` [epochs] is a share of the samples."""

    frequencies_hz: np.ndarray
    power: np.ndarray
    usable: np.ndarray


def measure_spectra(night: ScoredNight) -> Spectra | None:
    """None for a night that was stored without its samples."""
    if not night.has_samples:
        return None
    count, rate_hz = len(night.labels), night.rate_hz
    frequencies_hz = spectrum.frequencies_hz(rate_hz)
    frequencies_hz = frequencies_hz[frequencies_hz <= _HIGHEST_HZ]
    power, usable = np.full((count, len(frequencies_hz)), np.nan), np.zeros(count)
    for epoch, chunks in groupby(night.scored_chunks(), lambda chunk: night.epoch_at(chunk.index)):
        if epoch < count and night.labels[epoch].quality == OK:
            samples = np.concatenate([chunk.samples[0] for chunk in chunks]).astype(np.float64)
            usable[epoch] = np.isfinite(samples).sum() / (EPOCH_S * rate_hz)
            power[epoch] = welch(samples[np.isfinite(samples)], rate_hz)[: len(frequencies_hz)]
    return Spectra(frequencies_hz, power, usable)
