"""Writes a scored night for other programs."""

import json
import logging
from collections.abc import Callable, Iterable
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats import own_files
from streamsleep.formats.exports import events
from streamsleep.formats.exports.table import LABEL_TABLE, label_table
from streamsleep.formats.output import Output
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.store.archive import refuse_to_overwrite_a_store

log = logging.getLogger(__name__)

ENDINGS = {"edf": ".edf", "bdf": ".bdf", "csv": ".csv", "bids": "_events.tsv", "yasa": ".txt"}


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
        earlier_lists: Callable[[], Iterable[bytes]] = tuple,
    ) -> None:
        if kind not in ENDINGS:
            raise StreamsleepError(f'"{kind}" is no format of export. Use one of {", ".join(ENDINGS)}.')
        refuse_to_overwrite_a_store(path)
        self._kind, inputs = kind, list(inputs)
        self._outputs = [
            Output(file, own, overwrite=overwrite, inputs=inputs, private=private)
            for file, own in files_of(path, kind, earlier_lists)
        ]

    def write(self, night: ScoredNight) -> None:
        contents = encode(night, self._kind, self._outputs[0].delimiter)
        for output, content in zip(self._outputs, contents, strict=False):
            output.write(content)


def format_of(path: Path) -> str:
    by_suffix = {Path(f"x{ending}").suffix: kind for kind, ending in ENDINGS.items()}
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
    return [(path, LABEL_TABLE if kind == "csv" else own_files.EDF_EXPORT)]


def encode(night: ScoredNight, kind: str, delimiter: str = ",") -> list[bytes]:
    """The export, followed by its sidecar if it has one."""
    labels, review, triggers = night.labels, night.review, trigger_onsets(night)
    if kind == "csv":
        texts = [label_table(labels, night.provisional, review, delimiter, night.after_signal)]
    elif kind == "yasa":
        texts = [events.yasa_hypnogram(labels, review)]
    elif kind == "bids":
        sidecar = events.bids_sidecar(night.model, triggers, labels, review)
        texts = [events.bids_events(labels, triggers, review), json.dumps(sidecar, indent=2) + "\n"]
    else:
        from streamsleep.formats.exports.edf import encode_night

        night.require_samples()
        content = encode_night(
            night.chunks(),
            rate_hz=night.rate_hz,
            channels=night.channels,
            start=night.start,
            epochs=labels,
            triggers=triggers,
            bdf=kind == "bdf",
            review=review,
        )
        return [content]
    return [text.encode(errors="replace") for text in texts]


def trigger_onsets(night: ScoredNight) -> list[tuple[float, str]]:
    """Seconds into the night, and the rule's name."""
    return [(m["onset_s"], m["rule"] + (" (sham)" if m.get("sham") else "")) for m in night.triggers]


def tell_of_review(night: ScoredNight) -> None:
    if review := night.describe_review():
        log.info("the stages and statistics use a person's review: %s", review)
