"""All that another worker needs to go on with a device, as the bytes of one retained message."""

import struct
import zlib
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.messages.news import NightInfo
from streamsleep.stages import Label, Stage

_MAGIC, _VERSION = b"SC", 1
_HEADER = struct.Struct("<2sBI")  # Magic, version, bytes of deflated JSON. The arrays that it lists follow.
_MOST_JSON_BYTES = 16 << 20


class DamagedCheckpoint(StreamsleepError):
    """The bytes are no checkpoint."""


class Message(NamedTuple):
    """For the topic `leaf` of a device."""

    leaf: str
    payload: bytes
    retain: bool


@dataclass(slots=True)
class Checkpoint:
    """`owed` messages were not published yet when this was stored.

    `ended` has the device's latest sessions that are over: until what Unix time, and up to what index,
    their packets are stragglers. `arrays` may hold the model's cache and the open epoch's samples.
    """

    night: NightInfo
    cursor: dict[str, Any]
    final_hypnogram: str
    open_labels: list[Label]
    finished: bool
    end: int | None = None
    ended: dict[str, tuple[float, int]] = field(default_factory=dict)
    owed: list[Message] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def encode_checkpoint(checkpoint: Checkpoint) -> bytes:
    values = {item.name: getattr(checkpoint, item.name) for item in fields(checkpoint)}
    values["owed"] = [(leaf, payload.decode(), retain) for leaf, payload, retain in checkpoint.owed]
    values["arrays"] = {name: (array.dtype.str, array.shape) for name, array in checkpoint.arrays.items()}
    text = zlib.compress(orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY), 1)
    arrays = (array.tobytes() for array in checkpoint.arrays.values())
    return b"".join([_HEADER.pack(_MAGIC, _VERSION, len(text)), text, *arrays])


def decode_checkpoint(payload: bytes) -> Checkpoint:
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
        night = values["night"] = NightInfo(**values["night"])
        night.channels, night.drifts = tuple(night.channels), [(onset_s, drift_s) for onset_s, drift_s in night.drifts]
        values["open_labels"] = [Label(**label | {"stage": Stage(label["stage"])}) for label in values["open_labels"]]
        values["ended"] = {session: (until, end) for session, (until, end) in values["ended"].items()}
        values["owed"] = [Message(leaf, text.encode(), retain) for leaf, text, retain in values["owed"]]
        return Checkpoint(**values)
    except (struct.error, zlib.error, ValueError, TypeError, KeyError, AttributeError) as error:
        raise DamagedCheckpoint(f"its checkpoint is damaged ({str(error)[:80]})") from error
