"""Stores nights as a live run does, without a process or a broker."""

import math
import time

import numpy as np
from engines import new_engine, open_store
from live_runs import RATE, eeg

from streamsleep.messages.events import Labels, Sink
from streamsleep.scoring.model import shared_model
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.montage import choose_montage

MUSE = ("TP9", "AF7", "AF8", "TP10")


class _Witness(Sink):
    def __init__(self):
        self.labels = []

    def handle(self, event):
        if isinstance(event, Labels) and event.late_s < math.inf:  # Otherwise they are an earlier night's, repeated.
            self.labels += event.labels


class _SteppedClock(Clock):
    def __init__(self, moment):
        self.moment = moment

    def now(self):
        return self.moment

    def unix(self, moment):
        return moment


def muse(epochs):
    """Simulated µV [4, n] for the electrodes of MUSE."""
    return np.array([eeg(epochs, seed) for seed in range(len(MUSE))])


def store_night(
    folder,
    samples,
    *,
    device="band",
    session="tonight",
    rate=RATE,
    model=None,
    finish=True,
    channels=("AF7",),
    start=None,
    first=0,
    **config,
):
    """NaN samples are never sent. Returns the labels that a subscriber saw, and the store unless it is finished.

    From a Unix time `start` on, the samples come at a headband's pace, with the `first` position; otherwise all come
    now. Without a `session` they are stamped, as by LSL.
    """
    witness, clock, samples = _Witness(), _SteppedClock(start or time.time()), np.atleast_2d(samples)
    engine = new_engine(shared_model(model, "cpu"), [witness], store := open_store(folder, clock), clock, **config)
    montage = choose_montage(channels) if channels == MUSE else None
    for index in range(0, samples.shape[1], size := round(rate)):
        piece = samples[:, index : index + size]
        clock.moment += size / rate if start else 0
        if not np.isnan(piece).any():
            stamps = None if session else clock.moment + np.arange(piece.shape[1]) / rate
            chunk = Chunk(piece.copy(), rate, first + index)
            engine.accept(Delivery(device, chunk, channels, session, stamps, montage=montage))
    engine.flush()
    if not finish:
        engine.save(then=lambda: None)
        return witness.labels, store
    engine.close()
    store.close()
    return witness.labels
