"""The MQTT sample packet, as JSON and in binary. docs/building/packets.md has both layouts."""

import json
import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.units import parse_unit

LARGEST_BYTES = 1 << 20
MOST_CHANNELS = 64
LONGEST_SESSION_BYTES = 128
LONGEST_CHANNEL_NAME = 128

_MAGIC, _VERSION = b"SZ", 1
# Magic, version, flags, sample type, unit, channels, bytes of session, rate, index, scale, samples per channel.
_HEADER = struct.Struct("<2sBBBBBBdQfI")
_END_FLAG, _NAMES_FLAG = 1, 2
_SAMPLE_TYPES = (np.dtype("<f4"), np.dtype("<i2"), np.dtype("<i4"))
_UNITS = (None, "uV", "mV", "V", "nV")
_LAST_INDEX = 1 << 48


class BadPacket(StreamsleepError):
    """The bytes are no sample packet."""


class Packet(NamedTuple):
    """`end` marks a session's last packet. `channels` names the rows; in binary, only if there are several."""

    session: str
    chunk: Chunk
    end: bool = False
    channels: tuple[str, ...] = ()


def encode_binary(packet: Packet) -> bytes:
    chunk, session = packet.chunk, packet.session.encode()
    channels, count = chunk.samples.shape
    names = "\n".join(_tidy_names(packet.channels)).encode() if channels > 1 else b""
    kinds = (_VERSION, _END_FLAG * packet.end | _NAMES_FLAG * bool(names), 0, _UNITS.index(chunk.unit))
    header = _HEADER.pack(_MAGIC, *kinds, channels, len(session), chunk.rate_hz, chunk.index, 1.0, count)
    named = len(names).to_bytes(2, "little") + names if names else b""
    return header + session + named + chunk.samples.T.astype(_SAMPLE_TYPES[0]).tobytes()


def encode_json(packet: Packet) -> bytes:
    chunk = packet.chunk
    rows = np.ascontiguousarray(chunk.samples[0] if len(chunk.samples) == 1 else chunk.samples)
    fields = {"session": packet.session, "rate": chunk.rate_hz, "index": chunk.index, "samples": rows}
    optional = {"unit": chunk.unit, "end": packet.end, "channels": packet.channels}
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
    if version != _VERSION or kind >= len(_SAMPLE_TYPES) or unit >= len(_UNITS):
        raise ValueError(f"version {version}, sample type {kind} or unit {unit} is unknown")
    start = session_end = _HEADER.size + session_bytes
    if flags & _NAMES_FLAG:
        start += 2 + int.from_bytes(payload[session_end : session_end + 2], "little")
    if len(payload) != (expected := start + channels * count * _SAMPLE_TYPES[kind].itemsize):
        raise ValueError(f"it has {len(payload)} bytes where its header announces {expected}")
    samples = np.frombuffer(payload, _SAMPLE_TYPES[kind], offset=start).reshape(count, channels).T
    # Always a fresh, aligned array of one of two types: each other layout would compile a kernel in mid-night.
    samples = samples.copy() if kind == 0 and scale == 1 else np.multiply(samples, scale, dtype=np.float64, order="C")
    session = payload[_HEADER.size : session_end].decode()
    names = _decode_names(payload[session_end + 2 : start], channels) if flags & _NAMES_FLAG else ()
    return Packet(session, Chunk(samples, rate_hz, index, _UNITS[unit]), bool(flags & _END_FLAG), names)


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
    return Packet(str(session), Chunk(samples, float(rate_hz), int(index), unit), fields.get("end") is True, names)


def _parse_json(payload: bytes) -> Any:
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        # Python senders write NaN and Infinity, and Windows ones a byte-order mark; neither should cost a packet.
        return json.loads(payload)
