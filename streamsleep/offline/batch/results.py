"""The folder of results, with its record of which recording each file came from, and how."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.offline.batch.finding import Found, is_result

RECORD_NAME = ".scored.jsonl"
_VERSION = 1
_LONGEST_STEM_BYTES = 200
_STUB_BYTES = 4096


class Results:
    """The record is only ever appended to, after the file is in place, so a kill at any moment loses nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._real_folder = folder, os.path.realpath(folder)
        self._records: dict[str, dict[str, Any]] = {}  # By recording.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with (folder / RECORD_NAME).open("a+b") as file:
                file.seek(0)
                if (text := file.read()) and not text.endswith(b"\n"):
                    file.write(b"\n")
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise StreamsleepError(f"cannot write into {folder}: {cause}. Name a folder with --out.") from error
        for line in text.splitlines():
            try:
                record = json.loads(line)
                name = Path(record["result"])
                if record["version"] == _VERSION and not name.is_absolute() and ".." not in name.parts:
                    self._records[record["recording"]] = record
            except (ValueError, TypeError, KeyError):
                continue  # Cut off; that recording is scored again.

    def names(self, recordings: Sequence[Found]) -> list[str]:
        """A file name for each. A recording keeps the name it had, and takes none from another or from a stranger."""
        # Without case, since many disks ignore it.
        taken = {record["result"].casefold() for record in self._records.values()}
        new = [found for found in recordings if self._key(found.path) not in self._records]
        wishes = Counter(name.casefold() for found in new if not found.doubtful for name in set(_wishes(found)))
        names = []
        for found in recordings:
            record = self._records.get(self._key(found.path))
            if record is not None and self._is_ours(record["result"]):
                names.append(record["result"])
                continue
            rivals = 0 if found.doubtful else 1
            unique = (name for name in _wishes(found) if wishes[name.casefold()] <= rivals)
            numbered = (f"{_wishes(found)[0].removesuffix('.csv')}-{number}.csv" for number in count(1))
            name = next(self._free(unique, taken), None) or next(self._free(numbered, taken))
            taken.add(name.casefold())
            names.append(name)
        return names

    def is_done(self, recording: Path, name: str, stamp: str | None) -> bool:
        record = self._records.get(self._key(recording), {})
        if stamp is None or (record.get("result"), record.get("stamp")) != (name, stamp):
            return False
        try:
            return _digest((self.folder / name).read_bytes()) == record.get("sha256")
        except OSError:
            return False

    def save(self, recording: Path, name: str, stamp: str | None, table: str) -> None:
        path, content = self.folder / name, table.encode()
        unfinished = self.folder / f".unfinished-{os.getpid()}"
        record = {"recording": self._key(recording), "result": name, "stamp": stamp, "sha256": _digest(content)}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(content)
            unfinished.replace(path)
            with (self.folder / RECORD_NAME).open("a", encoding="ascii") as file:
                file.write(json.dumps({"version": _VERSION} | record) + "\n")
        except OSError as error:
            raise StreamsleepError(f"cannot write {path}: {error.strerror}. Check --out and its disk.") from error
        finally:
            unfinished.unlink(missing_ok=True)

    def _free(self, names: Iterator[str], taken: set[str]) -> Iterator[str]:
        return (name for name in names if name.casefold() not in taken and self._is_ours(name, strictly=True))

    def _is_ours(self, name: str, *, strictly: bool = False) -> bool:
        """A result of ours that was cut short may be replaced; any other file may be a recording or the user's."""
        path = self.folder / name
        if not os.path.lexists(path) or is_result(path):
            return True
        return path.is_file() and path.stat().st_size < (1 if strictly else _STUB_BYTES)

    def _key(self, recording: Path) -> str:
        """Relative, so that a study's folder can be moved as a whole."""
        real = os.path.realpath(recording)
        try:
            return os.path.relpath(real, self._real_folder)
        except ValueError:  # Another drive.
            return real


def stamp_of(recording: Path, method: str) -> str | None:
    """Changes with the file or the way it is scored. The change time shows a copy that kept its date."""
    try:
        status = recording.stat()
    except OSError:
        return None
    return _digest(f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {method}".encode())[:32]


def _wishes(found: Found) -> list[str]:
    """Ever longer names: `night`, then `anna_night` and so on up the path, then the same with the extension."""
    parents = Path(os.path.abspath(found.path)).parts[1 : -len(found.place.parts)]  # noqa: PTH100
    prefixes = ["".join(f"{part}_" for part in parents[start:]) for start in range(len(parents), -1, -1)]
    stems = [prefix + stem for stem in (found.path.stem, found.path.name) for prefix in prefixes]
    short = (os.fsencode(stem)[:_LONGEST_STEM_BYTES].decode(errors="ignore") for stem in stems)
    return [(found.place.parent / f"{stem}.csv").as_posix() for stem in short]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
