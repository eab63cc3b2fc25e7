"""JSON values and arrays as bytes, for a fleet's retained messages and for the reserve."""

import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.messages.events import NightInfo
from streamsleep.stages import Label, Stage

MOST_ARRAY_BYTES = 600_000  # NATS takes messages of 1 MB unless told otherwise.

_MAGIC, _VERSION = b"SC", 3  # Earlier versions only lack fields.
_HEADER = struct.Struct("<2sBI")  # Magic, version, bytes of deflated JSON. The arrays that it lists follow.
_MOST_JSON_BYTES = 16 << 20


class Damaged(StreamsleepError):
    """The bytes are not what `pack` wrote."""


def pack(values: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    layout = {name: (array.dtype.str, array.shape) for name, array in arrays.items()}
    text = zlib.compress(orjson.dumps({**values, "arrays": layout}, option=orjson.OPT_SERIALIZE_NUMPY), 1)
    return b"".join([_HEADER.pack(_MAGIC, _VERSION, len(text)), text, *(array.tobytes() for array in arrays.values())])


@contextmanager
def unpacked(payload: bytes) -> Iterator[dict[str, Any]]:
    """The values, with the arrays under `arrays`. A value that the block finds missing or wrong raises Damaged."""
    try:
        magic, version, length = _HEADER.unpack_from(payload)
        if magic != _MAGIC:
            raise ValueError("it starts with other bytes")
        if version > _VERSION:
            raise StreamsleepError("a newer streamsleep left checkpoints on this broker. Upgrade the fleet.")
        offset = _HEADER.size + length
        values = orjson.loads(zlib.decompressobj().decompress(payload[_HEADER.size : offset], _MOST_JSON_BYTES))
        for name, (kind, shape) in values["arrays"].items():
            array = np.frombuffer(payload, kind, int(np.prod(shape)), offset).reshape(shape)
            values["arrays"][name], offset = array, offset + array.nbytes
        yield values
    except (struct.error, zlib.error, ValueError, TypeError, KeyError, AttributeError) as error:
        raise Damaged(f"what was kept of it is damaged ({str(error)[:80]})") from error


def night_from(values: dict[str, Any]) -> NightInfo:
    drifts = tuple((onset_s, drift_s) for onset_s, drift_s in values["drifts"])
    values = values | {"channels": tuple(values["channels"]), "drifts": drifts}
    return NightInfo(**values)


def labels_from(values: Iterable[dict[str, Any]]) -> list[Label]:
    return [replace(Label(**label), stage=Stage(label["stage"])) for label in values]
