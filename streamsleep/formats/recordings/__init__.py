"""Opens a recording in any supported format, found by content."""

from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.content import Content, identify
from streamsleep.formats.limits import MAX_RECORDING_BYTES, check_size
from streamsleep.formats.recordings.edf import EdfRecording
from streamsleep.formats.recordings.recording import BOOKKEEPING, Block, Recording, Signal
from streamsleep.formats.recordings.text import TextRecording
from streamsleep.formats.recordings.xdf import XdfRecording

__all__ = ["BOOKKEEPING", "Block", "Recording", "Signal", "open_recording"]


def open_recording(path: Path, *, rate_hz: float | None = None) -> Recording:
    """`rate_hz` is for text that has neither a stated rate nor a time column."""
    content = identify(path)
    check_size(path, MAX_RECORDING_BYTES, "a recording")
    if content is Content.EDF:
        return EdfRecording(path)
    if content is Content.XDF:
        return XdfRecording(path)
    if content is Content.TEXT:
        return TextRecording(path, rate_hz)
    raise StreamsleepError(f"{path} is no recording. Give an EDF, BDF, XDF or CSV file.")
