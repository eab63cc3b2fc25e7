"""Readies a model for a live run: every kernel is loaded, or on the first launch compiled, before samples come."""

from pathlib import Path

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.scoring.track import Track, score_epochs
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.stamped_timeline import StampedTimeline


def load_live_model(bundle: Bundle | Path | None, accelerator: str) -> Model:
    model = Model(bundle, accelerator)
    if not model.manifest.live:
        raise StreamsleepError(
            f"the model {model.manifest.name} looks ahead, so it cannot score live. Use it with `streamsleep score`."
        )
    _warm_up(model)
    return model


def _warm_up(model: Model) -> None:
    rate_hz = 256
    noise = np.random.default_rng(0).normal(0, 20, (model.manifest.channels, EPOCH_S * rate_hz))
    epocher = model.epocher(rate_hz)
    epochs = epocher.push(Chunk(noise, rate_hz, 0)) + epocher.push(
        Chunk(noise.astype(np.float32), rate_hz, noise.shape[1])
    )
    score_epochs(model, [(Track(model), epochs)])
    StampedTimeline(rate_hz).place(Chunk(noise[:, :8], rate_hz, 0), np.arange(8) / rate_hz, 0.0)
