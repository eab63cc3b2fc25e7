"""Opens a recording in any supported format, found by content."""

from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.companions import header_of
from streamsleep.formats.content import Content, identify
from streamsleep.formats.limits import MAX_RECORDING_BYTES, check_size
from streamsleep.formats.recordings.arrays import ArrayRecording
from streamsleep.formats.recordings.cyton_card import CytonCardRecording, cyton_channel_count
from streamsleep.formats.recordings.edf import EdfRecording
from streamsleep.formats.recordings.folder import FolderRecording
from streamsleep.formats.recordings.laboratory import MneRecording, WfdbRecording
from streamsleep.formats.recordings.recording import Block, Recording, Signal
from streamsleep.formats.recordings.xdf import XdfRecording

__all__ = ["Block", "Recording", "Signal", "open_recording"]


def open_recording(path: Path, *, rate_hz: float | None = None) -> Recording:
    """`rate_hz` is for arrays, and for text that has neither a stated rate nor a time column."""
    if path.is_dir():
        return FolderRecording(path)
    path = header_of(path)
    content = identify(path)
    check_size(path, MAX_RECORDING_BYTES, "a recording")
    match content:
        case Content.EDF:
            return EdfRecording(path)
        case Content.XDF:
            return XdfRecording(path)
        case Content.BRAINVISION | Content.EEGLAB | Content.FIF | Content.GDF:
            return MneRecording(path, content)
        case Content.WFDB:
            return WfdbRecording(path)
        case Content.NUMPY:
            return ArrayRecording(path, rate_hz)
        case Content.TEXT if count := cyton_channel_count(path):
            return CytonCardRecording(path, count, rate_hz)
        case Content.TEXT:
            from streamsleep.formats.recordings.text import TextRecording  # It loads Numba.

            return TextRecording(path, rate_hz)
    if header := {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set", ".dat": ".hea"}.get(path.suffix.lower()):
        raise StreamsleepError(f"{path} cannot be read without its header. Put {path.stem}{header} beside it.")
    raise StreamsleepError(f"{path} is no recording. Give a file such as EDF, BDF, XDF, BrainVision or CSV.")
