"""Stretches of signal that is no EEG, as a band gives while it is handled or has slipped."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamsleep.dsp.epoch import EPOCH_SAMPLES
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.features.bands import COLUMNS, bands
from streamsleep.features.contrasts import IS_POWER
from streamsleep.stages import EPOCH_S

_KINDS, _EPOCHS_OF_A_KIND = 96, 12
_LEVEL = slice(COLUMNS.index("d5_variance"), COLUMNS.index("d1_variance"))
_LOG_POWER_OVER_EEG = (-2.0, 7.0)


def random_artefact(epochs: int, eeg: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    """Descriptors [epochs, 20] of one kind of artefact, from somewhat quieter than `eeg` [n, 20] to far louder."""
    features = _kinds()[rng.integers(_KINDS), rng.integers(_EPOCHS_OF_A_KIND, size=epochs)]
    louder = rng.uniform(*_LOG_POWER_OVER_EEG) + rng.normal(0, rng.random(), (epochs, 1))
    features[:, IS_POWER] *= np.exp(_level(eeg) - _level(features) + louder)
    return features


def _level(features: NDArray[np.float32]) -> float:
    return float(np.median(np.log(features[:, _LEVEL].clip(1e-6)).mean(axis=1)))


@cache
def _kinds() -> NDArray[np.float32]:
    """[kind, epoch, 20]: coloured noise, alone or with bursts of another colour, or with a rhythm."""
    rng = np.random.default_rng(0)
    hz = np.fft.rfftfreq(EPOCH_SAMPLES, 1 / OUTPUT_RATE_HZ)
    seconds = np.arange(EPOCH_SAMPLES) / OUTPUT_RATE_HZ

    def coloured() -> NDArray[np.float64]:
        response = hz / np.hypot(hz, 0.4) * np.hypot(hz, 10 ** rng.uniform(-1, 0.5)) ** -rng.uniform(0, 1.5)
        noise = np.fft.irfft(np.fft.rfft(rng.normal(size=(_EPOCHS_OF_A_KIND, EPOCH_SAMPLES))) * response)
        return np.asarray(noise / noise.std())

    kinds = []
    for _ in range(_KINDS):
        signal = coloured()
        if rng.random() < 0.6:
            bursting = rng.random((_EPOCHS_OF_A_KIND, EPOCH_S)) < rng.uniform(0.05, 0.5)
            signal += coloured() * bursting.repeat(OUTPUT_RATE_HZ, axis=1) * 10 ** rng.uniform(0, 1.2)
        if rng.random() < 0.2:
            signal += np.sin(2 * np.pi * 10 ** rng.uniform(-0.5, 1.65) * seconds) * 10 ** rng.uniform(0, 1)
        kinds.append([bands(100 * epoch[None]) for epoch in signal])
    return np.array(kinds)
