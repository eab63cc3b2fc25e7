"""The MQTT sample packet, as JSON and in binary. docs/building/packets.md has both layouts."""

import json
import math
import struct
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.layout import MOST_CHANNELS
from streamsleep.stream.units import parse_unit

LARGEST_BYTES = 1 << 20
LONGEST_SESSION_BYTES = 128
LONGEST_CHANNEL_NAME = 128

_MAGIC = b"SZ"
# Magic, version, flags, sample type, unit, channels, bytes of session, rate, index, scale, samples per channel.
_HEADER = struct.Struct("<2sBBBBBBdQfI")
_START = struct.Struct("<d")
_END_FLAG, _NAMES_FLAG, _START_FLAG, _SENSORS_FLAG = 1, 2, 4, 8
_FLAGS_OF_VERSION = {1: _END_FLAG | _NAMES_FLAG, 2: _END_FLAG | _NAMES_FLAG | _START_FLAG | _SENSORS_FLAG}
_SAMPLE_TYPES = (np.dtype("<f4"), np.dtype("<i2"), np.dtype("<i4"))
_UNITS = (None, "uV", "mV", "V", "nV")
_LAST_INDEX = 1 << 48
_NO_TEXTS: tuple[str, ...] = ()


class BadPacket(StreamsleepError):
    """The bytes are no sample packet."""


class Packet(NamedTuple):
    """`end` marks a session's last packet. `channels` names the rows; in binary, only if there are several.

    `kinds` and `units` describe the rows too. `start` is the Unix time at which sample 0 was recorded.
    """

    session: str
    chunk: Chunk
    end: bool = False
    channels: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    start: float | None = None


def encode_binary(packet: Packet) -> bytes:
    """As version 1, which every scorer reads, unless it has what that lacks."""
    chunk, session = packet.chunk, packet.session.encode()
    channels, count = chunk.samples.shape
    parts = {}
    if packet.channels and channels > 1:
        parts[_NAMES_FLAG] = _encode_texts(packet.channels)
    if packet.start is not None:
        parts[_START_FLAG] = _START.pack(packet.start)
    if packet.kinds or packet.units:
        parts[_SENSORS_FLAG] = b"".join(
            _encode_texts(texts or [""] * channels) for texts in (packet.kinds, packet.units)
        )
    flags = _END_FLAG * packet.end | sum(parts)
    form = (2 if flags & ~_FLAGS_OF_VERSION[1] else 1, flags, 0, _UNITS.index(chunk.unit))
    header = _HEADER.pack(_MAGIC, *form, channels, len(session), chunk.rate_hz, chunk.index, 1.0, count)
    return b"".join([header, session, *parts.values(), chunk.samples.T.astype(_SAMPLE_TYPES[0]).tobytes()])


def encode_json(packet: Packet) -> bytes:
    chunk = packet.chunk
    rows = np.ascontiguousarray(chunk.samples[0] if len(chunk.samples) == 1 else chunk.samples)
    fields = {"session": packet.session, "rate": chunk.rate_hz, "index": chunk.index, "samples": rows}
    optional: dict[str, Any] = {"unit": chunk.unit, "end": packet.end, "channels": packet.channels}
    optional |= {"kinds": packet.kinds, "units": packet.units, "start": packet.start}
    return orjson.dumps(
        fields | {key: value for key, value in optional.items() if value}, option=orjson.OPT_SERIALIZE_NUMPY
    )


def decode_packet(payload: bytes) -> Packet:
    if len(payload) > LARGEST_BYTES:
        raise BadPacket(f"it has {len(payload)} bytes, and the limit is {LARGEST_BYTES}")
    try:
        packet = _decode_binary(payload) if payload[:2] == _MAGIC else _decode_json(payload)
    except KeyError as error:
        raise BadPacket(f"it lacks the field {error}") from error
    except (struct.error, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise BadPacket(str(error)[:120]) from error
    channels, count = packet.chunk.samples.shape
    if not (packet.session.isprintable() and 0 < len(packet.session.encode()) <= LONGEST_SESSION_BYTES):
        raise BadPacket(f"its session must have 1 to {LONGEST_SESSION_BYTES} bytes of printable text")
    if not 0 <= packet.chunk.index < _LAST_INDEX:
        raise BadPacket("its index is negative or beyond any recording")
    if not 0 < channels <= MOST_CHANNELS:
        raise BadPacket(f"it has {channels} channels, not 1 to {MOST_CHANNELS}")
    if not count and not packet.end:
        raise BadPacket("it has no samples")
    return packet


def _decode_binary(payload: bytes) -> Packet:
    _, version, flags, kind, unit, channels, session_bytes, rate_hz, index, scale, count = _HEADER.unpack_from(payload)
    if version not in _FLAGS_OF_VERSION or kind >= len(_SAMPLE_TYPES) or unit >= len(_UNITS):
        raise ValueError(f"version {version}, sample type {kind} or unit {unit} is unknown")
    flags &= _FLAGS_OF_VERSION[version]
    at = session_end = _HEADER.size + session_bytes
    names = kinds = units = _NO_TEXTS
    start = None
    if flags & _NAMES_FLAG:
        names, at = _texts_at(payload, at, channels)
    if flags & _START_FLAG:
        (start,), at = _START.unpack_from(payload, at), at + _START.size
    if flags & _SENSORS_FLAG:
        kinds, at = _texts_at(payload, at, channels)
        units, at = _texts_at(payload, at, channels)
    if len(payload) != (expected := at + channels * count * _SAMPLE_TYPES[kind].itemsize):
        raise ValueError(f"it has {len(payload)} bytes where its header announces {expected}")
    samples: np.ndarray = np.ndarray((channels, count), _SAMPLE_TYPES[kind], payload, at, None, "F")
    # Always a fresh, aligned array of one of two types: each other layout would compile a kernel in mid-night.
    samples = samples.copy() if kind == 0 and scale == 1 else np.multiply(samples, scale, dtype=np.float64, order="C")
    session = payload[_HEADER.size : session_end].decode()
    chunk = Chunk(samples, rate_hz, index, _UNITS[unit])
    return Packet(session, chunk, bool(flags & _END_FLAG), names, kinds, units, start)


def _encode_texts(texts: Iterable[str]) -> bytes:
    lines = "\n".join(_tidy_names(texts)).encode()
    return len(lines).to_bytes(2, "little") + lines


def _texts_at(payload: bytes, at: int, channels: int) -> tuple[tuple[str, ...], int]:
    """One for each channel, and where they end."""
    end = at + 2 + int.from_bytes(payload[at : at + 2], "little")
    return _decode_names(payload[at + 2 : end], channels), end


@lru_cache(maxsize=64)
def _decode_names(text: bytes, channels: int) -> tuple[str, ...]:
    if len(names := text.decode().split("\n")) != channels:
        raise ValueError(f"it has {len(names)} names for {channels} channels")
    return _tidy_names(names)


def _tidy_names(names: Iterable[Any]) -> tuple[str, ...]:
    """They go into messages and stores, which take neither a NUL nor half a surrogate pair."""
    texts = (str(name)[:LONGEST_CHANNEL_NAME] for name in names)
    return tuple(text if text.isprintable() else "".join(filter(str.isprintable, text)) for text in texts)


def _decode_json(payload: bytes) -> Packet:
    fields = _parse_json(payload)
    if not isinstance(fields, dict):
        raise ValueError("it is no JSON object")
    session, rate_hz, index, values = fields["session"], fields["rate"], fields["index"], fields["samples"]
    if type(session) not in (str, int) or type(rate_hz) not in (int, float) or type(index) not in (int, float):
        raise ValueError("session must be text, and rate and index numbers")
    if index != int(index) or not isinstance(values, list):
        raise ValueError("index must be a whole number, and samples a list")
    samples = np.array(values, np.float64, ndmin=2)  # null becomes NaN.
    names = _tidy_names(fields.get("channels") or ())
    if samples.ndim != 2 or len(names) not in (0, len(samples)):
        raise ValueError("samples must be one list of numbers, or one for each channel")
    unit = None
    if fields.get("unit") not in (None, "") and (unit := parse_unit(str(fields["unit"]))) is None:
        raise ValueError(f"{fields['unit']!r} is no unit of voltage")
    chunk = Chunk(samples, float(rate_hz), int(index), unit)
    # Unknown fields were always ignored, so an older device may use these three names for something else.
    kinds, units = (_one_for_each(fields.get(key), len(samples)) for key in ("kinds", "units"))
    return Packet(str(session), chunk, fields.get("end") is True, names, kinds, units, _unix_time(fields.get("start")))


def _one_for_each(texts: Any, channels: int) -> tuple[str, ...]:
    return _tidy_names(text or "" for text in texts) if isinstance(texts, list) and len(texts) == channels else ()


def _unix_time(start: Any) -> float | None:
    """NaN if it is no time, which the scorer then reports."""
    if start is None:
        return None
    with suppress(ValueError, TypeError, OverflowError, OSError):
        return datetime.fromisoformat(start).timestamp() if isinstance(start, str) else float(start)
    return math.nan


def _parse_json(payload: bytes) -> Any:
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        # Python senders write NaN and Infinity, and Windows ones a byte-order mark; neither should cost a packet.
        return json.loads(payload)
