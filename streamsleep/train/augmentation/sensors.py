"""What the `bands` descriptors of a night would have been through a cheap sensor on the forehead.

The changes to the entropies were matched to real EEG whose waveform was filtered, or had a heartbeat added.
"""

import numpy as np
from numpy.typing import NDArray

from streamsleep.features.contrasts import IS_POWER
from streamsleep.train.augmentation.amplifiers import (
    CENTRES_HZ,
    ENTROPIES,
    NOISE_ENTROPY,
    SIGMA_BAND,
    SUMMARIES,
    WIDTHS_HZ,
    Curve,
    FittedNight,
    Floats,
    bump,
)

_HIGH_PASS_SHARE, _HIGH_PASS_HZ = 0.75, (0.8, 3.5)
_LOG_POWER_GAIN = (-2.5, 5.0)  # A converter's counts are often passed off as µV.
_HEARTBEAT_ENTROPY = np.array([4.1, 4.0, 4.3, 3.9, 4.0, 4.3])
_TONE_ENTROPY = NOISE_ENTROPY + 0.42
_EMPTIED_ENTROPY = (2.0, 0.7)  # mean and deviation at level a5, when only the epoch's ends are left in it
_ONE_HZ_BAND, _TWO_HZ_BAND = 3, 5


def random_sensor(night: FittedNight, rng: np.random.Generator) -> Floats:
    """The descriptors [n, 20] with a high-pass, noise, heartbeat, interference and gain drawn at random."""
    epochs, filters = len(night.features), rng.random() < _HIGH_PASS_SHARE
    response = _high_pass(rng) if filters else np.ones(len(CENTRES_HZ))
    density = np.median(night.spectrum, axis=0) * response / WIDTHS_HZ
    sigma = density[SIGMA_BAND] * WIDTHS_HZ
    noise = sigma * _muscle_and_noise(epochs, response, rng)
    heartbeat = sigma * response * _heartbeat(rng) * (rng.random() < (0.2 if filters else 0.6))
    tones = density[_TWO_HZ_BAND] * WIDTHS_HZ * _pulse_wave(rng) * (rng.random() < 0.35)
    tones += sigma * _interference(rng) * (rng.random() < 0.2)
    heartbeat, tones = heartbeat * _course(epochs, 0.3, rng), tones * _course(epochs, 0.5, rng)

    changed = night.through(response, noise + heartbeat + tones)
    features = changed.features
    entropies = features[:, ENTROPIES]
    for part, own in ((noise, NOISE_ENTROPY), (heartbeat, _HEARTBEAT_ENTROPY), (tones, _TONE_ENTROPY)):
        share = changed.share_of(part)
        entropies += share**2 * (own + rng.normal(0, 0.06, entropies.shape) - entropies)
    if filters:
        emptied = min(-np.log(response[_ONE_HZ_BAND]) / 9 * rng.uniform(0, 1.2), 1)
        entropies[:, 0] += emptied * (rng.normal(*_EMPTIED_ENTROPY, epochs) - entropies[:, 0])
        features[:, 0] *= rng.lognormal(-0.5 * emptied, 0.2 + 0.6 * emptied, epochs)
        features[:, SUMMARIES[0]] += rng.uniform(0, 0.25)
    if rng.random() < (0.7 if filters else 0.2):
        features[:, IS_POWER] *= np.exp(rng.uniform(*_LOG_POWER_GAIN))
    return features


def _high_pass(rng: np.random.Generator) -> Curve:
    """A Butterworth filter, often behind a second and lower one."""
    corner_hz = rng.uniform(*_HIGH_PASS_HZ)
    gain: Curve = 1 / (1 + (corner_hz / CENTRES_HZ) ** (2 * rng.choice([1, 1, 1, 2, 2, 4])))
    if rng.random() < 0.5:
        gain /= 1 + (corner_hz * rng.uniform(0.1, 0.7) / CENTRES_HZ) ** 2
    return np.maximum(gain, 1e-4)


def _course(epochs: int, largest_deviation: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """[n, 1]: a factor on power that wanders over some minutes, whatever the stage."""
    wandering = np.convolve(rng.normal(size=epochs + 15), np.full(16, 0.25), "valid")
    return np.exp(wandering * rng.uniform(0, largest_deviation))[:, None]


def _muscle_and_noise(epochs: int, response: Curve, rng: np.random.Generator) -> Curve:
    """[n, band], relative to the sigma band. The forehead's muscle does not always rest in sleep, and twitches."""
    steady = np.exp(rng.uniform(-5, -1.2)) * (1 + rng.uniform(0, 3) / np.maximum(CENTRES_HZ, 0.5))
    muscle = np.exp(rng.uniform(-5, -1.2)) * response / (1 + (rng.uniform(8, 25) / CENTRES_HZ) ** 2)
    twitches = np.exp(rng.exponential(1.2, (epochs, 1)).clip(0, 4) * (rng.random((epochs, 1)) < rng.uniform(0, 0.15)))
    return np.asarray(steady + muscle * _course(epochs, 0.7, rng) * twitches)


def _heartbeat(rng: np.random.Generator) -> Curve:
    """QRS spikes and T waves of up to about 150 µV, relative to the sigma band."""
    spikes = np.minimum(CENTRES_HZ, 1) ** 2 / (1 + (CENTRES_HZ / rng.uniform(12, 30)) ** 6)
    return spikes * (1 + rng.uniform(0, 3) * bump(1.8, 0.7)) * float(np.exp(rng.uniform(-2, 3.2)))


def _pulse_wave(rng: np.random.Generator) -> Curve:
    """An artery under the electrode, relative to the EEG at 2 Hz."""
    rate_hz = rng.uniform(0.85, 1.35)
    return (bump(rate_hz, 0.2) + rng.uniform(0, 0.3) * bump(2 * rate_hz, 0.2)) * float(np.exp(rng.uniform(-1.5, 1.5)))


def _interference(rng: np.random.Generator) -> Curve:
    """A radio's packet rate and its harmonics, relative to the sigma band."""
    rate_hz = rng.uniform(8, 45)
    lines = np.array([bump(rate_hz * harmonic, 0.08) / harmonic**2 for harmonic in (1, 2, 3)])
    return np.asarray(lines.sum(axis=0) * np.exp(rng.uniform(-2, 0.7)))
