"""Scores the last 30 s between epochs, leaving the epochs' own labels alone."""

import math
from collections.abc import Iterator

import numpy as np

from streamsleep.dsp.epocher import EPOCH_SAMPLES, Epoch
from streamsleep.dsp.quality import OK
from streamsleep.live.session import Session
from streamsleep.messages.news import Nowcast
from streamsleep.scoring.model import Model
from streamsleep.scoring.track import score_aside
from streamsleep.stages import SCORED_STAGES, Stage
from streamsleep.stream.chunk import Chunk


def split_at_hops(chunk: Chunk, hop_s: float) -> Iterator[tuple[Chunk, float | None]]:
    """The chunk in pieces, each with the time of the hop that it completes, if any."""
    start, hop = chunk.index, int(chunk.index / chunk.rate_hz / hop_s)
    while start < chunk.end:
        hop += 1
        boundary = math.ceil(hop * hop_s * chunk.rate_hz - 1e-6)
        if boundary > start:
            end = min(boundary, chunk.end)
            piece = Chunk(chunk.samples[:, start - chunk.index : end - chunk.index], chunk.rate_hz, start, chunk.unit)
            yield piece, hop * hop_s if end == boundary else None
            start = end


def nowcast(model: Model, session: Session, previous: Epoch, end_s: float) -> Nowcast:
    """`previous` is the newest closed epoch, and the session's samples reach to `end_s`."""
    samples, quality, fresh = previous.samples, previous.quality, 0
    if session.epocher.position == session.epocher.open_start and (labels := session.track.ledger.open_labels()):
        # These 30 s are the epoch that just closed. Scored again, it would count twice in the normaliser.
        label = labels[-1]
        late_s = session.late_s(end_s)
        return Nowcast(session.night, end_s, label.stage, label.confidence, label.probabilities, label.quality, late_s)
    if (partial := session.epocher.partial()) is not None:
        fresh = partial.samples.shape[1]
        samples = np.concatenate([previous.samples, partial.samples], axis=1)[:, -EPOCH_SAMPLES:]
        # A cue must not rest on a band that has just come off, nor on one that was off for most of the window.
        if partial.quality != OK or 2 * fresh > EPOCH_SAMPLES:
            quality = partial.quality
    stage, shares = Stage.UNS, np.zeros(len(SCORED_STAGES))
    if quality == OK:
        shares = score_aside(model, session.track, samples, overlaps_newest=2 * fresh <= EPOCH_SAMPLES)
        stage = SCORED_STAGES[shares.argmax()]
    probabilities = {name.value: round(float(share), 4) for name, share in zip(SCORED_STAGES, shares, strict=True)}
    confidence = max(probabilities.values())
    return Nowcast(session.night, end_s, stage, confidence, probabilities, quality, session.late_s(end_s))
