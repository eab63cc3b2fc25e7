"""Holds the channels that are not scored until their epochs are stored."""

import logging
from collections.abc import Sequence

import numpy as np

from streamsleep.messages.events import NightInfo
from streamsleep.sources.delivery import Delivery
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.epoch_grid import epoch_at, first_sample
from streamsleep.stream.layout import OtherChannel, gains_of
from streamsleep.stream.units import MICROVOLTS_PER

log = logging.getLogger(__name__)


class OtherChannels:
    """They pass the timeline in the rows below the electrodes, and never reach the filters.

    `rows` are their places among the night's channels. Like the electrodes, those in the unit of the EEG wait
    unscaled while that unit is being guessed.
    """

    def __init__(self, night: NightInfo) -> None:
        self._night, self._count = night, len(night.electrodes)
        self._electrode_rows = [night.channels.index(name) for name in night.electrodes]
        self.rows = [row for row, name in enumerate(night.channels) if name not in night.electrodes]
        self._order = np.argsort(self._electrode_rows + self.rows)
        self._is_plain = night.channels == night.electrodes
        self._own = [
            OtherChannel(night.channels[row], -1, None if night.units[row] == "uV" else 1.0) for row in self.rows
        ]
        self._offered: Sequence[OtherChannel] = ()
        self._are_as_offered = self._have_own_gains = False
        self._epochs: dict[int, np.ndarray] = {}

    def attach(self, chunk: Chunk, delivery: Delivery) -> Chunk:
        """The electrodes of `chunk`, and below them our channels of the delivery. One that it lacks is NaN."""
        if (offered := delivery.layout.others if delivery.layout else ()) is not self._offered:
            self._match(offered)
        if not self.rows:
            return chunk
        if (others := delivery.others) is None or not self._are_as_offered:
            others = np.full((len(self.rows), chunk.samples.shape[1]), np.nan, np.float32)
            for row, other in zip(others, self._own, strict=True):
                if other.row >= 0 and delivery.others is not None:
                    row[:] = delivery.others[other.row]
        return Chunk(np.concatenate([chunk.samples, others]), chunk.rate_hz, chunk.index, chunk.unit)

    def electrodes(self, chunk: Chunk) -> Chunk:
        """Of a chunk that `attach` made."""
        return Chunk(chunk.samples[: self._count], chunk.rate_hz, chunk.index, chunk.unit)

    def push(self, chunk: Chunk, open_start: int) -> None:
        """Take a chunk that `attach` made, less what lies before the open epoch."""
        samples = chunk.samples[self._count :]
        if self._have_own_gains or chunk.unit not in (None, "uV"):
            samples = _scaled(samples, gains_of(self._own, MICROVOLTS_PER[chunk.unit or "uV"]))
        self._hold(samples, chunk.index, open_start)

    def take_back(self, stored: Chunk, open_start: int) -> Chunk:
        """Hold our rows of a chunk with all of the night's channels, and return its electrodes."""
        if self._is_plain:
            return stored
        self._hold(stored.samples[self.rows], stored.index, open_start)
        return Chunk(stored.samples[self._electrode_rows], stored.rate_hz, stored.index)

    def in_units(self, chunk: Chunk, eeg_gain: float) -> np.ndarray:
        """All of the night's channels, in its order and units, of a chunk that `attach` made."""
        if self._is_plain:
            return _scaled(chunk.samples, eeg_gain)
        gains = np.vstack([np.full((self._count, 1), eeg_gain), gains_of(self._own, eeg_gain)])
        return _scaled(chunk.samples, gains)[self._order]

    def joined(self, electrodes: Chunk, guessed_gain: float = 1.0) -> Chunk:
        """All of the night's channels, for a stretch of its electrodes that lies within one epoch."""
        if self._is_plain:
            return electrodes
        rate_hz, count = self._night.rate_hz, electrodes.samples.shape[1]
        others = np.full((len(self.rows), count), np.nan, np.float32)
        if (held := self._epochs.get(epoch := epoch_at(electrodes.index, rate_hz))) is not None:
            start = electrodes.index - first_sample(epoch, rate_hz)
            gains = np.array([guessed_gain if other.gain is None else 1.0 for other in self._own]).reshape(-1, 1)
            others = _scaled(held[:, start : start + count], gains)
        return Chunk(np.vstack([electrodes.samples, others])[self._order], rate_hz, electrodes.index)

    def forget_before(self, epoch: int) -> None:
        self._epochs = {index: held for index, held in self._epochs.items() if index >= epoch}

    def _match(self, offered: Sequence[OtherChannel]) -> None:
        """By name, since a stream that returns may have other sensors."""
        theirs = {other.name: OtherChannel(other.name, row, other.gain) for row, other in enumerate(offered)}
        self._own = [theirs.pop(own.name, OtherChannel(own.name, -1, own.gain)) for own in self._own]
        if theirs and offered != self._offered:
            log.warning('the night of "%s" began without %s, and goes on so', self._night.device, ", ".join(theirs))
        self._offered = offered
        self._are_as_offered = [own.row for own in self._own] == list(range(len(offered)))
        self._have_own_gains = any(own.gain not in (None, 1.0) for own in self._own)

    def _hold(self, samples: np.ndarray, index: int, open_start: int) -> None:
        rate_hz, position, end = self._night.rate_hz, max(index, open_start), index + samples.shape[1]
        while position < end:
            epoch = epoch_at(position, rate_hz)
            first, after = first_sample(epoch, rate_hz), first_sample(epoch + 1, rate_hz)
            if epoch not in self._epochs:
                self._epochs[epoch] = np.full((len(self.rows), after - first), np.nan, np.float32)
            stop = min(end, after)
            self._epochs[epoch][:, position - first : stop - first] = samples[:, position - index : stop - index]
            position = stop


def _scaled(samples: np.ndarray, gains: np.ndarray | float) -> np.ndarray:
    if isinstance(gains, float) and gains == 1 and samples.dtype == np.float32:
        return samples
    with np.errstate(over="ignore"):
        return (samples * gains).astype(np.float32, copy=False)
