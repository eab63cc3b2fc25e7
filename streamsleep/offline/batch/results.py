"""The folder of results: what each is named, and which are done."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.companions import companions
from streamsleep.formats.exports.table import COLUMNS
from streamsleep.formats.output import Output
from streamsleep.formats.own_files import Kind
from streamsleep.formats.review import review_path
from streamsleep.formats.sensor_files import sensor_files
from streamsleep.offline.batch.finding import Found
from streamsleep.offline.batch.record import Record, append_record, read_records
from streamsleep.offline.batch.summary import Row
from streamsleep.offline.exports import ENDINGS, files_of
from streamsleep.offline.recording import stem_of

_LONGEST_STEM_BYTES = 200
_STUB_BYTES = 4096


class Results:
    """The exports of one `kind`. None of the `inputs` is ever replaced, not even with `overwrite`."""

    def __init__(self, folder: Path, kind: str, inputs: Sequence[Path], *, overwrite: bool = False) -> None:
        self.folder, self._real_folder = folder, os.path.realpath(folder)
        self._kind, self._overwrite = kind, overwrite
        self._inputs = {_identity(file) for path in inputs for file in (path, *companions(path))}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            append_record(folder, None)
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise StreamsleepError(f"cannot write into {folder}: {cause}. Name a folder with --out.") from error
        self._records = {record["recording"]: record for record in read_records(folder) if record["format"] == kind}

    def names(self, recordings: Sequence[Found]) -> list[str]:
        """A file name for each. A recording keeps the name it had, and takes none from another or from a stranger."""
        # Without case, since many disks ignore it.
        taken = {record["result"].casefold() for record in self._records.values()}
        new = [found for found in recordings if not self._record(found.path) and not found.doubtful]
        wishes = Counter(name.casefold() for found in new for name in set(self._wishes(found)))
        names = []
        for found in recordings:
            if (record := self._record(found.path)) and self._is_free(record["result"], record):
                names.append(record["result"])
                continue
            rivals, ending = 0 if found.doubtful else 1, ENDINGS[self._kind]
            unique = (name for name in self._wishes(found) if wishes[name.casefold()] <= rivals)
            numbered = (f"{self._wishes(found)[0].removesuffix(ending)}-{number}{ending}" for number in count(1))
            name = next(self._free(unique, taken), None) or next(self._free(numbered, taken))
            taken.add(name.casefold())
            names.append(name)
        return names

    def is_usual(self, found: Found, name: str) -> bool:
        return Path(name).name == f"{self._stems(found)[0]}{ENDINGS[self._kind]}"

    def done_before(self, recording: Path, name: str, stamp: str | None) -> Row | None:
        """Its row of the summary, if its result is there as it was written."""
        record, path = self._record(recording), self.folder / name
        if stamp is None or (record.get("result"), record.get("stamp")) != (name, stamp):
            return None
        is_whole = _is_as_written(path, record) and all(file.exists() for file, _ in files_of(path, self._kind))
        return record.get("summary") if is_whole else None

    def save(self, recording: Path, name: str, stamp: str | None, contents: Sequence[bytes], row: Row) -> None:
        for (path, kind), content in zip(files_of(self.folder / name, self._kind), contents, strict=True):
            test = partial(self._may_replace, kind=kind, record=self._record(recording))
            Output(path, replace(kind, test=test), make_folder=True).write(content)
        record = {"recording": self._key(recording), "result": name, "stamp": stamp, "sha256": _digest(contents[0])}
        try:
            append_record(self.folder, record | {"format": self._kind, "summary": row})
        except OSError as error:
            raise StreamsleepError(f"cannot write into {self.folder}: {error.strerror}. Check its disk.") from error

    def _record(self, recording: Path) -> Record:
        return self._records.get(self._key(recording), {})

    def _free(self, names: Iterator[str], taken: set[str]) -> Iterator[str]:
        return (name for name in names if name.casefold() not in taken and self._is_free(name, {}))

    def _is_free(self, name: str, record: Record) -> bool:
        return all(self._may_replace(path, kind, record) for path, kind in files_of(self.folder / name, self._kind))

    def _may_replace(self, path: Path, kind: Kind, record: Record) -> bool:
        if not os.path.lexists(path):
            return True
        if not path.is_file() or _identity(path) in self._inputs:
            return False
        if self._overwrite or not path.stat().st_size or _is_as_written(path, record):
            return True
        if record and path.suffix != ".json":  # It has changed since we wrote it, so it may hold somebody's work.
            return _is_cut_short(path)
        return kind.matches(path)

    def _key(self, recording: Path) -> str:
        """Relative, so that a study's folder can be moved as a whole."""
        real = os.path.realpath(recording)
        try:
            return os.path.relpath(real, self._real_folder)
        except ValueError:  # Another drive.
            return real

    def _wishes(self, found: Found) -> list[str]:
        return [(found.place.parent / f"{stem}{ENDINGS[self._kind]}").as_posix() for stem in self._stems(found)]

    def _stems(self, found: Found) -> list[str]:
        """Ever longer: `night`, then `anna_night` and so on up the path, then the same with the extension."""
        parents = Path(os.path.abspath(found.path)).parts[1 : -len(found.place.parts)]  # noqa: PTH100
        prefixes = ["".join(f"{part}_" for part in parents[start:]) for start in range(len(parents), -1, -1)]
        # In BIDS, the events of sub-01_eeg.edf are sub-01_events.tsv.
        own = stem_of(found.path).removesuffix("_eeg" if self._kind == "bids" else "")
        stems = [prefix + stem for stem in (own, found.path.name) for prefix in prefixes]
        return [os.fsencode(stem)[:_LONGEST_STEM_BYTES].decode(errors="ignore") for stem in stems]


def stamp_of(recording: Path, method: str) -> str | None:
    """Changes with the file, its review or the way it is scored. The change time shows a copy that kept its date."""
    try:
        files = sensor_files(recording) or [recording, *companions(recording)]
        files += filter(Path.is_file, [review_path(recording)])
        facts = [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in map(Path.stat, files)]
    except OSError:
        return None
    return _digest(f"{facts} {method}".encode())[:32]


def _is_as_written(path: Path, record: Record) -> bool:
    with suppress(OSError):
        return bool(record) and _digest(path.read_bytes()) == record.get("sha256")
    return False


def _is_cut_short(path: Path) -> bool:
    """As a copy or a power cut may leave a table of ours."""
    with suppress(OSError):
        content = path.read_bytes() if path.stat().st_size < _STUB_BYTES else b""
        whole_rows = content.endswith(b"\n") or content.rpartition(b"\n")[2].count(b",") >= len(COLUMNS) - 1
        return content.startswith(",".join(COLUMNS[:4]).encode()) and not whole_rows
    return False


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return path.stat().st_dev, path.stat().st_ino
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
