"""Recognises a folder that is one night, with an EDF file for each sensor, as a ZMax's recorder writes it."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from streamsleep.formats.table import heading_key
from streamsleep.formats.text import decode_field

_START_TOLERANCE_S = 60
_ONE_SIGNAL = re.compile(rb".{168}(.{8})(\d\d).(\d\d).(\d\d).{68}(?:1   |2   (?=.{16}[EB]DF Annot))(.{16})", re.DOTALL)


class _SensorFile(NamedTuple):
    path: Path
    label: str
    date: bytes
    start_s: int


def sensor_files(folder: Path) -> list[Path]:
    """The files that make `folder` one recording; none if it is another kind of folder, or a file.

    A cohort's files may also hold one signal each and share an anonymised start. A night's are named after their
    signals, and hold no signal twice.
    """
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".edf", ".bdf"))
    except OSError:
        return []
    files = [file for path in paths if not path.name.startswith(".") and (file := _sensor_file(path))]
    named = [file for file in files if file.label in heading_key(file.path.stem)]
    rests = {heading_key(file.path.stem).replace(file.label, "", 1) for file in named}
    if len(named) < 2 or len(rests) > 1 or not all(_start_together(named[0], file) for file in named):
        return []
    labels = {file.label for file in named}
    others = [file for file in files if file.label not in labels and _start_together(named[0], file)]
    return sorted(file.path for file in named + others) if len(labels) == len(named) else []


def _sensor_file(path: Path) -> _SensorFile | None:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                header = _ONE_SIGNAL.match(file.read(512))
            if header and (label := heading_key(decode_field(header[5]))) and not label.endswith("annotations"):
                return _SensorFile(path, label, header[1], int(header[2]) * 3600 + int(header[3]) * 60 + int(header[4]))
    return None


def _start_together(one: _SensorFile, other: _SensorFile) -> bool:
    return one.date == other.date and abs(one.start_s - other.start_s) <= _START_TOLERANCE_S
