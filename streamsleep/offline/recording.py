"""Scores a whole recording, by the same steps as a live run."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from streamsleep.dsp.quality import FLAT, OK
from streamsleep.dsp.signal_check import UNIT
from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.dsp.symptoms import stated_filters
from streamsleep.errors import StreamsleepError
from streamsleep.offline.night import Night
from streamsleep.offline.origins import InFile, InMemory
from streamsleep.offline.scored_night import by_epoch
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, score_epochs
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S, Label
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Montage

log = logging.getLogger(__name__)

Progress = Callable[[float], None]  # It gets the seconds done.


def score_recording(
    path: Path | RecordingSource,
    model: Model,
    *,
    channels: Sequence[str] = (),
    fallbacks: Sequence[str] = (),
    unit: str | None = None,
    rate_hz: float | None = None,
    thinned: bool = False,
    on_progress: Progress | None = None,
) -> Night:
    """A file, or one that is open already, with the review that is kept beside it."""
    if not isinstance(source := path, RecordingSource):
        source = RecordingSource(source, channels=channels, fallbacks=fallbacks, unit=unit, rate_hz=rate_hz)
    with naming(source.path):
        return score_source(InFile(source, source.path), source.path, model, thinned=thinned, on_progress=on_progress)


def score_source(
    origin: InMemory,
    name: Path,
    model: Model,
    *,
    thinned: bool = False,
    on_progress: Progress | None = None,
    history: list[Label] | None = None,
) -> Night:
    """An empty `history` gains every revision of every label."""
    source, history = origin.source, [] if history is None else history
    montage, chunks = source.montage, source.electrode_chunks()
    warnings = stated_filters(source.prefiltering) if isinstance(source, RecordingSource) and not thinned else {}
    history += score_chunks(
        model, chunks, source.rate_hz, montage=montage, thinned=thinned, on_progress=on_progress, warnings=warnings
    )
    for message in warnings.values():
        log.warning("%s: %s", name.name, message)
    labels, provisional = by_epoch(history)
    _tell_of_signal(labels, montage)
    return Night(
        name=name.name,
        file_stem=stem_of(name),
        start=source.start,
        rate_hz=source.rate_hz,
        channels=origin.layout.names,
        kinds=origin.layout.kinds,
        units=origin.layout.units,
        electrodes=montage.electrodes,
        model=model.name,
        labels=labels,
        provisional=provisional,
        origin=origin,
        review=origin.review,
        unit_known=source.unit is not None and UNIT not in warnings,
        warnings=[SignalWarning(*warning) for warning in warnings.items()],
    )


def score_chunks(
    model: Model,
    chunks: Iterable[Chunk],
    rate_hz: float,
    *,
    montage: Montage | None = None,
    unit_known: bool = True,
    thinned: bool = False,
    on_progress: Progress | None = None,
    warnings: dict[str, str] | None = None,
) -> list[Label]:
    """Every label in the order of a live run. `unit_known` is false for µV that rest on an earlier guess.

    `warnings` gains a message for each further kind of fault that the signal shows.
    """
    warnings = {} if warnings is None else warnings
    epocher = model.epocher(rate_hz, thinned=thinned, montage=montage)
    epocher.judge.unit_known = unit_known
    state, labels = StreamState(model, len(epocher.montage.derivations)), []
    for epochs in epocher.batches(chunks, finish=True):
        labels += score_epochs(model, [(state, epochs)])[0]
        for kind, message in (warning for epoch in epochs for warning in epoch.warnings):
            warnings.setdefault(kind, message)
        if on_progress is not None:
            on_progress(epocher.position / rate_hz)
    labels += state.ledger.finish()
    if not labels:
        check_length(epocher.position / rate_hz)
    return labels


def stem_of(path: Path) -> str:
    """`night` for night.edf and for night.csv.gz."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def check_length(duration_s: float) -> None:
    if duration_s < EPOCH_S - 0.01:
        raise StreamsleepError(
            f"it lasts {duration_s:.2f} s, shorter than one epoch of {EPOCH_S} s. Record for longer."
        )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Makes the errors within name the file."""
    try:
        yield
    except StreamsleepError as error:
        if str(path) in str(error):
            raise
        raise StreamsleepError(f"{path}: {error}") from error


def _tell_of_signal(labels: Sequence[Label], montage: Montage) -> None:
    fallen_back = Counter(x.channel for x in labels if x.quality == OK and x.channel != montage.channels[0])
    if fallen_back:
        log.info("%d of %d epochs came from another channel: %s", fallen_back.total(), len(labels), _list(fallen_back))
    if unscored := Counter(label.quality for label in labels if label.quality != OK):
        notice = f"{unscored.total()} of {len(labels)} epochs could not be scored: {_list(unscored)}"
        if 2 * unscored.total() <= len(labels):
            log.info("%s", notice)
        else:
            log.warning("%s. Check the %s.", notice, "unit and the channel" if unscored[FLAT] else "channel")


def _list(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())
