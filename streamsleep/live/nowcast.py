"""Scores the last 30 s between epochs, leaving the epochs' own labels alone."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamsleep.dsp.epoch import EPOCH_SAMPLES, Epoch
from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.quality import OK
from streamsleep.live.session import Session
from streamsleep.messages.events import Nowcast
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import score_aside
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Stage
from streamsleep.stream.chunk import Chunk


def split_at_hops(chunk: Chunk, hop_s: float | None, epocher: Epocher) -> list[tuple[Chunk, float | None]]:
    """The chunk in pieces, each with the time of the hop that it completes, if any.

    It is also cut where an epoch ends, since the scored channel may change there.
    """
    if chunk.index < epocher.position or (hop_s is None and chunk.end <= epocher.open_end):
        return [(chunk, None)]
    cuts: dict[int, float | None] = {chunk.end: None} | dict.fromkeys(_multiples(chunk, EPOCH_S))
    if hop_s is not None:
        cuts |= _multiples(chunk, hop_s)
    return [
        (Chunk(chunk.samples[:, start - chunk.index : end - chunk.index], chunk.rate_hz, start, chunk.unit), cuts[end])
        for start, end in pairwise([chunk.index, *sorted(cuts)])
    ]


def _multiples(chunk: Chunk, step_s: float) -> dict[int, float]:
    """The positions at which the chunk completes a multiple of `step_s`, with their times."""
    steps = range(int(chunk.index / chunk.rate_hz / step_s), int(chunk.end / chunk.rate_hz / step_s) + 2)
    times = {math.ceil(step * step_s * chunk.rate_hz - 1e-6): step * step_s for step in steps}
    return {position: time_s for position, time_s in times.items() if chunk.index < position <= chunk.end}


def nowcast(model: Model, session: Session, previous: Epoch, end_s: float) -> Nowcast:
    """`previous` is the newest closed epoch, and the session's samples reach to `end_s`."""
    night, late_s = session.night, session.late_s(end_s)
    if session.epocher.position == session.epocher.open_start and (labels := session.stream.ledger.open_labels()):
        # These 30 s are the epoch that just closed. Scored again, it would count twice in the normaliser.
        last = labels[-1]
        return Nowcast(
            night, end_s, last.stage, last.confidence, last.probabilities, last.quality, late_s, last.channel
        )
    window, fresh = previous, 0
    if (partial := session.epocher.partial()) is not None:
        fresh = partial.samples.shape[1]
        samples = np.concatenate([previous.samples, partial.samples], axis=1)[:, -EPOCH_SAMPLES:]
        # A cue must not rest on a band that has just come off, nor on one that was off for most of the window.
        decisive = partial.quality != OK or 2 * fresh > EPOCH_SAMPLES
        window = replace(previous, samples=samples, quality=partial.quality if decisive else previous.quality)
    stage, shares = Stage.UNS, np.zeros(len(SCORED_STAGES))
    if window.quality == OK:
        shares = score_aside(model, session.stream, window, overlaps_newest=2 * fresh <= EPOCH_SAMPLES)
        stage = SCORED_STAGES[shares.argmax()]
    probabilities = {name.value: round(float(share), 4) for name, share in zip(SCORED_STAGES, shares, strict=True)}
    confidence = max(probabilities.values())
    return Nowcast(night, end_s, stage, confidence, probabilities, window.quality, late_s, window.channel)
