"""Stores nights as a live run does, without a process or a broker."""

import numpy as np
from live_runs import RATE

from streamsleep.live.engine import Engine
from streamsleep.messages.news import Sink
from streamsleep.scoring.model import Model
from streamsleep.sources.delivery import Delivery
from streamsleep.store.writing import NightStore
from streamsleep.stream.chunk import Chunk


class _Witness(Sink):
    def __init__(self):
        self.labels = []

    def update(self, update):
        self.labels += update.labels


def store_night(folder, samples, *, device="band", session="tonight", rate=RATE, model=None, finish=True):
    """NaN samples are never sent. Returns the labels that a subscriber saw, and the store unless it is finished."""
    store, witness = NightStore(folder), _Witness()
    engine = Engine(Model(model), [witness], store)
    for start in range(0, len(samples), size := round(rate)):
        if not np.isnan(piece := samples[None, start : start + size]).any():
            engine.accept(Delivery(device, Chunk(piece.copy(), rate, start), ("AF7",), session))
    engine.flush()
    if not finish:
        return witness.labels, store
    engine.close()
    store.close()
    return witness.labels
