"""Samples that a Python caller holds, as a source like a recording."""

import warnings
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any, Self

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.recordings.arrays import holds_epochs
from streamsleep.offline.origins import spread_of
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Montage, choose_montage
from streamsleep.stream.units import MICROVOLTS_PER, likeliest_unit, parse_unit, unit_doubt

_BLOCK_S = 300
_USUAL_EEG_UV = (3.0, 150.0)

Choice = tuple[Sequence[str], Sequence[str]]  # The channels that were asked for, and their fallbacks.


class ArraySource:
    """Keeps a copy, since the caller may go on to filter its own in place. `read` takes a start and an end."""

    def __init__(
        self,
        montage: Montage,
        rate_hz: float,
        count: int,
        read: Callable[[int, int], np.ndarray],
        unit: str | None,
        start: datetime | None = None,
    ) -> None:
        self.montage, self.rate_hz, self.start = montage, rate_hz, start
        size = round(_BLOCK_S * rate_hz)
        self._chunks = [Chunk(read(first, first + size), rate_hz, first) for first in range(0, count, size)]
        self.unit = _settle_unit(spread_of(self._chunks), unit)

    @classmethod
    def of_raw(cls, raw: Any, choice: Choice, unit: str | None) -> Self:
        """Channels that are marked as bad are scored only if they are named."""
        types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
        # MNE calls every sensor of an EDF file EEG, so that type says no more than a channel's name does.
        eeg = "eeg" if "eeg" in raw.get_channel_types() else "misc"
        kinds = [None if kind == eeg and name not in raw.info["bads"] else "aux" for name, kind in types]
        montage, count, measured = (
            choose_montage(raw.ch_names, *choice, kinds=kinds),
            raw.n_times,
            raw.info["meas_date"],
        )
        # MNE calls a file's local time UTC, and leaves it as it is when a recording is cropped.
        start = measured and measured.replace(tzinfo=None) + timedelta(seconds=raw.first_time)

        def read(first: int, end: int) -> np.ndarray:
            return raw.get_data(list(montage.rows), first, min(end, count), verbose="error")

        return cls(montage, float(raw.info["sfreq"]), count, read, unit, start)

    @classmethod
    def of_array(cls, values: Any, rate_hz: float, names: Sequence[str], choice: Choice, unit: str | None) -> Self:
        """[n], [channels, n], [n, channels] or one channel's [epochs, n]. A data frame's columns name its channels."""
        names = names or [str(column) for column in getattr(values, "columns", ())]
        try:
            array = np.atleast_2d(np.asarray(values))
        except ValueError as error:
            raise StreamsleepError(f"the samples are no array: {error}") from error
        if array.ndim > 2 or array.dtype.kind not in "iuf":
            raise StreamsleepError(
                "streamsleep.score takes a path, an MNE Raw, or an array of real numbers shaped [n] or [channels, n], "
                f"and this is {type(values).__name__} {list(array.shape)} of {array.dtype}."
            )
        if not names and holds_epochs(array.shape, rate_hz):
            array = array.reshape(1, -1)
        array = array.T if len(array) > array.shape[1] > 0 else array
        names = names or (["EEG"] if len(array) == 1 else [str(row) for row in range(len(array))])
        if len(names) != len(array):
            raise StreamsleepError(f"{len(names)} names were given for {len(array)} channel(s). Give one for each.")
        montage = choose_montage(names, *choice)
        kind = np.float32 if array.dtype == np.float32 else np.float64

        def read(first: int, end: int) -> np.ndarray:
            return np.ascontiguousarray(array[list(montage.rows), first:end], kind)

        return cls(montage, rate_hz, array.shape[1], read, unit)

    def electrode_chunks(self) -> list[Chunk]:
        return [Chunk(chunk.samples, self.rate_hz, chunk.index, self.unit) for chunk in self._chunks]


def _settle_unit(spread: float, given: str | None) -> str | None:
    """Volts and microvolts are a million apart, so an amplitude that is usual in one leaves no doubt."""
    if given is not None:
        if (unit := parse_unit(given)) is None:
            raise StreamsleepError(f'"{given}" is no unit of voltage. Use V, mV or uV.')
        if doubt := unit_doubt(spread, unit):
            warnings.warn(doubt, stacklevel=5)
        return unit
    if not spread:
        return "uV"
    unit = likeliest_unit(spread)
    return unit if _USUAL_EEG_UV[0] < spread * MICROVOLTS_PER[unit] < _USUAL_EEG_UV[1] else None
