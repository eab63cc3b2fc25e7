"""Finds the recordings among files and folders."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.own_files import holds_model_labels
from streamsleep.offline.batch.record import RECORD_NAME, read_records
from streamsleep.offline.batch.summary import SUMMARY_TABLE

_BINARY = (".edf", ".bdf", ".rec", ".xdf")
_TEXT = (".csv", ".tsv", ".txt")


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


def _is_our_table(path: Path) -> bool:
    try:
        return path.is_file() and (holds_model_labels(path) or SUMMARY_TABLE.matches(path))
    except OSError:
        return False


def _within(folder: Path) -> list[Found]:
    paths = [path for path in _walk(folder) if path.suffix.lower() in _BINARY + _TEXT]
    paths = [path for path in paths if path.suffix.lower() in _BINARY or not _is_our_table(path)]
    if not paths:
        raise StreamsleepError(f"{folder} holds no recording. It is searched for {', '.join(_BINARY + _TEXT)}.")
    # Where the recordings are text, one that does not open is a fault; beside EDF files it is a README.
    has_binary = any(path.suffix.lower() in _BINARY for path in paths)
    return [
        Found(
            path,
            path.relative_to(folder),
            doubtful="hypnogram" in path.name.lower() or (has_binary and path.suffix.lower() in _TEXT),
        )
        for path in paths
    ]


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
        yield from (path for path in paths if path not in results)
