"""Short simulated nights that take a graph through each of its branches. They show sameness, and never accuracy."""

import numpy as np

from streamsleep.sources.simulator import simulated_epoch
from streamsleep.stages import EPOCH_S, SCORED_STAGES
from streamsleep.stream.off_skin import off_skin_uv

_EPOCHS = 50
_OFFSET_UV = 300_000  # What a DC-coupled amplifier allows an electrode.


def simulated_sleep(rate_hz: int, epochs: int = _EPOCHS, seed: int = 0) -> np.ndarray:
    """[epochs, 30 × rate] in µV, with the five stages in turn, twice."""
    rng = np.random.default_rng(seed)
    stages = (SCORED_STAGES[10 * epoch // epochs % 5] for epoch in range(epochs))
    return np.array([simulated_epoch(stage, rng, rate_hz) for stage in stages])


def noises(rate_hz: int) -> np.ndarray:
    """[epochs, 30 × rate] in µV with no brain in them: coloured noise, alone and under tones, pops and hum."""
    rng, time_s = np.random.default_rng(0), np.arange(EPOCH_S * rate_hz) / rate_hz
    hz = np.fft.rfftfreq(len(time_s), 1 / rate_hz) + 1 / EPOCH_S
    epochs = []
    for exponent in np.linspace(0, 2, _EPOCHS // 5):
        noise = np.fft.irfft(np.fft.rfft(rng.normal(size=(5, len(time_s)))) / hz ** (exponent / 2))
        noise /= noise.std(axis=1, keepdims=True)
        noise[1] += 4 * np.sin(2 * np.pi * rng.uniform(1, 20) * time_s)
        noise[2] += 8 * (time_s * rng.uniform(0.8, 2) % 1 < 0.05)
        noise[3] += 10 * np.sin(2 * np.pi * 50.1 * time_s)
        noise[4] = noise[4].clip(-1.5, 1.5)
        epochs.append(30 * noise)
    return np.concatenate(epochs)


def with_gaps(epochs: np.ndarray, rate_hz: int) -> np.ndarray:
    """A copy [epochs, 30 × rate] that has lost packets, seconds and whole minutes, anywhere in an epoch."""
    rng, damaged = np.random.default_rng(0), epochs.flatten()
    for lost_s, per_epoch in ((0.05, 4), (0.4, 0.5), (2, 0.2), (10, 0.06), (100, 0.02)):
        for start in rng.integers(len(damaged), size=max(1, round(per_epoch * len(epochs)))):
            damaged[start : start + round(lost_s * rate_hz)] = np.nan
    return damaged.reshape(epochs.shape)


def with_offset(epochs: np.ndarray) -> np.ndarray:
    """An offset that drifts, and jumps halfway through the night."""
    progress = np.linspace(0, 1, epochs.size).reshape(epochs.shape)
    return np.asarray(epochs + _OFFSET_UV * np.where(progress < 0.503, 1 + progress / 100, -1))


def _with_faults(epochs: np.ndarray, rate_hz: int) -> np.ndarray:
    damaged, time_s = epochs.copy(), np.arange(EPOCH_S * rate_hz) / rate_hz
    damaged[0] = damaged[20] = 0
    damaged[21, : rate_hz // 8] = 0  # The end of a stuck run, which is too short to count by itself.
    damaged[4] /= 1000
    damaged[8] = np.sign(damaged[8]) * 500
    damaged[12] = np.inf
    damaged[16] = off_skin_uv(0)
    damaged[24, 5 * rate_hz : 8 * rate_hz] = 800
    damaged[28] += 100 * np.sin(2 * np.pi * 50 * time_s)
    damaged[32] += 10_000 * np.sin(2 * np.pi * 50.3 * time_s)
    damaged[36, ::97] = -1e30
    damaged[40:43] = np.resize(damaged[39, -7 * rate_hz - 3 :], damaged[40:43].shape)  # A frozen buffer.
    damaged[46] = damaged[46].reshape(-1, 10).repeat(2, axis=0).ravel()[: len(time_s)]  # Packets that come twice.
    return damaged


def trial_nights(rate_hz: int) -> dict[str, np.ndarray]:
    """Each is [epochs, 30 × rate] in µV, under a name that can follow "on"."""
    sleep = simulated_sleep(rate_hz)
    # Too loud at first, and then too quiet, for long enough that the normaliser starts again each time.
    gains = np.repeat([5, 0.3, 6], [4, 8, _EPOCHS - 12])[:, None]
    return {
        "plain sleep": sleep,
        "a DC offset": with_offset(sleep),
        "gaps": with_gaps(sleep + 1000, rate_hz),
        "a failing amplifier": _with_faults(sleep, rate_hz),
        "a changing gain": sleep * gains,
        "noise": noises(rate_hz),
    }
