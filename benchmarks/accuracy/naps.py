"""Sleep against wake in quarter-hour naps: real EEG and experts' stages, through an imitation of a cheap sensor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.accuracy.figures import Outcome, Pairs, print_table
from benchmarks.accuracy.hardware import neurosky_density
from streamsleep.sleep.agreement import kappa
from streamsleep.train.augmentation.amplifiers import CENTRES_HZ, WIDTHS_HZ, FittedNight
from streamsleep.train.augmentation.sessions import sleep_onsets
from streamsleep.train.data.prepared import PreparedNight

_NAP_EPOCHS, _AWAKE_EPOCHS = 30, 10


def naps(night: PreparedNight) -> Iterator[PreparedNight]:
    """Each begins five minutes before the sleeper falls asleep."""
    for start in sleep_onsets(night.targets) - _AWAKE_EPOCHS:
        yield night[start : start + _NAP_EPOCHS]


def as_from_neurosky(night: PreparedNight) -> PreparedNight:
    """Through the one filter that gives its light sleep that sensor's spectrum. It acts on the descriptors."""
    fitted = FittedNight.fit(night.features)
    light_sleep = np.median(fitted.spectrum[np.isin(night.targets, (1, 2))], axis=0)
    wanted = neurosky_density(CENTRES_HZ) * WIDTHS_HZ / (1 + (0.4 / CENTRES_HZ) ** 2)
    return replace(night, features=fitted.through(wanted / light_sleep).features * night.valid[:, None])


def sleep_against_wake(pairs: Pairs) -> tuple[int, float, str, str]:
    """In the final labels of the nights' naps: epochs, kappa, sleep called wake, and wake called sleep."""
    stages = Outcome.of((model, nap) for model, night in pairs for nap in naps(night)).confusion(-1)
    counts = np.add.reduceat(np.add.reduceat(stages, [0, 1], axis=0), [0, 1], axis=1)
    shares = counts / counts.sum(axis=1, keepdims=True)
    return int(counts.sum()), kappa(counts), f"{shares[1, 0]:.0%}", f"{shares[0, 1]:.0%}"


def print_naps(tests: dict[str, Pairs]) -> None:
    rows = []
    for name, pairs in tests.items():
        rows.append((name, *sleep_against_wake(pairs)))
        cheap = [(model, as_from_neurosky(night)) for model, night in pairs]
        rows.append((f"{name}, as from a NeuroSky", *sleep_against_wake(cheap)))
    print_table(("naps", "epochs", "kappa, sleep against wake", "sleep called wake", "wake called sleep"), rows)
