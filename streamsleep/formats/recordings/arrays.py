"""NumPy's .npy and .npz as a recording. They are read a block at a time, and nothing in them is unpickled."""

import logging
import math
import re
import tokenize
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.limits import check_channel_count, check_duration
from streamsleep.formats.packed import ZIP_MARK, check_member, explaining_damage
from streamsleep.formats.recordings.recording import Block, Recording, Signal
from streamsleep.stages import EPOCH_S

log = logging.getLogger(__name__)

_BLOCK_BYTES = 2**22
_BLOCK_SAMPLES = 2**16
_MOST_ARRAYS = 256
_MOST_CHANNELS_OF_ONE_EPOCH = 8
_RATE = re.compile(r"fs|sf|sr|s_?freq|s?rate(_hz)?|sampl\w*_?(rate|freq\w*)(_hz)?", re.IGNORECASE)
_NAMES = re.compile(r"(ch|chan|channel)_?(names?|labels?)|channels|labels|names", re.IGNORECASE)


@dataclass(frozen=True)
class _Array:
    member: str | None
    """Its name in an .npz."""
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    """As it lies in the file, so reversed for Fortran's order, and without axes of length 1."""
    offset_bytes: int
    is_reversed: bool

    @property
    def name(self) -> str:
        return (self.member or "").removesuffix(".npy")

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class _Channel:
    """`count` samples from `offset_bytes`, each being cell `column` of a row of `width` cells."""

    array: _Array
    label: str
    count: int
    offset_bytes: int
    width: int = 1
    column: int | str = 0


class ArrayRecording(Recording):
    def __init__(self, path: Path, rate_hz: float | None) -> None:
        self._path = path
        self.start: Moment | None = None
        arrays = list(self._arrays())
        if {"features", "stages", "front_end"} <= {array.name for array in arrays}:
            raise StreamsleepError(f"{path} is a prepared night, which holds no samples. Name the recording instead.")
        rate_hz = rate_hz or self._stated_hz(arrays)
        numeric = [array for array in arrays if array.shape and _is_numeric(array.dtype)]
        if not numeric:
            holds = "Python objects, which are never loaded" if any(a.dtype.hasobject for a in arrays) else "no numbers"
            raise StreamsleepError(f"{path} holds {holds}. Save the samples as an array of floats.")
        if rate_hz is None:
            raise StreamsleepError(f"{path} states no sampling rate. Give it with --rate.")
        self._rate_hz = rate_hz
        channels = [channel for array in numeric for channel in self._channels(array, arrays, len(numeric) > 1)]
        self._count = max((channel.count for channel in channels), default=0)
        self._kept = [channel for channel in channels if channel.count == self._count]
        if not self._count:
            raise StreamsleepError(f"{path} holds no samples. Save it again.")
        check_channel_count(path, len(self._kept))
        self.signals = [Signal(channel.label, rate_hz) for channel in self._kept]
        self.duration_s = self._count / rate_hz
        check_duration(path, self.duration_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        channels = [self._kept[index] for index in indices]
        widest = max(channel.width * channel.array.dtype.itemsize for channel in channels)
        step = max(1, min(_BLOCK_SAMPLES, _BLOCK_BYTES // widest))
        with ExitStack() as stack:
            # Channels that lie side by side share one reader.
            runs = {(channel.array, channel.offset_bytes, channel.width) for channel in channels}
            files = {run: stack.enter_context(self._open(run[0].member, run[1])) for run in runs}
            for done in range(0, self._count, step):
                count = min(step, self._count - done)
                rows = {run: self._read(file, run[0], count * run[2]).reshape(count, -1) for run, file in files.items()}
                yield Block(
                    done / self._rate_hz, [_column(rows[c.array, c.offset_bytes, c.width], c) for c in channels]
                )

    def _channels(self, array: _Array, arrays: Sequence[_Array], named: bool) -> list[_Channel]:
        shape, offset, size = array.shape, array.offset_bytes, array.dtype.itemsize
        if array.dtype.names and len(shape) == 1:
            fields = [field for field in array.dtype.names if _is_numeric(array.dtype[field])]
            return [_Channel(array, field, shape[0], offset, column=field) for field in fields]
        if len(shape) > 2 or array.dtype.names:
            raise StreamsleepError(
                f"{self._path} has an array of shape {shape}. Save the samples as [channels, samples] or as [samples]."
            )
        epochs, length = (1, *shape)[-2:][:: -1 if array.is_reversed else 1]
        if holds_epochs((epochs, length), self._rate_hz):
            if array.is_reversed:
                raise StreamsleepError(
                    f"{self._path} holds epochs in Fortran's order. Save them as one row of samples."
                )
            log.info("%s: reading its %d rows as the epochs of one channel", self._path, epochs)
            shape = (epochs * length,)
        if len(shape) == 1:
            return [
                _Channel(array, self._labels(arrays, 1, array.name)[0] if not named else array.name, shape[0], offset)
            ]
        count = min(shape)
        check_channel_count(self._path, count)
        labels = self._labels(arrays, count, f"{array.name} " * named)
        if shape[0] <= shape[1]:
            return [_Channel(array, label, shape[1], offset + at * shape[1] * size) for at, label in enumerate(labels)]
        return [_Channel(array, label, shape[0], offset, count, at) for at, label in enumerate(labels)]

    def _labels(self, arrays: Sequence[_Array], count: int, prefix: str) -> list[str]:
        for array in arrays:
            if _NAMES.fullmatch(array.name) and array.dtype.kind in "SU" and math.prod(array.shape) == count:
                names = self._whole(array).tolist()
                return [name.decode(errors="replace") if isinstance(name, bytes) else name for name in names]
        return [f"{prefix}{at}" for at in range(count)] if count > 1 else [prefix or "0"]

    def _stated_hz(self, arrays: Sequence[_Array]) -> float | None:
        for array in arrays:
            if _RATE.fullmatch(array.name) and not array.shape and array.dtype.kind in "iuf":
                return rate_hz if 0 < (rate_hz := float(self._whole(array)[0])) < math.inf else None
        return None

    def _arrays(self) -> Iterator[_Array]:
        with self._path.open("rb") as file:
            is_archive = file.read(4) == ZIP_MARK
        sizes: dict[str | None, int] = {None: self._path.stat().st_size}
        if is_archive:
            with explaining_damage(self._path), zipfile.ZipFile(self._path) as archive:
                members = [member for member in archive.infolist() if member.filename.endswith(".npy")][:_MOST_ARRAYS]
            for member in members:
                check_member(self._path, member)
            sizes = {member.filename: member.file_size for member in members}
        for name, size_bytes in sizes.items():
            with self._open(name, 0) as file:
                try:
                    old = np.lib.format.read_magic(file) == (1, 0)
                    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    with warnings.catch_warnings(action="ignore"):  # numpy remarks on a file from Python 2.
                        shape, is_reversed, dtype = read_header(file)
                except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
                    raise self._damaged("its header is unreadable") from error
                shape = tuple(length for length in (shape[::-1] if is_reversed else shape) if length != 1)
                array = _Array(name, dtype, shape, file.tell(), is_reversed)
            if not dtype.hasobject and (
                min(shape, default=0) < 0 or array.offset_bytes + array.size_bytes > size_bytes
            ):
                raise self._damaged("it is cut short")
            yield array

    @contextmanager
    def _open(self, member: str | None, offset_bytes: int) -> Iterator[IO[bytes]]:
        with ExitStack() as stack, explaining_damage(self._path):
            if member is None:
                file: IO[bytes] = stack.enter_context(self._path.open("rb"))
            else:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self._path)).open(member))
            file.seek(offset_bytes)
            yield file

    def _whole(self, array: _Array) -> NDArray[Any]:
        if not 0 < array.size_bytes <= _BLOCK_BYTES:
            raise self._damaged(f"its {array.name} has an impossible size")
        with self._open(array.member, array.offset_bytes) as file:
            return self._read(file, array, math.prod(array.shape))

    def _read(self, file: IO[bytes], array: _Array, count: int) -> NDArray[Any]:
        if len(data := file.read(count * array.dtype.itemsize)) < count * array.dtype.itemsize:
            raise self._damaged("it is cut short")
        return np.frombuffer(data, array.dtype)

    def _damaged(self, fault: str) -> StreamsleepError:
        return StreamsleepError(f"{self._path} is a damaged NumPy file: {fault}. Copy or save it again.")


def holds_epochs(shape: tuple[int, ...], rate_hz: float) -> bool:
    """Whether the rows are one channel's epochs, and not channels."""
    return shape[1] == round(EPOCH_S * rate_hz) and shape[0] > _MOST_CHANNELS_OF_ONE_EPOCH


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return not dtype.hasobject and (dtype.kind in "iuf" or bool(dtype.names))


def _column(rows: NDArray[Any], channel: _Channel) -> NDArray[np.float64]:
    cells = rows[:, 0][channel.column] if isinstance(channel.column, str) else rows[:, channel.column]
    with np.errstate(invalid="ignore", over="ignore"):
        return cells.astype(np.float64)
