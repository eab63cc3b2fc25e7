"""The EDF, EDF+ and BDF container (Kemp 1992, Kemp and Olivan 2003), read a part at a time.

Memory does not grow with the file, and a fault in one signal's header spoils only that signal.
"""

import io
import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.limits import check_channel_count
from streamsleep.formats.text import decode_field

log = logging.getLogger(__name__)

_FIXED_BYTES = 256
_SIGNAL_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "samples_per_record": 8,
    "reserved": 32,
}
_SHIFT_JIS_MU = b"\x83\xca"
_SEEK_WORTH_BYTES = 8192
_BLOCK_BYTES = 2**22
_ANNOTATION_LIST = re.compile(rb"(?<![^\0])([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\0]*)")


@dataclass(frozen=True)
class EdfSignal:
    label: str
    unit: str
    physical_range: tuple[float, float]
    digital_range: tuple[float, float]
    samples_per_record: int
    offset_bytes: int
    width_bytes: int
    prefiltering: str = ""

    @property
    def holds_annotations(self) -> bool:
        return self.label.casefold() in ("edf annotations", "bdf annotations")

    @property
    def gain(self) -> float:
        """Physical units per count; NaN when the ranges are unusable."""
        physical_span = self.physical_range[1] - self.physical_range[0]
        digital_span = self.digital_range[1] - self.digital_range[0]
        gain = physical_span / digital_span if digital_span else math.nan
        return gain if gain and math.isfinite(gain) else math.nan


@dataclass(frozen=True)
class Annotation:
    onset_s: float
    duration_s: float | None
    text: str


class EdfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            fixed = self._read_header(file, _FIXED_BYTES)
            signal_count = self._count(fixed[252:256], "number of signals")
            check_channel_count(path, signal_count)
            self._sample_bytes = 3 if fixed[0] == 0xFF else 2
            self.signals = self._signals(self._read_header(file, signal_count * _FIXED_BYTES))
        self.clock_start = _start(fixed)
        self.discontinuous = fixed[192:197].upper() in (b"EDF+D", b"BDF+D")
        self.record_s = _number(fixed[244:252])
        self._header_bytes = _FIXED_BYTES * (signal_count + 1)
        self._record_bytes = sum(signal.width_bytes for signal in self.signals)
        if not self._record_bytes:
            raise self.damaged("it declares no samples")
        self.record_count = self._records_present(_number(fixed[236:244]))

    def damaged(self, fault: str) -> StreamsleepError:
        return StreamsleepError(f"{self.path} is a damaged EDF or BDF file: {fault}. Copy or export it again.")

    def records_per_block(self, signal: EdfSignal) -> int:
        """How many records of this signal can be read at once in a few megabytes."""
        read_bytes = signal.width_bytes if self._seeks(signal) else self._record_bytes
        return max(1, _BLOCK_BYTES // max(1, read_bytes))

    def physical(self, signal: EdfSignal, first: int, count: int) -> NDArray[np.float64]:
        """The calibrated samples of `count` records, from record `first`."""
        data = np.ascontiguousarray(self._bytes(signal, first, count)).reshape(-1)
        if self._sample_bytes == 2:
            samples = data.view("<i2").astype(np.float64)
        else:
            words = np.zeros((len(data) // 3, 4), np.uint8)
            words[:, 1:] = data.reshape(-1, 3)
            samples = (words.view("<i4")[:, 0] >> 8).astype(np.float64)
        samples *= signal.gain
        samples += signal.physical_range[0] - signal.digital_range[0] * signal.gain
        return samples

    def record_onsets_s(self) -> Iterator[float]:
        """Each record's time-keeping annotation; NaN where there is none."""
        keeper = next((signal for signal in self.signals if signal.holds_annotations), None)
        if keeper is not None:
            for record in self._records(keeper):
                match = _ANNOTATION_LIST.match(record)
                yield float(match[1]) if match else math.nan

    def annotations(self) -> Iterator[Annotation]:
        """Onsets count from the first record, which may start a fraction of a second late."""
        first_record_s = next(self.record_onsets_s(), 0.0) if self._has_samples() else 0.0
        origin_s = first_record_s if math.isfinite(first_record_s) else 0.0
        for signal in self.signals:
            for record in self._records(signal) if signal.holds_annotations else ():
                for onset, duration, texts in map(re.Match.groups, _ANNOTATION_LIST.finditer(record)):
                    duration_s = float(duration) if duration else None
                    for text in re.finditer(rb"[^\x14]+", texts):
                        yield Annotation(float(onset) - origin_s, duration_s, decode_field(text[0]))

    def _has_samples(self) -> bool:
        return not all(signal.holds_annotations for signal in self.signals)

    def _records(self, signal: EdfSignal) -> Iterator[bytes]:
        step = min(self.records_per_block(signal), 256)
        for first in range(0, self.record_count, step):
            for record in self._bytes(signal, first, min(step, self.record_count - first)):
                yield record.tobytes()

    def _seeks(self, signal: EdfSignal) -> bool:
        return self._record_bytes - signal.width_bytes > _SEEK_WORTH_BYTES

    def _bytes(self, signal: EdfSignal, first: int, count: int) -> NDArray[np.uint8]:
        """One signal's part of each record, as [count, width_bytes]."""
        position = self._header_bytes + first * self._record_bytes
        with self.path.open("rb", buffering=0) as file:
            if not self._seeks(signal):
                records = np.empty((count, self._record_bytes), np.uint8)
                self._fill(file, position, records)
                return records[:, signal.offset_bytes : signal.offset_bytes + signal.width_bytes]
            parts = np.empty((count, signal.width_bytes), np.uint8)
            for record, part in enumerate(parts):
                self._fill(file, position + record * self._record_bytes + signal.offset_bytes, part)
            return parts

    def _fill(self, file: io.FileIO, position: int, buffer: NDArray[np.uint8]) -> None:
        file.seek(position)
        if file.readinto(buffer.data) != buffer.size:
            raise self.damaged("it shrank while it was being read")

    def _read_header(self, file: BinaryIO, size: int) -> bytes:
        header = file.read(size)
        if len(header) < size:
            raise self.damaged("it ends inside its header")
        return header

    def _count(self, field: bytes, name: str) -> int:
        value = _number(field)
        if not (0 <= value < 1e8 and value.is_integer()):
            raise self.damaged(f"its {name} is {decode_field(field)!r}")
        return int(value)

    def _signals(self, header: bytes) -> list[EdfSignal]:
        count = len(header) // _FIXED_BYTES
        fields: list[dict[str, bytes]] = [{} for _ in range(count)]
        position = 0
        for name, size in _SIGNAL_FIELD_BYTES.items():
            for field in fields:
                field[name] = header[position : position + size]
                position += size
        signals = []
        offset_bytes = 0
        for field in fields:
            samples = self._count(field["samples_per_record"], "number of samples in a record")
            signal = EdfSignal(
                label=decode_field(field["label"]),
                unit=decode_field(field["unit"].replace(_SHIFT_JIS_MU, b"u")),
                physical_range=(_number(field["physical_min"]), _number(field["physical_max"])),
                digital_range=(_number(field["digital_min"]), _number(field["digital_max"])),
                samples_per_record=samples,
                offset_bytes=offset_bytes,
                width_bytes=samples * self._sample_bytes,
                prefiltering=decode_field(field["prefiltering"]),
            )
            signals.append(signal)
            offset_bytes += signal.width_bytes
        return signals

    def _records_present(self, declared: float) -> int:
        """The file's size decides: a recorder that was interrupted leaves -1 or a stale count."""
        data_bytes = self.path.stat().st_size - self._header_bytes
        present, rest_bytes = divmod(data_bytes, self._record_bytes)
        if not present:
            raise self.damaged("it ends before its first record does")
        if rest_bytes:
            log.warning("%s: the last record is cut short and is left out", self.path)
        elif declared not in (present, -1):
            log.warning("%s declares %g records but holds %d; reading those", self.path, declared, present)
        return present


def _number(field: bytes) -> float:
    try:
        return float(decode_field(field).replace(",", "."))
    except ValueError:
        return math.nan


def _start(fixed: bytes) -> Moment | None:
    """The local start. It is only a time of day if the date is anonymised, blank or impossible."""
    recording = decode_field(fixed[88:168])
    try:
        hour, minute, second = map(int, re.findall(rb"\d+", fixed[176:184]))
        time_of_day = time(hour, minute, second)
    except ValueError:
        return None
    try:
        day, month, year = map(int, re.findall(rb"\d+", fixed[168:176]))
        if full_year := re.match(r"Startdate \d\d-\w{3}-(\d{4})", recording):
            year = int(full_year[1])
        else:
            year += 1900 if year >= 85 else 2000
        if not recording.startswith("Startdate X"):
            return datetime.combine(date(year, month, day), time_of_day)
    except ValueError:
        pass
    return time_of_day if time_of_day != time() else None  # Midnight without a date is a blank.
