"""Dividing subjects, never nights or epochs, into training, validation and test."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

from streamsleep.errors import StreamsleepError

VALIDATION_SHARE = 0.15


@dataclass(frozen=True)
class Split:
    """Three sets of subjects that share no one."""

    training: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...] = ()


def hold_out(subjects: Iterable[str], share: float, seed: int) -> Split:
    """Set `share` of the subjects aside for validation: one at least, unless there is only one."""
    order = _shuffled(subjects, f"validation {seed}")
    count = min(max(round(share * len(order)), 1), len(order) - 1) if share else 0
    return Split(tuple(sorted(order[count:])), tuple(sorted(order[:count])))


def k_fold(subjects: Iterable[str], folds: int, share: float, seed: int) -> list[Split]:
    """Each subject is tested once; validation subjects come from the rest of each fold."""
    order = _shuffled(subjects, f"test {seed}")
    if folds > len(order):
        raise StreamsleepError(
            f"{folds} folds need {folds} subjects, and there are {len(order)} "
            f"({', '.join(sorted(order))}). Lower --folds, or add nights of other subjects."
        )
    splits = []
    for fold in range(folds):
        test = order[fold::folds]
        rest = hold_out(set(order) - set(test), share, seed + fold)
        splits.append(Split(rest.training, rest.validation, tuple(sorted(test))))
    return splits


def _shuffled(subjects: Iterable[str], salt: str) -> list[str]:
    """An order that depends on neither the order of the files nor the version of NumPy."""
    return sorted(set(subjects), key=lambda name: hashlib.sha256(f"{salt} {name}".encode()).digest())
