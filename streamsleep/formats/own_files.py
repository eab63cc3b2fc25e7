"""Recognises the files that streamsleep writes, in this version or an earlier one, by their content.

Each test is strict, since a file that passes it may be replaced: an expert's file in the same layout must fail, and
so must our own table once a person has changed a stage in it.
"""

import csv
import hashlib
import json
import re
import zipfile
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from streamsleep.formats.folders import default_folder

_LARGEST_TEXT_BYTES = 64 * 2**20
_STAGES = ("W", "N1", "N2", "N3", "REM")
_FIRST_LABEL_COLUMNS = (
    "epoch",
    "onset_s",
    "stage",
    "provisional",
    "confidence",
    *(f"p_{s}" for s in _STAGES),
    "quality",
)
_SHARE = re.compile(r"[01]\.\d{4}")
_BIDS_COLUMNS = "onset\tduration\ttrial_type\tconfidence\tquality"
_EDF_EQUIPMENT = re.compile(rb"Startdate \S+ X X streamsleep\b")


@dataclass(frozen=True)
class Kind:
    """A kind of output. `name` completes "it is not ...", and `test` may raise on a file of another kind."""

    name: str
    test: Callable[[Path], bool]
    remember: Callable[[Path], None] = lambda path: None

    def matches(self, path: Path) -> bool:
        try:
            return self.test(path)
        except (OSError, ValueError, LookupError, TypeError, RecursionError, csv.Error, zipfile.BadZipFile):
            return False


def table(name: str, columns: Sequence[str], *, at_least: int | None = None) -> Kind:
    """A CSV or TSV file under exactly these headings, or under the first `at_least` or more of them.

    Only for headings that no other program would write. Wrap other tables in `remembered`.
    """
    return Kind(name, lambda path: _rows_under(path, columns, at_least or len(columns)) is not None)


def label_table(columns: Sequence[str], *, corrected_column: str | None = None) -> Kind:
    """The table of `score`. A row's stage must be its likeliest one, unless `corrected_column` says otherwise."""

    def is_untouched(row: dict[str, str]) -> bool:
        if row.get(corrected_column or "", "").casefold() not in ("", "0", "false", "no"):
            return True
        if row["confidence"] == "0.0000":
            return row["stage"] == "UNS"
        return row[f"p_{row['stage']}"] == row["confidence"] and bool(_SHARE.fullmatch(row["confidence"]))

    def test(path: Path) -> bool:
        rows = _rows_under(path, columns, len(_FIRST_LABEL_COLUMNS))
        return rows is not None and all(map(is_untouched, rows))

    return Kind("a table of labels", test)


def remembered(name: str, earlier: Callable[[], Iterable[bytes]] = tuple) -> Kind:
    """For a format with no room for a mark of ours, such as one stage a line: we keep a digest of each such file.

    `earlier` gives what a version that kept no digests may have written.
    """

    def test(path: Path) -> bool:
        return _receipt(path, name).exists() or _read(path) in earlier()

    def remember(path: Path) -> None:
        with suppress(OSError, ValueError):  # Without a receipt, the next run only has to ask for --overwrite.
            receipt = _receipt(path, name)
            default_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            receipt.parent.mkdir(exist_ok=True)
            receipt.touch()

    return Kind(name, test, remember)


def holds_model_labels(path: Path) -> bool:
    """Whether a hypnogram came from streamsleep, even if a spreadsheet has saved it again since."""
    with path.open("rb") as file:
        head = re.sub(rb"[^a-z0-9]", b"", file.read(1024).lower())
    headings = (re.sub("[^a-z0-9]", "", "".join(names).lower()) for names in (_FIRST_LABEL_COLUMNS, _BIDS_COLUMNS))
    if any(heading.encode() in head for heading in headings):
        return True
    return any(kind.matches(path) for kind in (EDF_EXPORT, remembered("a list of stages")))


def _read(path: Path) -> bytes:
    if path.stat().st_size > _LARGEST_TEXT_BYTES:
        raise ValueError("larger than any text that we write")
    return path.read_bytes()


def _receipt(path: Path, kind_name: str) -> Path:
    return default_folder() / "written" / hashlib.sha256(kind_name.encode() + _read(path)).hexdigest()


def _rows_under(path: Path, columns: Sequence[str], at_least: int) -> Iterable[dict[str, str]] | None:
    with path.open("rb") as file:
        header = file.readline(2**14).decode().rstrip("\r\n")
    delimiter = "\t" if "\t" in header else ","
    headings = header.split(delimiter)
    if len(headings) < at_least or headings != list(columns[: len(headings)]):
        return None
    rows = csv.reader(_read(path).decode().splitlines()[1:], delimiter=delimiter)
    return (dict(zip(headings, row, strict=True)) for row in rows)


def _is_edf_export(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_EDF_EQUIPMENT.match(file.read(168), 88))


def _is_bids_events(path: Path) -> bool:
    header, *rows = _read(path).decode().splitlines()
    confidences = (row.split("\t")[3] for row in rows)
    return header.startswith(_BIDS_COLUMNS) and all(cell == "n/a" or _SHARE.fullmatch(cell) for cell in confidences)


def _is_bids_sidecar(path: Path) -> bool:
    return "by streamsleep" in json.loads(_read(path))["trial_type"]["Description"]


def _holds(*marks: bytes) -> Callable[[Path], bool]:
    def test(path: Path) -> bool:
        content = _read(path)
        return content.lstrip().startswith(b"<!doctype html>") and all(mark in content for mark in marks)

    return test


def _is_cv_results(path: Path) -> bool:
    return {"version", "design", "planned_folds", "folds"} <= set(json.loads(_read(path)))


def _has_members(names: Collection[str]) -> Callable[[Path], bool]:
    def test(path: Path) -> bool:
        with zipfile.ZipFile(path) as archive:
            return set(names) <= set(archive.namelist())

    return test


def _is_checkpoint(path: Path) -> bool:
    """The keys stand in torch's pickle as plain text, so it need not be loaded."""
    with zipfile.ZipFile(path) as archive:
        name = [name for name in archive.namelist() if name.endswith("/data.pkl")][0]  # noqa: RUF015
        with archive.open(name) as member:
            pickled = member.read(_LARGEST_TEXT_BYTES)
    return all(key in pickled for key in (b"version", b"run", b"phases", b"examples", b"finished"))


EDF_EXPORT = Kind("an exported night", _is_edf_export)
BIDS_EVENTS = Kind("a BIDS events file", _is_bids_events)
BIDS_SIDECAR = Kind("a BIDS sidecar", _is_bids_sidecar)
REPORT = Kind("a report", _holds(b"<title>Sleep report", b"Made by streamsleep"))
CV_REPORT = Kind("a cross-validation report", _holds(b"<title>Cross-validation of "))
CV_RESULTS = Kind("the result of a cross-validation", _is_cv_results)
BUNDLE = Kind("a model bundle", _has_members(("manifest.json", "embedder.onnx", "encoder.onnx")))
CHECKPOINT = Kind("a training checkpoint", _is_checkpoint)
PREPARED_NIGHT = Kind("a prepared night", _has_members(("version.npy", "front_end.npy", "features.npy", "stages.npy")))
