"""Reads what a portable export starts from, and recognises what it writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from streamsleep.errors import StreamsleepError
from streamsleep.formats.own_files import Kind
from streamsleep.offline.recording import check_length, naming
from streamsleep.sources.recording import RecordingSource
from streamsleep.stream.units import MICROVOLTS_PER, amplitude, likeliest_unit
from streamsleep.train.portable.graph import PRODUCER

_LONGEST_S = 24 * 3600


def _is_portable(path: Path) -> bool:
    try:
        return bool(onnx.load_from_string(path.read_bytes()).producer_name == PRODUCER)
    except DecodeError:
        return False


PORTABLE = Kind("a portable scorer", _is_portable)


def read_recording(path: Path, channels: Sequence[str], rate_hz: float) -> np.ndarray:
    """The first day of the channel that `score` prefers, as an app would get it: [n] in µV, NaN where lost."""
    source = RecordingSource(path, channels=channels)
    if abs(source.rate_hz - rate_hz) > 0.01 * rate_hz:
        raise StreamsleepError(
            f"{path} is at {source.rate_hz:g} Hz, and --rate is {rate_hz:g}. Verify on a recording at that rate."
        )
    samples, end = np.full(int(_LONGEST_S * rate_hz), np.nan, np.float32), 0
    for chunk in source.chunks():
        if chunk.end > len(samples):
            break
        samples[chunk.index : (end := chunk.end)] = chunk.samples[0]
    with naming(path):
        check_length(end / rate_hz)
    samples = samples[:end]
    return samples * MICROVOLTS_PER[source.unit or likeliest_unit(amplitude(samples, rate_hz) or 1.0)]
