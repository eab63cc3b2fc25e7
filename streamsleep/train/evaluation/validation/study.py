"""Scores the nights with one model or two, and gathers all that a report or a table needs."""

import logging
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from streamsleep.errors import printable
from streamsleep.scoring.model import Model
from streamsleep.sources import recording
from streamsleep.train.data.pairing import NightFiles
from streamsleep.train.data.prepare import Preparation, read_nights
from streamsleep.train.evaluation.scores import NightResult, count_agreement, night_probabilities, summarise
from streamsleep.train.evaluation.validation.nights import ComparedNight, compare_night, warn_if_misaligned
from streamsleep.train.evaluation.validation.paired import PairedComparison, compare_models
from streamsleep.train.evaluation.validation.results import Results, measure
from streamsleep.train.provenance import seen_subjects

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """One model on all nights. `summary` has the pooled figures at every lag."""

    model: str
    summary: dict[str, Any]
    seen_subjects: list[str]
    channels: list[str]
    nights: list[ComparedNight]

    @cached_property
    def results(self) -> Results:
        return measure(self.nights)

    def as_json(self) -> dict[str, Any]:
        figures = {"model": self.model, **self.summary, "seen_subjects": self.seen_subjects}
        return figures | {"validation": _without_nan(asdict(self.results))}


@dataclass(frozen=True)
class Study:
    """The evaluations of one model or two, and the warnings that a reader of their figures must see."""

    evaluations: list[Evaluation]
    warnings: list[str]
    prepared_nights: int
    wake_minutes: float | None

    @cached_property
    def comparison(self) -> PairedComparison | None:
        return compare_models(*(each.nights for each in self.evaluations)) if len(self.evaluations) == 2 else None

    def as_json(self) -> dict[str, Any]:
        """The last model's figures stand at the top, where a program that knows of only one model looks."""
        *others, last = (evaluation.as_json() for evaluation in self.evaluations)
        if self.comparison is None:
            return last
        return last | {"first": others[0], "comparison": _without_nan(asdict(self.comparison))}


def run_study(
    files: Sequence[NightFiles],
    models: Sequence[Model],
    preparations: Sequence[Preparation],
    wake_minutes: float | None,
    with_progress: Callable[[Iterable[Any]], Iterable[Any]] = iter,
) -> Study:
    """Each model has its preparation. A night is read once for models that share one."""
    readers = {preparation: read_nights(files, preparation) for preparation in preparations}
    counted: list[list[NightResult]] = [[] for _ in models]
    compared: list[list[ComparedNight]] = [[] for _ in models]
    channels: list[Counter[str]] = [Counter() for _ in models]
    with _collecting_warnings() as warnings, _saying_once(recording.log):
        for name in with_progress(_night_names([night.path for night in files])):
            nights = {preparation: next(reader) for preparation, reader in readers.items()}
            for at, (model, preparation) in enumerate(zip(models, preparations, strict=True)):
                night = nights[preparation]
                period = slice(None) if wake_minutes is None else night.sleep_period(wake_minutes)
                probabilities = night_probabilities(model, night)
                counted[at].append(count_agreement(night, probabilities, period))
                compared[at].append(compare_night(name, night, probabilities, period))
                channels[at].update(night.channels)
            warn_if_misaligned(compared[0][-1])
        evaluations = list(map(_evaluation, models, counted, channels, compared))
    return Study(evaluations, list(dict.fromkeys(warnings)), sum(night.prepared for night in files), wake_minutes)


def _evaluation(
    model: Model, counted: list[NightResult], channels: Counter[str], nights: list[ComparedNight]
) -> Evaluation:
    summary = summarise(counted)
    if seen := sorted(seen_subjects(model.manifest) & set(summary["subjects"])):
        logger.warning(
            "the model %s was trained or chosen on %d of these %d subjects (such as %s), so the scores flatter it",
            *(model.name, len(seen), len(summary["subjects"]), seen[0]),
        )
    return Evaluation(model.name, summary, seen, [name for name, _ in channels.most_common()], nights)


def _night_names(paths: Sequence[Path]) -> list[str]:
    """Stems, or where two are the same, as much of their paths as tells them apart."""
    names = []
    for path in paths:
        namesakes = [other.absolute() for other in paths if other.stem == path.stem]
        is_alone = len(namesakes) == 1
        names.append(path.stem if is_alone else path.absolute().relative_to(os.path.commonpath(namesakes)).as_posix())
    return names


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(printable(record.getMessage()))


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """A report is read long after the terminal has gone, and by other people."""
    package, collector = logging.getLogger("streamsleep"), _Collector()
    package.addHandler(collector)
    try:
        yield collector.messages
    finally:
        package.removeHandler(collector)


@contextmanager
def _saying_once(source: logging.Logger) -> Iterator[None]:
    """The choice of a channel is the same for a hundred nights, and would hide the warnings."""
    said = Counter[str]()

    def is_new(record: logging.LogRecord) -> bool:
        said[record.getMessage()] += 1
        return said[record.getMessage()] == 1

    source.addFilter(is_new)
    try:
        yield
    finally:
        source.removeFilter(is_new)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and math.isnan(value) else value
