"""Scores one recording of a batch, in this process or on a worker."""

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.offline.batch.summary import Row, summary_row
from streamsleep.offline.exports import encode, tell_of_review
from streamsleep.offline.recording import score_recording
from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.sources.recording import RecordingSource

_SLOWEST_SIGNAL_HZ = 2
_models: dict[tuple[str, str], Model] = {}  # The one that this process used last.


@dataclass(frozen=True)
class Method:
    """How recordings are scored. `digest` changes with all that can change a label. `kind` is that of the export."""

    digest: str
    bundle: Bundle
    accelerator: str
    channels: tuple[str, ...]
    unit: str | None
    rate_hz: float | None
    thinned: bool
    fallbacks: tuple[str, ...]
    kind: str | None


@dataclass
class Outcome:
    """The export and the summary's row, or the fault. `opened` tells a bad recording from a file that is none."""

    contents: list[bytes] = field(default_factory=list)
    row: Row | None = None
    fault: str | None = None
    opened: bool = False
    notices: list[tuple[int, str]] = field(default_factory=list)


def load_model(method: Method) -> Model:
    key = method.digest, method.accelerator
    if (model := _models.get(key)) is None:
        _models.clear()
        model = _models[key] = Model(method.bundle, method.accelerator)
    return model


def score_one(path: Path, method: Method) -> Outcome:
    outcome, model = Outcome(), load_model(method)
    try:
        with _collecting(outcome.notices):
            source = RecordingSource(
                path,
                channels=method.channels,
                fallbacks=method.fallbacks,
                unit=method.unit,
                rate_hz=method.rate_hz,
                keep_unscored=method.kind in ("edf", "bdf"),
            )
            # A hypnogram with a column of times opens too, at one sample in 30 s.
            outcome.opened = source.rate_hz >= _SLOWEST_SIGNAL_HZ
            night = score_recording(source, model, thinned=method.thinned)
            tell_of_review(night)
            outcome.contents = encode(night, method.kind) if method.kind else []
        outcome.row = summary_row(night)
    except Exception as error:  # Whatever one file does, the others are scored.
        outcome.fault = str(error) if isinstance(error, StreamsleepError) else f"it cannot be scored ({error!r})."
    return outcome


@contextmanager
def _collecting(notices: list[tuple[int, str]]) -> Iterator[None]:
    """Take this thread's notices from the handlers, so that they can be shown with the name of their file."""
    thread, logger = threading.get_ident(), logging.getLogger("streamsleep")

    def keep(record: logging.LogRecord) -> bool:
        notice = record.levelno, record.getMessage()
        if record.thread == thread and notice not in notices:
            notices.append(notice)
        return record.thread != thread

    handlers = [collector := logging.StreamHandler(io.StringIO()), *logger.handlers]
    logger.addHandler(collector)
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.INFO)
    for handler in handlers:
        handler.addFilter(keep)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(keep)
        logger.removeHandler(collector)
