"""Runs the folds of a cross-validation on a Dask cluster, whose workers need none of our files."""

import logging
import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.evaluation.cross_validation import Fold, FoldResult, run_fold
from streamsleep.train.fitting.checkpoint import checkpoint_output
from streamsleep.transport.cluster import spread, usable_cores

logger = logging.getLogger(__name__)

_ONE_AT_A_TIME = threading.Lock()  # torch has one random generator for all of a worker's threads.


def spread_folds(folds: Sequence[Fold], scheduler: str | None, workers: int | None) -> Iterator[FoldResult]:
    """Each fold's checkpoint is saved here as it finishes. Raises, once the others are through, if a fold failed."""
    paths = {fold.number: fold.checkpoint_path for fold in folds}
    # A night's corpus is the name of its folder, which a worker cannot look up.
    nights = [replace(night, path=night.path.resolve().with_name(night.path.name)) for night in folds[0].nights]
    jobs = [(replace(fold, nights=()), _earlier_checkpoint(fold)) for fold in folds]
    failed = []
    for (fold, _), outcome in spread(_run, jobs, scheduler, min(workers or usable_cores(), len(folds)), nights):
        if isinstance(outcome, Exception):
            logger.error(
                "fold %d: %s", fold.number, outcome if isinstance(outcome, StreamsleepError) else repr(outcome)
            )
            failed.append(fold.number)
            continue
        result, checkpoint = outcome
        if (path := paths[fold.number]) is not None:
            checkpoint_output(path).write(checkpoint)
        logger.info("fold %d is done", fold.number)
        yield result
    if failed:
        raise StreamsleepError(f"{len(failed)} of {len(folds)} folds failed. With --resume only those are trained.")


def _earlier_checkpoint(fold: Fold) -> bytes | None:
    path = fold.checkpoint_path
    return path.read_bytes() if fold.resume and path is not None and path.is_file() else None


def _run(job: tuple[Fold, bytes | None], nights: list[PreparedNight]) -> tuple[FoldResult, bytes]:
    fold, earlier = job
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fold.ckpt")
        if earlier is not None:
            path.write_bytes(earlier)
        try:
            return run_fold(replace(fold, nights=nights, checkpoint_path=path)), path.read_bytes()
        except StreamsleepError as error:
            raise StreamsleepError(str(error).replace(str(path), str(fold.checkpoint_path))) from None
