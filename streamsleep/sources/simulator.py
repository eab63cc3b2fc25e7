"""A simulated headband. It shows the system at work; no figure of accuracy may come from it."""

import math
from collections.abc import Iterator

import numpy as np

from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.chunk import Chunk

RATE_HZ = 256.0

# Power density in µV²/Hz between events. With the events, the band powers match each stage's medians at Fpz-Cz in
# the Sleep-EDF cassette study.
_KNOTS_HZ = (0.2, 0.8, 2.2, 4.4, 8.8, 18.0, 35.0, 50.0, 128.0)
_BACKGROUND = {
    Stage.W: (130, 90, 30, 12.0, 0.9, 0.9, 0.55, 0.4, 0.1),
    Stage.N1: (85, 58, 8.0, 1.7, 0.6, 0.3, 0.12, 0.07, 0.02),
    Stage.N2: (75, 60, 18, 5.8, 1.3, 0.13, 0.07, 0.05, 0.02),
    Stage.N3: (120, 210, 48, 8.5, 1.6, 0.14, 0.07, 0.05, 0.02),
    Stage.REM: (42, 28, 6.0, 1.8, 0.4, 0.17, 0.11, 0.06, 0.02),
}
# Per stage: how many an epoch, frequency in Hz, length in seconds, amplitude in µV.
_BLINK, _ALPHA, _MUSCLE = (4, 1.4, 0.6, 85), (6, 10.0, 2.0, 8), (4, 32.0, 0.8, 12)
_SPINDLE, _K_COMPLEX, _SLOW_WAVE = (3, 12.9, 1.2, 10), (1.2, 1.1, 1.3, 65), (6, 0.9, 2.5, 55)
_VERTEX_WAVE, _SAWTOOTH, _EYE_MOVEMENT = (1.5, 4.0, 0.4, 20), (1.5, 3.2, 1.5, 12), (2, 0.9, 0.9, 35)
_THETA, _SLOW_ALPHA, _BETA = (6, 5.8, 1.6, 8), (4, 8.8, 1.4, 6.5), (5, 21.0, 0.5, 4.5)
_EVENTS = {
    Stage.W: (_BLINK, _ALPHA, _MUSCLE),
    Stage.N1: (_VERTEX_WAVE, _THETA, (5, 9.0, 1.5, 8), _BETA),
    Stage.N2: (_SPINDLE, _K_COMPLEX),
    Stage.N3: (_SLOW_WAVE, (2, 12.8, 1.0, 10)),
    Stage.REM: (_SAWTOOTH, _EYE_MOVEMENT, _THETA, _SLOW_ALPHA, _BETA),
}
# Deviations of log amplitude: someone awake moves, so the signal swells from epoch to epoch and within one.
_RESTLESS_BETWEEN, _RESTLESS_WITHIN = 0.45, 0.35


def simulated_stages(rng: np.random.Generator) -> list[Stage]:
    """About eight hours: five cycles, with deep sleep waning and REM growing."""
    minutes: list[tuple[Stage, float]] = [(Stage.W, 14)]
    for deep, rem in ((38, 9), (27, 17), (14, 23), (5, 28), (0, 32)):
        light = 72 - deep - rem / 2
        minutes += [(Stage.N1, 4), (Stage.N2, light / 2), (Stage.N3, deep), (Stage.N2, light / 2), (Stage.REM, rem)]
        minutes.append((Stage.W, 2.5))
    minutes.append((Stage.W, 8))
    return [stage for stage, length in minutes for _ in range(round(length * rng.uniform(0.8, 1.2) * 60 / EPOCH_S))]


def simulated_epoch(stage: Stage, rng: np.random.Generator, rate_hz: float = RATE_HZ) -> np.ndarray:
    """30 s in µV."""
    time_s = np.arange(math.ceil(EPOCH_S * rate_hz)) / rate_hz
    frequencies_hz = np.fft.rfftfreq(len(time_s), 1 / rate_hz)
    levels = np.log(_BACKGROUND[stage]) + rng.normal(0, 0.2, len(_KNOTS_HZ))
    density = np.exp(np.interp(np.log(frequencies_hz + 1e-9), np.log(_KNOTS_HZ), levels))
    signal = np.fft.irfft(np.fft.rfft(rng.normal(size=len(time_s))) * np.sqrt(density * rate_hz / 2), len(time_s))
    if stage is Stage.W:
        swell = np.exp(np.interp(time_s, np.arange(EPOCH_S + 1), rng.normal(0, _RESTLESS_WITHIN, EPOCH_S + 1)))
        signal *= swell / np.sqrt(np.mean(swell**2))
    for count, frequency_hz, length_s, amplitude_uv in _EVENTS[stage]:
        # Without its rhythms an epoch would be mere coloured noise, so half of them are certain.
        for _ in range(int(count / 2) + rng.poisson(count - int(count / 2))):
            age_s = time_s - rng.uniform(length_s, EPOCH_S - length_s)
            wave = np.sin(2 * np.pi * frequency_hz * rng.uniform(0.93, 1.07) * age_s + rng.uniform(0, 2 * np.pi))
            signal += amplitude_uv * rng.uniform(0.6, 1.4) * np.exp(-((age_s / (length_s / 2)) ** 2)) * wave
    return signal * rng.lognormal(0, _RESTLESS_BETWEEN) if stage is Stage.W else signal


def simulated_eeg(seconds: float, rate_hz: float = RATE_HZ, stage: Stage = Stage.N2, seed: int = 0) -> np.ndarray:
    """float32 [n] in µV, all of one stage. Unlike random numbers, it passes as EEG."""
    rng = np.random.default_rng(seed)
    epochs = [simulated_epoch(stage, rng, rate_hz) for _ in range(math.ceil(seconds / EPOCH_S))]
    return np.concatenate(epochs)[: math.ceil(seconds * rate_hz)].astype(np.float32)


def simulated_night(seed: int | None = None) -> Iterator[Chunk]:
    rng = np.random.default_rng(seed)
    for epoch, stage in enumerate(simulated_stages(rng)):
        yield Chunk(simulated_epoch(stage, rng)[None], RATE_HZ, epoch * int(EPOCH_S * RATE_HZ))
