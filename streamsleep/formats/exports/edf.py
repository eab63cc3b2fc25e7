"""A night's signal and stages as EDF+, or as BDF+ with 24 bits."""

import logging
import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import edfio
import numpy as np

from streamsleep.formats.exports.events import notes_of, trigger_text
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, Label, Stage
from streamsleep.stream.chunk import Chunk

log = logging.getLogger(__name__)

# The spelling of the EDF+ standard texts.
_STAGE_TEXTS = {stage: f"Sleep stage {stage}" for stage in Stage} | {
    Stage.REM: "Sleep stage R",
    Stage.UNS: "Sleep stage ?",
}
_GAP_TEXT = "BAD_missing"  # MNE leaves out what begins with BAD.
_COARSEST_STEP_UV = 0.5
_LARGEST_UV = 9e6  # What the header's eight characters hold, with a sign.
_OUTLIERS_PERCENT = 0.5
_YEARS = range(1985, 2085)  # What the header's two digits can mean.


def encode_night(
    chunks: Iterable[Chunk],
    *,
    rate_hz: float,
    channels: Sequence[str],
    start: datetime | None,
    epochs: Sequence[Label],
    triggers: Sequence[tuple[float, str]],
    bdf: bool = False,
    review: Review | None = None,
) -> bytes:
    """The file, from samples in µV and the model's labels. A gap holds the last value, and is annotated."""
    review = review or Review()
    per_record, record_s = _record_size(rate_hz)
    samples = _join(chunks, len(channels), round(len(epochs) * EPOCH_S * rate_hz), per_record)
    annotations = [edfio.EdfAnnotation(x.onset_s, EPOCH_S, _STAGE_TEXTS[review.stage_of(x)]) for x in epochs]
    annotations += [edfio.EdfAnnotation(onset_s, None, text) for onset_s, text in notes_of(epochs, review)]
    annotations += [edfio.EdfAnnotation(round(onset_s, 3), None, trigger_text(rule)) for onset_s, rule in triggers]
    missing = ~(np.abs(samples) < _LARGEST_UV)
    edges = np.flatnonzero(np.diff(missing.all(axis=0), prepend=False, append=False)).reshape(-1, 2) / rate_hz
    annotations += [edfio.EdfAnnotation(round(a, 4), round(b - a, 4), _GAP_TEXT) for a, b in edges.tolist()]
    signal_type, file_type, steps = (edfio.BdfSignal, edfio.Bdf, 2**24) if bdf else (edfio.EdfSignal, edfio.Edf, 2**16)
    signals: list[Any] = []
    for name, row, gaps in zip(channels, samples, missing, strict=True):
        row = _hold_through(row, gaps)
        low, high = _physical_range(row, steps, name)
        label = "".join(character if " " <= character <= "~" else "_" for character in name)[:16]
        signals.append(
            signal_type(
                row.clip(low, high).astype(np.float64),
                per_record / record_s,
                label=label,
                physical_dimension="uV",
                physical_range=(low, high),
            )
        )
    return file_type(
        signals,
        recording=edfio.Recording(
            startdate=start.date() if start and start.year in _YEARS else None,
            equipment_code="streamsleep",
            additional=["corrected"] if review.corrections else [],
        ),
        starttime=start.time().replace(microsecond=0) if start else None,
        data_record_duration=record_s,
        annotations=annotations,
    ).to_bytes()


def _record_size(rate_hz: float) -> tuple[int, float]:
    """Samples and seconds. A record holds whole samples, and its duration must fit eight characters."""
    # Sixty-fourths of a second are exact both in decimal and in binary, so no reader rounds a record away.
    durations_s = [*range(1, EPOCH_S + 1), *(n / 64 for n in range(32, 640)), *(n / 32 for n in range(320, 960))]
    best_s = min(durations_s, key=lambda seconds: round(abs(round(rate_hz * seconds) / seconds - rate_hz), 9))
    return round(rate_hz * best_s), best_s


def _join(chunks: Iterable[Chunk], channels: int, least: int, per_record: int) -> np.ndarray:
    """[channels, n] in whole records, with NaN where nothing came."""
    pieces = list(chunks)
    length = max(1, least, *(chunk.end for chunk in pieces))
    samples = np.full((channels, math.ceil(length / per_record) * per_record), np.nan, np.float32)
    for chunk in pieces:
        samples[:, chunk.index : chunk.end] = chunk.samples
    return samples


def _hold_through(row: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    if gaps.all():
        return np.zeros_like(row)
    return row[np.maximum.accumulate(np.where(gaps, gaps.argmin(), np.arange(len(row))))]


def _physical_range(row: np.ndarray, steps: int, name: str) -> tuple[int, int]:
    """All of the signal, unless a few spikes would cost the whole night its resolution."""
    low, high, widest = math.floor(row.min()), math.floor(row.max()) + 1, _COARSEST_STEP_UV * steps
    if high - low <= widest:
        return low, high
    usual_low, usual_high = np.percentile(row, [_OUTLIERS_PERCENT, 100 - _OUTLIERS_PERCENT])
    if usual_high - usual_low < widest / 2:
        middle = (usual_low + usual_high) / 2
        low, high = max(low, round(middle - widest / 2)), min(high, round(middle + widest / 2))
        loss = f"{np.count_nonzero((row < low) | (row > high))} extreme samples are clipped"
    else:
        loss = f"its steps are {(high - low) / steps:.1f} µV"
    log.warning('"%s" spans more than the format holds, so %s%s', name, loss, "; try .bdf" * (steps < 2**24))
    return low, high
