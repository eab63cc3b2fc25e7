"""Reads the experts' stages for a recording, with what their corpus says of the codes and of the clock."""

import logging
import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.formats.hypnograms.alignment import place
from streamsleep.formats.hypnograms.spans import Context, Spans, to_epochs
from streamsleep.formats.recordings import open_recording
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S
from streamsleep.train.data import bids
from streamsleep.train.data.prepared import UNSCORED

logger = logging.getLogger(__name__)

_UCDDB_HYPNOGRAM = re.compile(r"ucddb\d{3}_stage\.txt")


def read_stages(
    hypnogram: Path, source: RecordingSource, stage_codes: str | None, stage_seconds: float | None
) -> NDArray[np.int8]:
    """One code for each epoch from the recording's start."""
    bids.refuse_model_labels(hypnogram)
    codes = stage_codes or ("ucddb" if _UCDDB_HYPNOGRAM.fullmatch(hypnogram.name) else bids.stage_codes_of(hypnogram))
    if bids.is_borrowed(source.path, hypnogram):
        return _on_our_clock(
            read_hypnogram(hypnogram, stage_codes=codes, stage_seconds=stage_seconds), hypnogram, source
        )
    return read_hypnogram(
        hypnogram,
        stage_codes=codes,
        stage_seconds=stage_seconds,
        start=source.clock_start,
        duration_s=source.duration_s,
        cropped_s=source.cropped_s,
    )


def _on_our_clock(stages: NDArray[np.int8], events: Path, source: RecordingSource) -> NDArray[np.int8]:
    """Moves stages that count from a PSG's start. Without both starts they stay, and must have the right length."""
    onsets_s = np.arange(0, len(stages) * EPOCH_S, EPOCH_S, dtype=np.float64)
    doubt = ""
    for theirs, ours in (
        (_header_start(events), source.clock_start),
        (bids.scan_start(events), bids.scan_start(source.path)),
    ):
        if theirs is None or ours is None:
            continue
        spans = Spans(onsets_s, np.full(len(stages), float(EPOCH_S)), stages, [theirs])
        placement = place(spans, Context(start=ours, duration_s=source.duration_s))
        doubt = placement.doubt
        if placement.by_clock:
            if abs(shift_s := placement.shift_s) >= EPOCH_S / 2:
                side = "after" if shift_s > 0 else "before"
                logger.info("%s starts %.1f min %s the recording", events, abs(shift_s) / 60, side)
            epochs = math.floor(source.duration_s / EPOCH_S)
            stages = to_epochs(events, spans, shift_s, source.duration_s)[:epochs]
            stages = np.pad(stages, (0, epochs - len(stages)), constant_values=UNSCORED)
            break
    if doubt:
        logger.warning("%s %s", events, doubt)
    return stages


def _header_start(events: Path) -> Moment | None:
    for path in bids.recording_of(events):
        with suppress(StreamsleepError, OSError):  # Only its events are needed, so it may be a stub or a dead link.
            return open_recording(path).start
    return None
