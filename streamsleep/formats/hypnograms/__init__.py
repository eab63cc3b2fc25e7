"""Reads an expert's hypnogram in any supported format, found by content."""

import logging
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.content import Content, identify
from streamsleep.formats.hypnograms.alignment import SLACK_S, place
from streamsleep.formats.hypnograms.annotations import read_edf_spans, read_marker_spans
from streamsleep.formats.hypnograms.grid import read_array_grid, read_grid
from streamsleep.formats.hypnograms.json_files import read_json_grid
from streamsleep.formats.hypnograms.readings import UnfittingList
from streamsleep.formats.hypnograms.spans import Context, Spans, to_epochs
from streamsleep.formats.hypnograms.tables import grid_spans
from streamsleep.formats.hypnograms.vocabulary import UNSCORED, parse_stage_codes
from streamsleep.formats.hypnograms.xml_files import read_xml_spans
from streamsleep.formats.limits import MAX_HYPNOGRAM_BYTES, MAX_RECORDING_BYTES, check_size
from streamsleep.formats.own_files import holds_model_labels
from streamsleep.stages import EPOCH_S

__all__ = ["UnfittingList", "read_hypnogram"]

log = logging.getLogger(__name__)


def read_hypnogram(
    path: Path | str,
    *,
    stage_codes: str | None = None,
    stage_seconds: float | None = None,
    start: Moment | None = None,
    duration_s: float | None = None,
    cropped_s: float = 0.0,
) -> NDArray[np.int8]:
    """One code for each 30 s epoch from the recording's start: 0 to 4 for W to REM, -1 unscored.

    `stage_codes` says what numbers mean: `aasm`, `rk`, `ucddb`, or a list like `0=W,1=REM`. The recording's `start`
    places a hypnogram that has clock times. Its `duration_s` decides what times without a unit mean, unless
    `stage_seconds` says so. The result has the hypnogram's own length, but one that the clock places, or whose
    `stage_seconds` is given, is filled up to the recording's. `cropped_s` is how much was cut off the recording's
    start, since a hypnogram may still count from there.
    """
    path = Path(path)
    if stage_seconds is not None and not 0 < stage_seconds <= 3600:
        raise StreamsleepError(f"a stage cannot last {stage_seconds:g} s. Give --stage-seconds a number such as 20.")
    coding = parse_stage_codes(stage_codes) if stage_codes else None
    context = Context(coding, stage_seconds, start, duration_s, cropped_s)
    spans = _read_spans(path, context)
    if holds_model_labels(path):
        log.warning("%s was written by streamsleep, so it holds a model's labels and not an expert's", path)
    placement = place(spans, context)
    if placement.doubt:
        log.warning("%s %s", path, placement.doubt)
    if placement.by_clock and abs(late_s := spans.onsets_s.min() + placement.shift_s) >= EPOCH_S / 2:
        log.info("%s starts %.1f min %s the recording", path, abs(late_s) / 60, "after" if late_s > 0 else "before")
    stages = to_epochs(path, spans, placement.shift_s, duration_s)
    is_cropped = cropped_s > 0 and spans.onsets_s.min() < 0
    if duration_s is None or not (placement.by_clock or stage_seconds or is_cropped):
        return stages
    epochs = math.floor(duration_s / EPOCH_S + 0.001)
    if (early_s := (epochs - len(stages)) * EPOCH_S) > SLACK_S:
        log.warning("%s ends %.1f min before the recording does; that time counts as unscored", path, early_s / 60)
    # A time of day also places another night's hypnogram, so then the caller must see that it is too long.
    is_excerpt = is_cropped or placement.by_date or abs(placement.shift_s) > SLACK_S
    stages = stages[: math.ceil(duration_s / EPOCH_S)] if is_excerpt else stages
    return np.pad(stages, (0, max(0, epochs - len(stages))), constant_values=UNSCORED)


def _read_spans(path: Path, context: Context) -> Spans:
    content = identify(path)
    # EDF+ annotations may stand inside the recording itself.
    check_size(path, MAX_RECORDING_BYTES if content is Content.EDF else MAX_HYPNOGRAM_BYTES, "a hypnogram")
    match content:
        case Content.EDF:
            return read_edf_spans(path, context)
        case Content.MARKERS:
            return read_marker_spans(path, context)
        case Content.XML:
            return read_xml_spans(path, context)
        case Content.JSON:
            return grid_spans(read_json_grid(path), context)
        case Content.NUMPY:
            return grid_spans(read_array_grid(path), context)
        case Content.TEXT:
            return grid_spans(read_grid(path, context.coding), context)
    raise StreamsleepError(f"{path} is no hypnogram. Give EDF+ annotations, CSV, XML, JSON or one stage a line.")
