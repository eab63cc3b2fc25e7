"""The record in a folder of results: which recording each file came from, and how it was scored."""

import json
from pathlib import Path
from typing import Any

RECORD_NAME = ".scored.jsonl"
_VERSION = 1

Record = dict[str, Any]


def read_records(folder: Path) -> list[Record]:
    """Oldest first. A line that was cut off is left out, and that recording is scored again."""
    try:
        lines = (folder / RECORD_NAME).read_bytes().splitlines()
    except OSError:
        return []
    records = []
    for line in lines:
        try:
            record = {"format": "csv"} | json.loads(line)
            name = Path(record["result"])
            is_within = not name.is_absolute() and ".." not in name.parts
            if record["version"] == _VERSION and is_within and isinstance(record["recording"], str):
                records.append(record)
        except (ValueError, TypeError, KeyError):
            continue
    return records


def append_record(folder: Path, record: Record | None) -> None:
    """Only ever appends, so that a kill at any moment loses nothing. None only checks that it could."""
    with (folder / RECORD_NAME).open("a+b") as file:
        if file.tell():
            file.seek(-1, 2)
            file.write(b"" if file.read() == b"\n" else b"\n")
        if record is not None:
            file.write(json.dumps({"version": _VERSION} | record).encode() + b"\n")
