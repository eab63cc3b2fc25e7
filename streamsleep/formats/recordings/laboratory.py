"""BrainVision, EEGLAB, FIF and GDF through MNE, and WFDB through wfdb. Both come with the extra `formats`."""

import importlib
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError, install_advice
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.companions import companions
from streamsleep.formats.content import Content
from streamsleep.formats.limits import (
    MAX_LINE_CHARACTERS,
    MAX_WHOLE_BYTES,
    check_channel_count,
    check_duration,
    check_size,
)
from streamsleep.formats.recordings.recording import Block, Recording, Signal
from streamsleep.formats.recordings.sample_times import Timeline
from streamsleep.formats.text import line_blocks

# The libraries read every channel of a block, whichever are asked for.
_BLOCK_VALUES = 2**20
_MNE_FORMATS = {
    Content.BRAINVISION: ("BrainVision", "read_raw_brainvision", (".vhdr", ".ahdr")),
    Content.EEGLAB: ("EEGLAB", "read_raw_eeglab", (".set",)),
    Content.FIF: ("FIF", "read_raw_fif", ("",)),
    Content.GDF: ("GDF", "read_raw_gdf", (".gdf",)),
}
_MNE_VOLTAGES = ("eeg", "eog", "emg", "ecg", "seeg", "ecog", "dbs", "bio")
_SEGMENT = re.compile(r"Mk\d+=New Segment,[^,]*,(\d{1,15}),[^,]*,[^,]*,(\d{20})")


class MneRecording(Recording):
    def __init__(self, path: Path, content: Content) -> None:
        self._path = path
        self._format, reader, suffixes = _MNE_FORMATS[content]
        mne = _library("mne", path, self._format)
        if not path.name.lower().endswith(suffixes):
            raise StreamsleepError(
                f"{path} is in the format {self._format}. Give it a name that ends in {suffixes[0]}."
            )
        if content is Content.EEGLAB:
            check_size(path, MAX_WHOLE_BYTES, "an EEGLAB file without an .fdt file")
        with _explaining(path, self._format):
            self._raw = raw = getattr(mne.io, reader)(path, preload=False, verbose="error")
            rate_hz = round(float(raw.info["sfreq"]), 6)
            self._timeline = Timeline(rate_hz, int(raw.n_times), _pauses(path, rate_hz, int(raw.n_times)))
            self.duration_s = self._timeline.duration_s
            self.cropped_s = float(raw.first_time)
            self.start = self._start()
            kinds = raw.get_channel_types()
        check_channel_count(path, len(kinds))
        check_duration(path, self.duration_s)
        # MNE gives volts.
        self._gains = np.array([1e6 if kind in _MNE_VOLTAGES else 1.0 for kind in kinds])
        good = any(
            kind == "eeg" and name not in raw.info["bads"] for name, kind in zip(raw.ch_names, kinds, strict=True)
        )
        signal = partial(Signal, prefiltering=f"HP:{raw.info['highpass']:g}Hz LP:{raw.info['lowpass']:g}Hz")
        self.signals = [
            signal(name, rate_hz, "uV" * (kind in _MNE_VOLTAGES), _kind(kind, good, name in raw.info["bads"], content))
            for name, kind in zip(raw.ch_names, kinds, strict=True)
        ]

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        return self._timeline.place(self._samples(list(indices)))

    def _samples(self, indices: list[int]) -> Iterator[NDArray[np.float64]]:
        step = min(2**17, _BLOCK_VALUES // len(self.signals))
        for first in range(0, self._timeline.row_count, step):
            with _explaining(self._path, self._format):
                stop = min(first + step, self._timeline.row_count)
                volts = self._raw.get_data(indices, first, stop, verbose="error")
            yield volts * self._gains[indices, np.newaxis]

    def _start(self) -> Moment | None:
        """MNE calls the recorder's local time UTC. A file that was cropped keeps the start of the whole."""
        measured: datetime | None = self._raw.info["meas_date"]
        return measured and measured.replace(tzinfo=None) + timedelta(seconds=self.cropped_s)


def _kind(kind: str, has_good_eeg: bool, is_bad: bool, content: Content) -> str:
    """Only in FIF is `eeg` more than MNE's default for any channel."""
    if has_good_eeg and (is_bad or kind != "eeg"):
        return "aux"
    return "" if kind == "misc" or (kind == "eeg" and content is not Content.FIF) else kind


def _pauses(path: Path, rate_hz: float, count: int) -> list[tuple[int, int]]:
    """BrainVision's recorder stores nothing during a pause, and marks when it went on. MNE closes such holes."""
    markers = [other for other in companions(path) if other.suffix.lower() == ".vmrk"][-1:]
    lines = (line for file in markers for block in line_blocks(file, MAX_LINE_CHARACTERS) for line in block)
    dated = [match for match in map(_SEGMENT.match, lines) if match and int(match[2])]
    segments = sorted({int(match[1]) - 1: datetime.strptime(match[2], "%Y%m%d%H%M%S%f") for match in dated}.items())
    holes = []
    for (before, began), (row, resumed) in pairwise(segments):
        if (missing := round((resumed - began).total_seconds() * rate_hz) - (row - before)) > 1 and 0 < row < count:
            holes.append((row, missing))
    return holes


class WfdbRecording(Recording):
    def __init__(self, path: Path) -> None:
        self._path, self._wfdb = path, _library("wfdb", path, "WFDB")
        self._record = str(path.absolute().with_suffix(""))
        with _explaining(path, "WFDB"):
            header = self._wfdb.rdheader(self._record)
            check_channel_count(path, header.n_sig)
            self._frames_hz, self._frames = float(header.fs), header.sig_len
            self._whole = None
            if not self._frames:  # wfdb reads a record of unstated length only all at once.
                for part in companions(path):
                    check_size(part, MAX_WHOLE_BYTES // 8, "a WFDB record whose header gives no length")
                self._whole = self._wfdb.rdrecord(self._record, smooth_frames=False)
                self._frames = self._whole.sig_len
            first = self._whole or self._read(0, 1, None)
            self.duration_s = self._frames / self._frames_hz
            self.start: Moment | None = header.base_datetime or header.base_time
            self._per_frame = [count or 1 for count in first.samps_per_frame]
            self.signals = [
                Signal(name or str(at), self._frames_hz * count, unit or "")
                for at, (name, count, unit) in enumerate(zip(first.sig_name, self._per_frame, first.units, strict=True))
            ]
        check_duration(path, self.duration_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        if self._whole is not None:
            yield Block(0.0, [self._whole.e_p_signal[index] for index in indices])
            return
        step = max(1, min(2**17, _BLOCK_VALUES // sum(self._per_frame)))
        for first in range(0, self._frames, step):
            with _explaining(self._path, "WFDB"):
                signals = self._read(first, min(first + step, self._frames), list(indices)).e_p_signal
            yield Block(first / self._frames_hz, signals)

    def _read(self, first: int, stop: int, channels: list[int] | None) -> Any:
        return self._wfdb.rdrecord(self._record, sampfrom=first, sampto=stop, channels=channels, smooth_frames=False)


def _library(name: str, path: Path, format_name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise _needs_extra(path, format_name) from error


def _needs_extra(path: Path, format_name: str) -> StreamsleepError:
    return StreamsleepError(f"{path} is in the format {format_name}, which needs an extra. {install_advice('formats')}")


@contextmanager
def _explaining(path: Path, format_name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except StreamsleepError:
        raise
    except ImportError as error:
        raise _needs_extra(path, format_name) from error
    except Exception as error:  # On a damaged file, these libraries raise errors of every type.
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise StreamsleepError(
            f"cannot read {path} as {format_name} ({cause}). Check that all its files are beside it and are whole."
        ) from error
