"""What a scorer writes down, and the same as bytes that can wait in the reserve or on a fleet's broker."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsleep.messages.cue_events import Detection, Marker, SavedRules, Trigger, trigger_or_marker
from streamsleep.messages.events import NightInfo
from streamsleep.stages import Label
from streamsleep.store.packing import MOST_ARRAY_BYTES, labels_from, night_from, pack, unpacked
from streamsleep.stream.chunk import Chunk

SAMPLE_TYPE = np.dtype("<f4")


@dataclass(frozen=True, slots=True)
class SavedSession:
    """What a new process needs to go on with a night. `cursor` is JSON that only the session interprets.

    A scorer saves just the `labels` and `samples` (µV, NaN where none came) that are new. Read back, `labels` are
    those that may never have been published, and the hypnogram is filled in. A `snapshot` of the filters and the cache
    takes the place of the samples.
    """

    night: NightInfo
    cursor: dict[str, Any]
    finished: bool = False
    labels: Sequence[Label] = ()
    samples: Iterable[Chunk] = ()
    final_hypnogram: str = ""
    open_labels: Sequence[Label] = ()
    snapshot: Mapping[str, np.ndarray] | None = None

    @property
    def heard(self) -> float:
        """The Unix time of its last samples."""
        return self.cursor["heard"]


@dataclass(frozen=True, slots=True)
class Published:
    """The last labels of a finished night have reached the broker."""

    night: NightInfo


PackedRecord = SavedSession | Trigger | Marker | SavedRules
Record = PackedRecord | Detection | Published


def encode(record: PackedRecord) -> Iterator[bytes]:
    """In one piece, unless its samples need more. Each piece is a record of its own."""
    if not isinstance(record, SavedSession):
        yield pack({"rules": record.state} if isinstance(record, SavedRules) else {"trigger": record.to_json()}, {})
        return
    values = {"night": record.night, "cursor": record.cursor, "finished": record.finished, "labels": record.labels}
    arrays: dict[str, np.ndarray] = {}
    for chunk in record.samples:
        samples = chunk.samples.astype(SAMPLE_TYPE, copy=False)
        most = MOST_ARRAY_BYTES // (len(samples) * samples.itemsize)
        for start in range(0, samples.shape[1], most):
            piece = samples[:, start : start + most]
            if sum(array.nbytes for array in arrays.values()) + piece.nbytes > MOST_ARRAY_BYTES:
                yield pack(values, arrays)
                values, arrays = values | {"labels": []}, {}
            arrays[str(chunk.index + start)] = piece
    yield pack(values, arrays)


def decode(payload: bytes) -> PackedRecord:
    with unpacked(payload) as values:
        if "trigger" in values:
            return trigger_or_marker(values["trigger"])
        if "rules" in values:
            return SavedRules(values["rules"])
        night = night_from(values["night"])
        samples = [Chunk(array, night.rate_hz, int(index)) for index, array in values["arrays"].items()]
        return SavedSession(night, values["cursor"], values["finished"], labels_from(values["labels"]), samples)
