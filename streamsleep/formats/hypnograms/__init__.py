"""Reads an expert's hypnogram in any supported format, found by content."""

import logging
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.content import Content, identify
from streamsleep.formats.hypnograms.annotations import read_annotation_spans
from streamsleep.formats.hypnograms.nsrr import read_xml_spans
from streamsleep.formats.hypnograms.spans import to_epochs
from streamsleep.formats.hypnograms.tables import read_table_spans
from streamsleep.formats.hypnograms.vocabulary import parse_stage_codes
from streamsleep.formats.limits import MAX_HYPNOGRAM_BYTES, MAX_RECORDING_BYTES, check_size
from streamsleep.formats.own_files import holds_model_labels

__all__ = ["read_hypnogram"]

log = logging.getLogger(__name__)

_READERS = {
    Content.EDF: read_annotation_spans,
    Content.XML: read_xml_spans,
    Content.TEXT: read_table_spans,
}


def read_hypnogram(
    path: Path | str,
    *,
    stage_codes: str | None = None,
    stage_seconds: float | None = None,
    start: datetime | None = None,
    duration_s: float | None = None,
) -> NDArray[np.int8]:
    """One code for each 30 s epoch from the recording's start: 0 to 4 for W to REM, -1 unscored.

    `stage_codes` says what numbers mean: `aasm`, `rk`, `ucddb`, or a list like `0=W,1=REM`.
    """
    path = Path(path)
    coding = parse_stage_codes(stage_codes) if stage_codes else None
    content = identify(path)
    if content not in _READERS:
        raise StreamsleepError(f"{path} is no hypnogram. Give EDF+ annotations, CSV, NSRR XML or one stage a line.")
    # EDF+ annotations may stand inside the recording itself.
    limit_bytes = MAX_RECORDING_BYTES if content is Content.EDF else MAX_HYPNOGRAM_BYTES
    check_size(path, limit_bytes, "a hypnogram")
    if holds_model_labels(path):
        log.warning("%s was written by streamsleep, so it holds a model's labels and not an expert's", path)
    return to_epochs(path, _READERS[content](path, coding))
