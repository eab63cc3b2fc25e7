"""Tells what a file is from its first bytes, since extensions lie (`.rec`, `.txt`, none)."""

import re
from enum import Enum, auto
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.packed import GZIP_MARK, ZIP_MARK, unpacked
from streamsleep.formats.text import decode_text

_HEAD_BYTES = 4096
_EDF_VERSION = re.compile(rb"0[ \0]{7}|\xffBIOSEMI")
_CONTROL_CHARACTERS = re.compile(r"[\x01-\x08\x0e-\x19]")
_JSON = re.compile(r"""\s*(\{\s*["'}]|\[\s*([\[\]{"']|(-?[\d.]+|null|NaN|W|WAKE|N\d|R|REM)[\s,\]]))""")

_FIF_MARK = b"\0\0\0\x64\0\0\0\x1f"
_BRAINVISION = re.compile(rb"\W*Brain ?Vision[^\n]* (Header|Marker) File", re.IGNORECASE)
_UNPACK = "Unpack it first."
_EXPORT = "Export it as EDF or CSV."
_OTHER_FORMATS = {
    b"BZh9": f"a bzip2 archive. {_UNPACK}",
    b"\xfd7zXZ": f"an xz archive. {_UNPACK}",
    b"7z\xbc\xaf": f"a 7-Zip archive. {_UNPACK}",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV.",
    b"MATLAB ": f"a MATLAB file. {_EXPORT} If it is EEGLAB's, give it a name that ends in .set.",
    b"\x89HDF": f"an HDF5 file. {_EXPORT}",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the real file with `git lfs pull`.",
}

RECORDING_SUFFIXES = (".edf", ".bdf", ".rec", ".xdf", ".vhdr", ".set", ".fif", ".fif.gz", ".gdf", ".hea")
"""Names that a search of a folder can take for recordings. Their .eeg, .fdt and .dat files are found through them."""
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".zip", ".npy", ".npz")
"""Names of files that may be recordings, or may be anything else."""


class Content(Enum):
    EDF = auto()  # BDF too
    XDF = auto()
    BRAINVISION = auto()
    MARKERS = auto()  # BrainVision's
    EEGLAB = auto()
    FIF = auto()
    GDF = auto()
    WFDB = auto()
    NUMPY = auto()
    XML = auto()
    JSON = auto()
    TEXT = auto()  # packed too
    UNKNOWN = auto()


def identify(path: Path) -> Content:
    """Classify a file, or raise if it is missing, empty or in a known foreign format."""
    head = _read_head(path)
    if not head.startswith((GZIP_MARK, ZIP_MARK)):
        return _classify(path, head)
    if head.startswith(ZIP_MARK) and _first_member(head).endswith(b".npy"):
        return Content.NUMPY
    with unpacked(path) as file:
        content = _classify(path, file.read(_HEAD_BYTES))
    if content is Content.TEXT or (content is Content.FIF and head.startswith(GZIP_MARK)):
        return content
    raise StreamsleepError(f"{path} is an archive of something other than a table. {_UNPACK}")


def _first_member(head: bytes) -> bytes:
    return head[30 : 30 + int.from_bytes(head[26:28], "little")]


def _classify(path: Path, head: bytes) -> Content:
    if _EDF_VERSION.match(head) and b"\n" not in head[:88]:
        return Content.EDF
    marks = {b"XDF:": Content.XDF, _FIF_MARK: Content.FIF, b"GDF ": Content.GDF, b"\x93NUMPY": Content.NUMPY}
    for mark, content in marks.items():
        if head.startswith(mark):
            return content
    if brainvision := _BRAINVISION.match(head):
        return Content.BRAINVISION if brainvision[1].lower() == b"header" else Content.MARKERS
    # These two have no mark of their own.
    if path.suffix.lower() == ".set" and head.startswith(b"MATLAB "):
        return Content.EEGLAB
    if path.suffix.lower() == ".hea":
        return Content.WFDB
    for mark, description in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise StreamsleepError(f"{path} is {description}")
    text = decode_text(head)
    if not text or _CONTROL_CHARACTERS.search(text) or text.rstrip("\0").count("\0") > len(text) / 8:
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
