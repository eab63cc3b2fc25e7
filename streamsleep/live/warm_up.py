"""Readies a model for a live run: every kernel is loaded, or on the first launch compiled, before samples come."""

from pathlib import Path

import numpy as np

from streamsleep.dsp.contact_watch import ContactWatch
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, score_epochs
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk


def load_live_model(bundle: Bundle | Path | None, accelerator: str) -> Model:
    model = Model(bundle, accelerator)
    if not model.manifest.live:
        name = model.manifest.name
        raise StreamsleepError(
            f"the model {name} looks ahead, so it cannot score live. Use it with `streamsleep score`."
        )
    _warm_up(model)
    return model


def _warm_up(model: Model) -> None:
    rate_hz = 256
    eeg = Chunk(np.tile(simulated_eeg(EPOCH_S, rate_hz), (model.manifest.channels, 1)), rate_hz, 0)
    epocher = model.epocher(rate_hz)
    epochs = epocher.push(eeg) + epocher.push(Chunk(eeg.samples.astype(float), rate_hz, eeg.end))
    score_epochs(model, [(StreamState(model), epochs)])
    watch = ContactWatch(rate_hz, [""] * model.manifest.channels)
    watch.push(eeg)
    watch.verdicts()
