"""Tells what a file is from its first bytes, since extensions lie (`.rec`, `.txt`, none)."""

import re
from enum import Enum, auto
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.text import decode_text

_HEAD_BYTES = 4096
_EDF_VERSION = re.compile(rb"0[ \0]{7}|\xffBIOSEMI")
_CONTROL_CHARACTERS = re.compile(r"[\x01-\x08\x0e-\x19]")
_JSON = re.compile(r"""\s*(\{\s*["'}]|\[\s*([\[\]{"']|(-?[\d.]+|null|NaN)\s*[,\]]))""")

_UNPACK = "Unpack it first."
_EXPORT = "Export it as EDF or CSV."
_OTHER_FORMATS = {
    b"\x1f\x8b": f"a gzip archive. {_UNPACK}",
    b"PK\x03\x04": f"a zip archive or a spreadsheet. {_UNPACK[:-1]}, or save it as CSV.",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV.",
    b"MATLAB ": f"a MATLAB or EEGLAB file. {_EXPORT}",
    b"\x89HDF": f"an HDF5 file. {_EXPORT}",
    b"\x93NUMPY": f"a NumPy array. {_EXPORT}",
    b"GDF ": f"a GDF file. {_EXPORT}",
    b"Brain Vision": f"a BrainVision header. {_EXPORT}",
    b"BrainVision": f"a BrainVision header. {_EXPORT}",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the real file with `git lfs pull`.",
}


class Content(Enum):
    EDF = auto()  # BDF too
    XDF = auto()
    MARKERS = auto()  # BrainVision's
    XML = auto()
    JSON = auto()
    TEXT = auto()
    UNKNOWN = auto()


def identify(path: Path) -> Content:
    """Classify a file, or raise if it is missing, empty or in a known foreign format."""
    head = _read_head(path)
    if _EDF_VERSION.match(head) and b"\n" not in head[:88]:
        return Content.EDF
    if head.startswith(b"XDF:"):
        return Content.XDF
    if re.match(rb"\W*Brain ?Vision[^\n]* Marker File", head):
        return Content.MARKERS
    for magic, description in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise StreamsleepError(f"{path} is {description}")
    text = decode_text(head)
    if _CONTROL_CHARACTERS.search(text) or text.rstrip("\0").count("\0") > len(text) / 8:
        return Content.UNKNOWN
    if _JSON.match(text):
        return Content.JSON
    return Content.XML if text.lstrip().startswith("<") else Content.TEXT


def _read_head(path: Path) -> bytes:
    try:
        if not path.exists():
            raise StreamsleepError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            raise StreamsleepError(f"{path} is a folder or a pipe. Name a file.")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise StreamsleepError(f"cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    if not head:
        raise StreamsleepError(f"{path} is empty. Copy or export it again.")
    return head
