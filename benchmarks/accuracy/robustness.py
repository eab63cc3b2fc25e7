"""How many final labels change when a night has the wrong gain, or comes after an hour of noise.

The noise goes straight to the normaliser, as if the check of signal quality had missed it.
"""

from dataclasses import replace

import numpy as np
from scipy import signal

from benchmarks.accuracy.figures import Pairs, print_table
from benchmarks.accuracy.hardware import noise
from streamsleep.dsp.epoch import EPOCH_SAMPLES
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.features.bands import bands_of_epochs
from streamsleep.features.contrasts import IS_POWER
from streamsleep.scoring.model import Model
from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.evaluation.scores import night_probabilities

_HOUR_EPOCHS = 120
_MOST_NIGHTS = 25


def print_changes(tests: dict[str, Pairs]) -> None:
    changes = {f"gain {gain}": lambda night, gain=gain: _scaled(night, gain) for gain in (0.3, 3)}
    changes |= {name: lambda night, hour=hour: _after(hour, night) for name, hour in _hours_of_noise().items()}
    columns = []
    for pairs in tests.values():
        some = [(model, night, _final(model, night)) for model, night in pairs[:: -(-len(pairs) // _MOST_NIGHTS)]]
        shares = [
            [np.mean(_final(model, change(night))[-len(before) :] != before) for model, night, before in some]
            for change in changes.values()
        ]
        columns.append([f"{np.mean(by_night):.1%} ({np.max(by_night):.0%})" for by_night in shares])
    print_table(("labels changed: mean (worst night)", *tests), zip(changes, *columns, strict=True))


def _final(model: Model, night: PreparedNight) -> np.ndarray:
    return night_probabilities(model, night)[night.valid, -1].argmax(-1)


def _scaled(night: PreparedNight, gain: float) -> PreparedNight:
    return replace(night, features=night.features * np.where(IS_POWER, gain**2, 1).astype(np.float32))


def _after(hour: np.ndarray, night: PreparedNight) -> PreparedNight:
    stages = np.pad(night.stages, (len(hour), 0), constant_values=UNSCORED)
    return replace(night, features=np.vstack([hour, night.features]), stages=stages)


def _hours_of_noise() -> dict[str, np.ndarray]:
    rng, length = np.random.default_rng(1), _HOUR_EPOCHS * EPOCH_SAMPLES
    white, pink, brown = (noise(length, OUTPUT_RATE_HZ, exponent, rng) for exponent in (0, 1, 2))
    knots = np.arange(0, length, 2 * OUTPUT_RATE_HZ)
    fumbling = np.exp(np.interp(np.arange(length), knots, rng.normal(size=len(knots))))
    pops = signal.lfilter([1], [1, -0.98], (rng.random(length) < 0.3 / OUTPUT_RATE_HZ) * rng.normal(0, 500, length))
    hours = {
        "an hour of handling noise": (100 * brown + 15 * white) * fumbling + pops,
        "an hour of electrode pops": pops + 10 * pink,
        "an hour of brown noise, 300 µV": 300 * brown,
        "an hour of brown noise, 80 µV": 80 * brown,
        "an hour of white noise, 5 µV": 5 * white,
    }
    return {name: bands_of_epochs(samples.reshape(_HOUR_EPOCHS, 1, -1)) for name, samples in hours.items()}
