"""The public Scorer: samples in, labels out."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from streamsleep.dsp.epoch import Epoch
from streamsleep.dsp.signal_check import UNIT
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.model import Model, shared_model
from streamsleep.scoring.stream_state import StreamState, score_epochs
from streamsleep.stages import Label
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.units import MICROVOLTS_PER, amplitude, parse_unit, unit_doubt


class Scorer:
    """Scores one stream of EEG sampled at `rate` Hz.

    `model` is a bundle's path (default: the shipped one), and scorers of the same bundle share it in memory.
    `unit` is that of the samples; None infers it from their amplitude.
    """

    def __init__(
        self,
        rate: float,
        model: str | Path | Model | None = None,
        *,
        unit: str | None = "uV",
        accelerator: str = "auto",
        thinned: bool = False,
    ) -> None:
        self._unit = None if unit is None else parse_unit(unit)
        if unit is not None and self._unit is None:
            raise StreamsleepError(f'"{unit}" is no unit of voltage. Use V, mV or uV.')
        self.model = model if isinstance(model, Model) else shared_model(model, accelerator)
        self._epocher = self.model.epocher(rate, thinned=thinned)
        self._state = StreamState(self.model)
        self._finished = self._unit_checked = self._unit_doubted = False

    def push(self, samples: ArrayLike, *, index: int | None = None) -> list[Label]:
        """Take the next samples, [n] or [channels, n], and return the labels that they bring.

        After a dropout, give as `index` the position of the first one, counted from the start.
        """
        if self._finished:
            raise StreamsleepError("this Scorer has finished. Make a new one for the next recording.")
        array = self._as_rows(samples)
        epocher = self._epocher
        first = epocher.position if index is None else index
        batches = epocher.batches([Chunk(array, epocher.rate_hz, first, self._unit)])
        labels = []
        for epochs in batches:
            labels += self._score(epochs)
        return labels

    def finish(self) -> list[Label]:
        """End the stream: the epochs that are still open become final as they stand."""
        self._finished = True
        return self._score(self._epocher.finish()) + self._state.ledger.finish()

    def _score(self, epochs: list[Epoch]) -> list[Label]:
        self._check_unit(epochs)
        for kind, message in (warning for epoch in epochs for warning in epoch.warnings):
            if kind != UNIT or not self._unit_doubted:
                warnings.warn(message, stacklevel=3)
        return score_epochs(self.model, [(self._state, epochs)])[0] if epochs else []

    def _check_unit(self, epochs: list[Epoch]) -> None:
        """Once, on the first epoch that holds a signal."""
        for epoch in epochs:
            if self._unit is None or self._unit_checked:
                return
            if epoch.raw is not None and (spread_uv := amplitude(epoch.raw[0], self._epocher.rate_hz)):
                self._unit_checked = True
                if doubt := unit_doubt(spread_uv / MICROVOLTS_PER[self._unit], self._unit):
                    self._unit_doubted = True
                    warnings.warn(doubt, stacklevel=4)

    def _as_rows(self, samples: ArrayLike) -> np.ndarray:
        channels = self._epocher.channels
        if hasattr(samples, "get_data") or isinstance(samples, str | Path):
            raise StreamsleepError(
                "push() takes an array. To score a file or an MNE Raw, call streamsleep.score on it."
            )
        try:
            array = np.asarray(samples)
            if array.dtype != np.float32:
                array = array.astype(np.float64, copy=False)
        except (TypeError, ValueError) as error:
            raise StreamsleepError(f"samples must be numbers: {error}") from error
        if channels == 1 and array.size == max(array.shape, default=1):
            return array.reshape(1, -1)
        if array.ndim != 2 or len(array) != channels:
            raise StreamsleepError(
                f"the model takes {channels} channel(s) as [{channels}, n], and the samples are {list(array.shape)}. "
                "Give one row, or one --channel, for each."
            )
        return array
