"""XDF, as LabRecorder writes it (the XDF 1.0 specification), read a chunk at a time."""

import logging
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment, iso_datetime
from streamsleep.formats.limits import MAX_XDF_CHUNK_BYTES, check_channel_count, check_duration
from streamsleep.formats.recordings.recording import Block, Recording, Signal
from streamsleep.formats.recordings.sample_times import Timeline, read_timeline
from streamsleep.formats.text import decode_field

log = logging.getLogger(__name__)

_FILE_HEADER, _STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _BOUNDARY, _STREAM_FOOTER = range(1, 7)
_BOUNDARY_MARK = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_DTYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1", "int16": "<i2", "int32": "<i4", "int64": "<i8"}
_BLOCK_SAMPLES = 2**15
_SLOWEST_SIGNAL_HZ = 16
_CLOCK_RESET_S = 1.0
_OVERLAP_S = 2.0


@dataclass
class _Stream:
    number: int
    name: str
    kind: str
    stated_hz: float
    dtype: str | None
    channels: list[tuple[str, str, str]]
    """Label, unit and type."""
    source_id: str
    has_samples: bool = False
    returns: list["_Stream"] = field(default_factory=list)
    """The later streams that carry this one on, after its sender was started again."""
    clock_offsets: list[tuple[float, float]] = field(default_factory=list)

    def is_like(self, other: "_Stream") -> bool:
        return all(
            getattr(self, fact) == getattr(other, fact) for fact in ("source_id", "name", "stated_hz", "channels")
        )

    def __str__(self) -> str:
        return f'"{self.name}" ({self.kind}, {self.stated_hz:g} Hz{"" if self.has_samples else ", empty"})'


class XdfRecording(Recording):
    """The file's EEG stream. Where there are several, each label ends in its stream's number: `AF7@2`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.start: Moment | None = None
        streams = self._joined(self._eeg_streams(self._read_headers()))
        self._timelines = {stream.number: self._read_timeline(stream) for stream in streams}
        self._columns = [(stream, column) for stream in streams for column in range(len(stream.channels))]
        check_channel_count(path, len(self._columns))
        self.signals = []
        for stream, column in self._columns:
            label, unit, kind = stream.channels[column]
            label = f"{label}@{stream.number}" if len(streams) > 1 else label
            self.signals.append(
                Signal(
                    label,
                    self._timelines[stream.number].rate_hz,
                    unit,
                    kind,
                    stream=f"stream {stream.number}, {stream}",
                )
            )
        self.duration_s = max(timeline.duration_s for timeline in self._timelines.values())
        check_duration(path, self.duration_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        stream = self._columns[indices[0]][0]
        columns = [self._columns[index][1] for index in indices]
        return self._timelines[stream.number].place(
            values for part in (stream, *stream.returns) for _, values in self._samples(part, columns)
        )

    def _read_headers(self) -> list[_Stream]:
        streams: dict[int, _Stream] = {}
        for tag, number, size, file in _chunks(self._path, report_damage=True):
            if tag == _FILE_HEADER and (header := _xml(file.read(size))) is not None:
                self.start = iso_datetime(header.findtext("datetime", "").strip())
            elif tag == _STREAM_HEADER and (header := _xml(file.read(size))) is not None:
                streams[number] = self._describe(number, header)
            elif tag == _SAMPLES and number in streams and not streams[number].has_samples:
                streams[number].has_samples = bool(_read_length(file))
            elif tag == _CLOCK_OFFSET and number in streams and size == 16:
                streams[number].clock_offsets.append(struct.unpack("<dd", file.read(size)))
        return list(streams.values())

    def _describe(self, number: int, header: ElementTree.Element) -> _Stream:
        try:
            count = int(header.findtext("channel_count", ""))
            stated_hz = float(header.findtext("nominal_srate", "0").replace(",", "."))
        except ValueError:
            count, stated_hz = 0, 0.0
        check_channel_count(self._path, count)
        described = header.findall("desc/channels/channel")
        described = described if len(described) == count else [ElementTree.Element("channel")] * count
        channels = [
            (
                _text(channel, "label") or _text(channel, "name") or str(at),
                _text(channel, "unit"),
                _text(channel, "type"),
            )
            for at, channel in enumerate(described)
        ]
        dtype = _DTYPES.get(_text(header, "channel_format")) if channels else None
        stated_hz = stated_hz if 0 < stated_hz < math.inf else 0.0
        name, kind, source_id = (_text(header, tag) for tag in ("name", "type", "source_id"))
        return _Stream(number, name, kind, stated_hz, dtype, channels, source_id)

    def _eeg_streams(self, streams: Sequence[_Stream]) -> list[_Stream]:
        numeric = [stream for stream in streams if stream.dtype and stream.has_samples]
        chosen = [stream for stream in numeric if stream.kind.casefold() in ("eeg", "exg")]
        chosen = chosen or [stream for stream in numeric if stream.stated_hz >= _SLOWEST_SIGNAL_HZ]
        if not chosen:
            found = ", ".join(map(str, streams[:12])) or "none"
            raise StreamsleepError(
                f"{self._path} has no stream with EEG samples. Found: {found}. Record again with the EEG stream ticked."
            )
        return chosen

    def _joined(self, streams: list[_Stream]) -> list[_Stream]:
        """Streams that are alike are one, unless they run at the same time, as two headbands' would."""
        alike = [stream for stream in streams if sum(map(stream.is_like, streams)) > 1]
        spans_s = {stream.number: self._span_s(stream) for stream in alike}

        def overlap(one: _Stream, other: _Stream) -> bool:
            firsts_s, lasts_s = zip(spans_s[one.number], spans_s[other.number], strict=True)
            return not min(lasts_s) - max(firsts_s) < _OVERLAP_S

        # Without offsets, earlier times may be those of a sender whose clock started again.
        if all(stream.clock_offsets for stream in alike):
            streams = sorted(streams, key=lambda stream: spans_s.get(stream.number, ()))
        joined: list[_Stream] = []
        for stream in streams:
            earlier = [one for one in joined if one.is_like(stream)]
            if len(earlier) == 1 and not any(overlap(part, stream) for part in (earlier[0], *earlier[0].returns)):
                earlier[0].returns.append(stream)
            else:
                joined.append(stream)
        return joined

    def _span_s(self, stream: _Stream) -> tuple[float, float]:
        """Its first and last time, each by the median of some, since a few may be wild."""
        blocks = (times_s[np.isfinite(times_s)] for times_s, _ in self._samples(stream, []))
        ends = [(np.median(times_s[:99]), np.median(times_s[-99:])) for times_s in blocks if len(times_s)]
        return (float(ends[0][0]), float(ends[-1][1])) if ends else (-math.inf, math.inf)

    def _read_timeline(self, stream: _Stream) -> Timeline:
        stamps = (times_s for part in (stream, *stream.returns) for times_s, _ in self._samples(part, []))
        timeline = read_timeline(stamps, stream.stated_hz)
        if math.isnan(timeline.rate_hz):
            if not stream.stated_hz:
                raise StreamsleepError(
                    f"{self._path}: stream {stream} has neither a rate nor times that advance. Record it again."
                )
            timeline = Timeline(stream.stated_hz, timeline.row_count)
        if stream.stated_hz and timeline.rate_hz != stream.stated_hz:
            log.warning("%s: by its times, stream %s runs at %g Hz; using that", self._path, stream, timeline.rate_hz)
        return timeline

    def _samples(
        self, stream: _Stream, columns: list[int]
    ) -> Iterator[tuple[NDArray[np.float64], NDArray[np.float64]]]:
        """Times [n], NaN where a sample has none, and values [columns, n]."""
        clock = _SenderClock(stream.clock_offsets)
        times: list[NDArray[np.float64]] = []
        values: list[NDArray[np.float64]] = []
        count = 0
        for tag, number, size, file in _chunks(self._path):
            if number != stream.number:
                continue
            if tag == _CLOCK_OFFSET and size == 16:
                clock.pass_measurement()
            elif tag == _SAMPLES and (decoded := _decode_samples(file.read(size), stream)) is not None:
                times.append(clock.to_recorder(decoded[0]))
                with np.errstate(invalid="ignore"):  # a signalling NaN is a NaN like any other
                    values.append(decoded[1][:, columns].T.astype(np.float64))
                count += len(decoded[0])
            if count >= _BLOCK_SAMPLES:
                yield np.concatenate(times), np.hstack(values)
                times, values, count = [], [], 0
        if count:
            yield np.concatenate(times), np.hstack(values)


class _SenderClock:
    """Follows the sender's clock through restarts. Its slow drift is left to the measured rate."""

    def __init__(self, offsets: Sequence[tuple[float, float]]) -> None:
        self._offsets = offsets
        self._passed = 0
        self._offset_s = offsets[0][1] if offsets else 0.0

    def pass_measurement(self) -> None:
        self._passed += 1

    def to_recorder(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        around = self._offsets[max(0, self._passed - 1) : self._passed + 1]
        if all(abs(offset_s - self._offset_s) < _CLOCK_RESET_S for _, offset_s in around):
            return times_s + self._offset_s
        # Near a restart, each sample belongs to the measurement that was taken nearest to it.
        measured_s, offsets_s = np.array(around).T
        offsets_s[np.abs(offsets_s - self._offset_s) < _CLOCK_RESET_S] = self._offset_s
        self._offset_s = float(offsets_s[0])
        return times_s + offsets_s[np.abs(times_s[:, np.newaxis] - measured_s).argmin(axis=1)]


def _chunks(path: Path, *, report_damage: bool = False) -> Iterator[tuple[int, int, int, BinaryIO]]:
    """Each chunk's tag, stream number and size, with the file standing at its content."""
    end = path.stat().st_size
    position = len(b"XDF:")
    with path.open("rb") as file:
        while position < end:
            file.seek(position)
            length = _read_length(file)
            content = file.tell()
            tag = int.from_bytes(file.read(2), "little")
            numbered = tag in (_STREAM_HEADER, _SAMPLES, _CLOCK_OFFSET, _STREAM_FOOTER)
            size = length - (6 if numbered else 2)
            if size < 0 or content + length > end:
                if report_damage:
                    log.warning("%s is damaged or cut short at byte %d; reading what is whole", path, position)
                    report_damage = False
                position = _after_next_boundary(file, position)
                continue
            if size > MAX_XDF_CHUNK_BYTES:
                raise StreamsleepError(
                    f"{path} has a chunk of {size / 2**20:,.0f} MiB, and the limit is "
                    f"{MAX_XDF_CHUNK_BYTES // 2**20} MiB. Export it as EDF."
                )
            yield tag, int.from_bytes(file.read(4), "little") if numbered else -1, size, file
            position = content + length


def _read_length(file: BinaryIO) -> int:
    width = int.from_bytes(file.read(1))
    return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else 0


def _after_next_boundary(file: BinaryIO, position: int) -> int:
    while True:
        file.seek(position)
        data = file.read(2**16)
        if (found := data.find(_BOUNDARY_MARK)) >= 0:
            return position + found + len(_BOUNDARY_MARK)
        if len(data) <= len(_BOUNDARY_MARK):
            return position + len(data)
        position += len(data) - len(_BOUNDARY_MARK)


def _decode_samples(data: bytes, stream: _Stream) -> tuple[NDArray[np.float64], NDArray[np.generic]] | None:
    """Each sample is a flag, a time if the flag is 8, and its values. None for a damaged chunk."""
    if not data:
        return None
    position = 1 + data[0]
    count = int.from_bytes(data[1:position], "little")
    row = np.dtype((stream.dtype or "", (len(stream.channels),)))
    stamped = np.dtype([("flag", "u1"), ("time", "<f8"), ("values", row)])
    if count and len(data) - position == count * stamped.itemsize:
        samples = np.frombuffer(data, stamped, count, position)
        return samples["time"], samples["values"]
    if not 0 < count * (1 + row.itemsize) <= len(data) - position:
        return None
    times_s = np.full(count, np.nan)
    rows = []
    for sample in range(count):
        has_time = data[position : position + 1] != b"\0"
        start = position + 1 + 8 * has_time
        if start + row.itemsize > len(data):
            return None
        if has_time:
            times_s[sample] = struct.unpack_from("<d", data, position + 1)[0]
        position = start + row.itemsize
        rows.append(data[start:position])
    if stream.stated_hz:
        # A time is left out when it follows from the one before.
        last = np.maximum.accumulate(np.where(np.isnan(times_s), 0, np.arange(count)))
        times_s = times_s[last] + (np.arange(count) - last) / stream.stated_hz
    return times_s, np.frombuffer(b"".join(rows), row)


def _xml(data: bytes) -> ElementTree.Element | None:
    text = decode_field(data)
    try:
        return None if "<!ENTITY" in text else ElementTree.fromstring(text)
    except ElementTree.ParseError:
        return None


def _text(element: ElementTree.Element, tag: str) -> str:
    return " ".join(element.findtext(tag, "").split())
