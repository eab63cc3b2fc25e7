"""What fine-tuning on a sleeper's first night does to the kappa of their second, for a model that never saw them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from benchmarks.accuracy.figures import Outcome, print_table
from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.data.splits import Split
from streamsleep.train.design import Design, Settings
from streamsleep.train.evaluation.scores import night_probabilities
from streamsleep.train.export import export_checkpoint
from streamsleep.train.run import fit

_REM = 4
_NAP_SLEEP_EPOCHS = 90


def print_gains(parent: Bundle, nights: list[PreparedNight]) -> None:
    model, design = Model(parent, "cpu"), Design.from_stored(parent.manifest.training["design"])
    gains: dict[str, list[float]] = {}
    rem_found: dict[str, list[np.ndarray]] = {}
    for first, second in pairwise(sorted(nights, key=lambda night: night.path.name)):
        if first.subject != second.subject:
            continue
        before = Outcome.of([(model, second)])
        for name, night in _as_a_user_gives_it(model, first):
            checkpoint = fit(
                design, Settings(accelerator="cpu"), [night], Split((night.subject,), ()), start_from=parent
            )
            tuned = Model(export_checkpoint(checkpoint, "tuned")[0], "cpu")
            scored = second.targets >= 0
            after = Outcome(night_probabilities(tuned, second)[scored], second.targets[scored])
            gains.setdefault(name, []).append(after.kappa(-1) - before.kappa(-1))
            rem = before.confusion(-1)[_REM], after.confusion(-1)[_REM]
            rem_found.setdefault(name, []).append(np.array([rem[0][_REM], rem[1][_REM], rem[0].sum()]))
    rows = []
    for name, each in gains.items():
        earlier, later, expert = np.sum(rem_found[name], axis=0)
        worse, found = sum(gain < 0 for gain in each), f"{earlier / expert:.0%} to {later / expert:.0%}"
        rows.append((name, len(each), f"{np.mean(each):+.3f}", worse, f"{min(each):+.3f}", found))
    print_table((f"{parent.manifest.name} tuned on", "sleepers", "mean gain", "worse", "worst", "REM found"), rows)


def _as_a_user_gives_it(model: Model, night: PreparedNight) -> Iterator[tuple[str, PreparedNight]]:
    """The expert stands in for the user."""
    yield "a whole night", night
    probabilities = night_probabilities(model, night)[:, -1]
    scored = np.flatnonzero(night.targets >= 0)
    checked = np.isin(
        np.arange(len(night.stages)), scored[probabilities[scored].max(-1).argsort()[: len(scored) // 10]]
    )
    stages = np.where(checked, night.stages, probabilities.argmax(-1)).astype(np.int8)
    yield "its least certain tenth", replace(night, stages=stages, model_labelled=~checked)
    mistaken = (night.targets >= 0) & (night.targets != probabilities.argmax(-1))
    yield "its mistakes alone", replace(night, model_labelled=~mistaken)
    asleep, dreaming = np.argmax(night.targets > 0), np.argmax(np.append(night.targets, _REM) == _REM)
    yield "a nap without REM", night[: min(asleep + _NAP_SLEEP_EPOCHS, dreaming)]
