"""Finds the other files of a recording or hypnogram that is spread over several."""

import re
from pathlib import Path

from streamsleep.formats.sensor_files import sensor_files
from streamsleep.formats.text import decode_text

_HEADER_BYTES = 2**18
_BESIDE = {
    ".vhdr": (".eeg", ".vmrk", ".dat"),
    ".eeg": (".vhdr", ".vmrk"),
    ".vmrk": (".vhdr", ".eeg"),
    ".set": (".fdt",),
    ".fdt": (".set",),
    ".hea": (".dat",),
    ".dat": (".hea", ".vhdr"),
    ".tsv": (".json",),
}
_HEADERS = (".vhdr", ".set", ".hea")
_NAMED_IN_HEADER = {
    ".vhdr": re.compile(r"^(?:DataFile|MarkerFile)=(.+?)\s*$", re.MULTILINE),
    ".hea": re.compile(r"^([^#\s]\S*\.\w+)\s", re.MULTILINE),
}


def companions(path: Path) -> list[Path]:
    """The files that are read along with this one, such as the samples that a BrainVision header names."""
    if path.is_dir():
        return sensor_files(path)
    suffix = path.suffix.lower()
    found = [path.with_suffix(spelling) for other in _BESIDE.get(suffix, ()) for spelling in (other, other.upper())]
    if suffix in _NAMED_IN_HEADER and path.is_file():
        with path.open("rb") as file:
            header = decode_text(file.read(_HEADER_BYTES)).replace("\0", "")
        found += [path.parent / name[:255] for name in _NAMED_IN_HEADER[suffix].findall(header)]
    return [other for other in dict.fromkeys(found) if other.is_file()]


def header_of(path: Path) -> Path:
    """The file to open when the user names another part of a recording, such as BrainVision's .eeg."""
    if path.suffix.lower() not in _HEADERS and path.is_file():
        return next((other for other in companions(path) if other.suffix.lower() in _HEADERS), path)
    return path
