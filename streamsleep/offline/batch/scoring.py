"""Works through a batch: skips what is done, spreads the rest, and reports each fault."""

import hashlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path

from streamsleep import __version__
from streamsleep.offline.batch.finding import Found
from streamsleep.offline.batch.job import Method, Outcome, load_model, score_one
from streamsleep.offline.batch.results import Results, stamp_of
from streamsleep.offline.batch.summary import Row
from streamsleep.scoring.bundle import load_bundle
from streamsleep.transport.cluster import has_dask, spread, usable_cores

log = logging.getLogger(__name__)

_RECORDINGS_PER_WORKER = 50  # Fewer are scored sooner than a worker starts.
_MOST_NAMED = 10


@dataclass(frozen=True)
class _Task:
    found: Found
    name: str
    stamp: str | None


def choose_method(
    model: Path | None,
    accelerator: str,
    channels: Sequence[str],
    unit: str | None,
    rate_hz: float | None,
    thinned: bool,
    fallbacks: Sequence[str] = (),
    kind: str | None = "csv",
) -> Method:
    bundle, reading = load_bundle(model), (tuple(channels), unit, rate_hz, thinned, tuple(fallbacks), kind)
    digest = hashlib.sha256(repr((__version__, bundle.manifest, reading)).encode() + bundle.embedder + bundle.encoder)
    return Method(digest.hexdigest(), bundle, accelerator, *reading)


class Batch:
    """`tally` counts the files that were "scored", "done" before, "failed", or "passed over" as no recordings.

    Without a `folder` nothing is written or remembered, and only `rows` is left of the work.
    """

    def __init__(
        self, recordings: Sequence[Found], folder: Path | None, method: Method, *, overwrite: bool = False
    ) -> None:
        self._method, self._paths = method, [found.path for found in recordings]
        self._results = results = (
            Results(folder, method.kind, self._paths, overwrite=overwrite) if folder and method.kind else None
        )
        self._rows: dict[Path, Row] = {}
        self.todo: list[_Task] = []
        for found, name in zip(recordings, results.names(recordings) if results else repeat(""), strict=False):
            stamp = stamp_of(found.path, method.digest)
            if results and (row := results.done_before(found.path, name, stamp)):
                self._rows[found.path] = row
            else:
                self.todo.append(_Task(found, name, stamp))
        self.tally: Counter[str] = Counter(done=len(self._rows))
        self._told: set[str] = set()

    @property
    def rows(self) -> list[Row]:
        """For the summary, in the order of the recordings. One that failed has only its `error`."""
        return [{"recording": str(path)} | self._rows[path] for path in self._paths if path in self._rows]

    def run(self, scheduler: str | None, workers: int | None, on_progress: Callable[[float], None]) -> None:
        for finished, (task, outcome) in enumerate(self._outcomes(scheduler, workers), 1):
            self.tally[self._settle(task, outcome)] += 1
            on_progress(finished)

    def summary(self) -> str:
        phrases = {"done": "done before", "failed": "failed", "passed over": "passed over"}
        rest = "".join(f", {self.tally[kind]} {phrase}" for kind, phrase in phrases.items() if self.tally[kind])
        return f"{self.tally['scored']} scored{f' into {self._results.folder}' if self._results else ''}{rest}"

    def _outcomes(self, scheduler: str | None, workers: int | None) -> Iterator[tuple[_Task, Outcome]]:
        if not self.todo:
            return
        if scheduler is None:
            load_model(self._method)  # A fault of the model is one fault, and not one for each file.
        if workers is None:
            workers = min(usable_cores(), len(self.todo) // _RECORDINGS_PER_WORKER) if has_dask() else 1
        if scheduler is None and workers <= 1:
            yield from ((task, score_one(task.found.path, self._method)) for task in self.todo)
            return
        tasks = {task.found.path.absolute(): task for task in self.todo}
        for path, outcome in spread(score_one, list(tasks), scheduler, workers, shared=self._method):
            yield tasks[path], outcome if isinstance(outcome, Outcome) else Outcome(fault=str(outcome), opened=True)

    def _settle(self, task: _Task, outcome: Outcome) -> str:
        path = task.found.path
        if outcome.row is None:
            if task.found.doubtful and not outcome.opened:
                if self.tally["passed over"] < _MOST_NAMED:
                    log.info("passed over: %s", _naming(path, outcome.fault or ""))
                return "passed over"
            log.error("%s", _naming(path, outcome.fault or ""))
            self._rows[path] = {"error": outcome.fault}
            return "failed"
        for level, notice in outcome.notices:
            if level > logging.INFO or notice not in self._told:  # The choice of a channel is news only once.
                self._told.add(notice)
                log.log(level, "%s", _naming(path, notice))
        self._rows[path] = outcome.row
        if self._results is not None:
            self._results.save(path, task.name, task.stamp, outcome.contents, outcome.row)
            if not self._results.is_usual(task.found, task.name):
                log.info("%s is in %s, as its own name is taken", path, self._results.folder / task.name)
        return "scored"


def _naming(path: Path, message: str) -> str:
    return message if str(path) in message else f"{path}: {message}"
