"""Finds the recordings among files and folders."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.content import RECORDING_SUFFIXES, TABLE_SUFFIXES
from streamsleep.formats.own_files import EDF_EXPORT, holds_model_labels
from streamsleep.formats.sensor_files import sensor_files
from streamsleep.offline.batch.record import RECORD_NAME, read_records
from streamsleep.offline.batch.summary import SUMMARY_TABLE

_ONLY_ANNOTATIONS = re.compile(rb"1   [EB]DF Annotations")  # A header's number of signals, and the first one's label.


@dataclass(frozen=True)
class Found:
    """`place` is the path within the folder that was named. A `doubtful` file may well be notes or a hypnogram."""

    path: Path
    place: Path
    doubtful: bool = False


def find_recordings(paths: Iterable[Path]) -> list[Found]:
    """Each file once, however often it is named. A file that is named is taken, whatever it is."""
    found: dict[str, Found] = {}
    for path in paths:
        for recording in _within(path) if path.is_dir() else [Found(path, Path(path.name))]:
            key = os.path.realpath(recording.path)
            if key not in found or (found[key].doubtful and not recording.doubtful):
                found[key] = recording
    return list(found.values())


def is_cohort(path: Path) -> bool:
    """Whether it is a folder of recordings, and neither a file nor a folder that is one night."""
    if not sensor_files(path):
        return path.is_dir()
    return [found.path for found in _within(path) if not found.doubtful] != [path]


def _is_our_table(path: Path) -> bool:
    try:
        return path.is_file() and (holds_model_labels(path) or SUMMARY_TABLE.matches(path))
    except OSError:
        return False


def _is_sure(path: Path) -> bool:
    return path.name.lower().endswith(RECORDING_SUFFIXES)


def _is_hypnogram(path: Path) -> bool:
    if path.suffix.lower() in (".edf", ".bdf") and path.is_file():
        with suppress(OSError), path.open("rb") as file:  # Scoring it will say what is wrong.
            if _ONLY_ANNOTATIONS.match(file.read(512), 252):
                return True
    return "hypnogram" in path.name.lower()


def _within(folder: Path) -> list[Found]:
    paths = [path for path in _walk(folder) if path.name.lower().endswith(RECORDING_SUFFIXES + TABLE_SUFFIXES)]
    paths = [path for path in paths if _is_sure(path) or not _is_our_table(path)]
    # PhysioNet puts a header beside an EDF file, and the two are one night.
    edf_files = {path.with_suffix("") for path in paths if path.suffix.lower() in (".edf", ".rec")}
    paths = [path for path in paths if path.suffix.lower() != ".hea" or path.with_suffix("") not in edf_files]
    if not paths:
        endings = ", ".join(RECORDING_SUFFIXES + TABLE_SUFFIXES)
        raise StreamsleepError(f"{folder} holds no recording. It is searched for {endings}.")
    # Where the recordings are text, one that does not open is a fault; beside EDF files it is a README.
    has_sure = any(map(_is_sure, paths))
    nights = {file: parent for parent in {path.parent for path in paths} for file in sensor_files(parent)}
    found = (
        Found(nights[path], nights[path].relative_to(folder) if nights[path] != folder else Path(folder.resolve().name))
        if path in nights
        else Found(path, path.relative_to(folder), _is_hypnogram(path) or (has_sure and not _is_sure(path)))
        for path in paths
    )
    return list(dict.fromkeys(found))


def _walk(folder: Path) -> Iterator[Path]:
    """Follows links, as cohorts are often put together from them. A folder that cannot be listed is an error."""

    def refuse(error: OSError) -> None:
        raise StreamsleepError(f"cannot list {error.filename}: {error.strerror}. Check its permissions.") from error

    seen, results = set(), set()
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        if RECORD_NAME in files:  # An EDF file that an earlier batch exported is no further recording.
            results |= {Path(parent, record["result"]) for record in read_records(Path(parent))}
        paths = (Path(parent, name) for name in sorted(files) if not name.startswith("."))
        yield from (path for path in paths if path not in results or (_is_sure(path) and not EDF_EXPORT.matches(path)))
