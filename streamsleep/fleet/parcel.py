"""Rows for the night store, as bytes that can wait on the broker."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np

from streamsleep.fleet.packing import MOST_ARRAY_BYTES, labels_from, night_from, pack, unpacked
from streamsleep.store.connection import Connection
from streamsleep.store.journal import Entry
from streamsleep.store.reading import SAMPLE_TYPE
from streamsleep.store.rows import write_entry, write_firing
from streamsleep.stream.chunk import Chunk


def entry_parcels(entry: Entry, *, with_samples: bool) -> Iterator[bytes]:
    """One, unless the samples need more."""
    values = {"night": entry.night, "cursor": entry.cursor, "finished": entry.finished, "labels": entry.labels}
    arrays: dict[str, np.ndarray] = {}
    for chunk in entry.samples if with_samples else ():
        samples = chunk.samples.astype(SAMPLE_TYPE, copy=False)
        most = MOST_ARRAY_BYTES // (len(samples) * samples.itemsize)
        for start in range(0, samples.shape[1], most):
            piece = samples[:, start : start + most]
            if sum(array.nbytes for array in arrays.values()) + piece.nbytes > MOST_ARRAY_BYTES:
                yield pack(values, arrays)
                values, arrays = values | {"labels": []}, {}
            arrays[str(chunk.index + start)] = piece
    yield pack(values, arrays)


def trigger_parcel(message: Mapping[str, Any]) -> bytes:
    return pack({"trigger": message}, {})


def store_parcel(connection: Connection, parcel: bytes, scorer: str) -> None:
    """Within the caller's transaction. Storing it twice changes nothing."""
    with unpacked(parcel) as values:
        if (message := values.get("trigger")) is not None:
            write_firing(connection, message, datetime.fromisoformat(message["time"]).timestamp())
        else:
            night, labels = night_from(values["night"]), labels_from(values["labels"])
            samples = [Chunk(array, night.rate_hz, int(index)) for index, array in values["arrays"].items()]
            entry = Entry(night, labels, samples, values["cursor"], "", list, values["finished"])
            write_entry(connection, entry, scorer)
