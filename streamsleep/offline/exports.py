"""Writes a scored night for other programs."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats import own_files
from streamsleep.formats.exports import edf, events
from streamsleep.formats.exports.signals import Signals
from streamsleep.formats.exports.table import LABEL_TABLE, encode_table, label_table
from streamsleep.formats.output import Output
from streamsleep.offline import cues
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.store.archive import refuse_to_overwrite_a_store

log = logging.getLogger(__name__)

ENDINGS = {"edf": ".edf", "bdf": ".bdf", "csv": ".csv", "bids": "_events.tsv", "yasa": ".txt", "cues": "_cues.csv"}


class Export:
    """Making one checks its paths, so make it before the long work.

    `earlier_lists` gives the lists of stages that a version which kept no record of them may have written.
    """

    def __init__(
        self,
        path: Path,
        kind: str,
        *,
        overwrite: bool = False,
        inputs: Iterable[Path | None] = (),
        private: bool = False,
        make_folder: bool = False,
        earlier_lists: Callable[[], Iterable[bytes]] = tuple,
    ) -> None:
        if kind not in ENDINGS:
            raise StreamsleepError(f'"{kind}" is no format of export. Use one of {", ".join(ENDINGS)}.')
        refuse_to_overwrite_a_store(path)
        self._kind, inputs = kind, list(inputs)
        self._outputs = [
            Output(file, own, overwrite=overwrite, inputs=inputs, private=private, make_folder=make_folder)
            for file, own in files_of(path, kind, earlier_lists)
        ]

    def write(self, night: ScoredNight) -> None:
        if self._kind in ("edf", "bdf"):
            pieces = edf_pieces(night, signals_of(night), bdf=self._kind == "bdf")
            with self._outputs[0].open() as file:
                file.writelines(pieces)
            return
        contents = encode(night, self._kind, self._outputs[0].delimiter)
        for output, content in zip(self._outputs, contents, strict=False):
            output.write(content)


def format_of(path: Path) -> str:
    by_suffix = {Path(f"x{ending}").suffix: kind for kind, ending in ENDINGS.items() if kind != "cues"}
    if path.suffix.lower() not in by_suffix:
        raise StreamsleepError(f"{path} ends in none of {' '.join(by_suffix)}. Use one of them, or name the format.")
    return by_suffix[path.suffix.lower()]


def files_of(
    path: Path, kind: str, earlier_lists: Callable[[], Iterable[bytes]] = tuple
) -> list[tuple[Path, own_files.Kind]]:
    """What an export to `path` writes, in the order of `encode`, and how to know each as ours."""
    if kind == "bids":
        sidecar = [(path.with_suffix(".json"), own_files.BIDS_SIDECAR)] if path.suffix.lower() == ".tsv" else []
        return [(path, own_files.BIDS_EVENTS), *sidecar]
    if kind == "yasa":
        return [(path, own_files.remembered("a list of stages", earlier_lists))]
    return [(path, {"csv": LABEL_TABLE, "cues": cues.CUE_TABLE}.get(kind, own_files.EDF_EXPORT))]


def encode(night: ScoredNight, kind: str, delimiter: str = ",") -> list[bytes]:
    """The export, followed by its sidecar if it has one."""
    labels, review, moments = night.labels, night.review, moments_of(night)
    if kind == "csv":
        texts = [label_table(labels, night.provisional, review, delimiter, night.after_signal)]
    elif kind == "cues":
        texts = [encode_table(cues.COLUMNS, cues.cue_rows(night), delimiter)]
    elif kind == "yasa":
        texts = [events.yasa_hypnogram(labels, review)]
    elif kind == "bids":
        sidecar = events.bids_sidecar(night.model, moments, labels, review)
        texts = [events.bids_events(labels, moments, review), json.dumps(sidecar, indent=2) + "\n"]
    else:
        return [b"".join(edf_pieces(night, signals_of(night), bdf=kind == "bdf"))]
    return [text.encode(errors="replace") for text in texts]


def signals_of(night: ScoredNight) -> Signals:
    night.require_samples()
    return Signals(night.origin.stream, night.rate_hz, len(night.labels), night.channels, night.kinds, night.units)


def edf_pieces(night: ScoredNight, signals: Signals, *, bdf: bool) -> Iterator[bytes]:
    return edf.encode_night(
        signals,
        start=night.start,
        epochs=night.labels,
        moments=moments_of(night),
        bdf=bdf,
        review=night.review,
        participant=night.participant,
    )


def moments_of(night: ScoredNight) -> list[events.Moment]:
    return events.moments_of(night.triggers, night.markers, night.review)


def tell_of_review(night: ScoredNight) -> None:
    if review := night.describe_review():
        log.info("the stages and statistics use a person's review: %s", review)
