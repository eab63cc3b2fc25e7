"""What a BIDS data set says of a recording in other files: its experts' stages, their codes, and who slept."""

import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment, moments
from streamsleep.formats.hypnograms.headings import role_of
from streamsleep.formats.hypnograms.vocabulary import CODINGS, UNSCORED, is_number, stage_key, word_code
from streamsleep.formats.own_files import holds_model_labels
from streamsleep.formats.table import heading_key, is_content, sniff_dialect
from streamsleep.formats.text import decode_text, plain
from streamsleep.stages import Stage

logger = logging.getLogger(__name__)

BOAS_ACCESSION = "ds005555"
BOAS_CREDIT = f"Bitbrain Open Access Sleep (López-Larraz et al.; OpenNeuro {BOAS_ACCESSION}; CC0)"
RECORDING_STEM = re.compile(r"(?P<run>sub-.+)_(eeg|ieeg|psg)")
SKIPPED_FOLDERS = ("derivatives", "sourcedata")

_EVENTS_ENDING = "_events.tsv"
_ACQUISITION = re.compile(r"_acq-[^_]+")
_EXPERTS_COLUMN, _MODEL_COLUMN = "stagehum", "stageai"
_DEEPEST = 4  # root/sub-1/ses-1/eeg
_MOST_BYTES = 2**22


def events_of(recording: Path) -> Path | None:
    """The recording's own events or, if these hold no expert's stages, those of a PSG that ran beside it."""
    if not (match := RECORDING_STEM.fullmatch(recording.stem)):
        return None
    name = f"{match['run']}{_EVENTS_ENDING}".lower()
    simultaneous = [
        path
        for path in sorted(recording.parent.iterdir())
        if _ACQUISITION.sub("", path.name.lower()) == _ACQUISITION.sub("", name)
    ]
    own = next((path for path in simultaneous if path.name.lower() == name), None)
    if simultaneous == [own]:
        return own
    staged = [path for path in simultaneous if _holds_experts_stages(path)]
    if own in staged or not staged:
        return own
    if len(psg := [path for path in staged if "_acq-psg" in path.name.lower()] or staged) > 1:
        raise StreamsleepError(f"both {psg[0]} and {psg[1].name} could be the stages of {recording.name}. Remove one.")
    return psg[0]


def is_borrowed(recording: Path, hypnogram: Path) -> bool:
    """Whether the hypnogram is the events file of another acquisition, and so counts from that one's start."""
    ours, theirs = _run(recording).lower(), _run(hypnogram).lower()
    return _is_events(hypnogram) and ours != theirs and _ACQUISITION.sub("", ours) == _ACQUISITION.sub("", theirs)


def refuse_model_labels(events: Path) -> None:
    if _is_events(events) and _MODEL_COLUMN in _columns(events) and not _holds_experts_stages(events):
        raise StreamsleepError(
            f"{events} holds only stage_ai, which is model-labelled. "
            "Put the acq-psg events file, with the experts' stage_hum, beside it."
        )


def stage_codes_of(events: Path) -> str | None:
    """A value for --stage-codes, from the `Levels` in the sidecars that apply to an events file."""
    if not _is_events(events):
        return None
    columns = _columns(events)
    # BOAS defines this column in its README: the AASM's codes, and 8 for a disconnection.
    by_experts = _EXPERTS_COLUMN in columns
    codes = dict(CODINGS["aasm"]) if by_experts else {}
    column = _EXPERTS_COLUMN if by_experts else next(filter(_is_stage_column, columns), None)
    for level, meaning in _levels(events, column).items():
        if is_number(level) and (code := word_code(str(meaning))) is not None:
            codes[stage_key(level)] = code
    if not by_experts and {stage_key(cell) for cell in columns.get(column or "", ()) if is_number(cell)} - set(codes):
        return None
    stages = list(Stage)  # UNS is the last, so the code -1 finds it.
    return ",".join(f"{level}={stages[code]}" for level, code in codes.items()) or None


def recording_of(events: Path) -> Iterator[Path]:
    """The files that may be the recording to which these events belong."""
    for path in sorted(events.parent.iterdir()):
        if RECORDING_STEM.fullmatch(path.stem) and _run(path) == _run(events) and path.suffix != ".json":
            yield path


def scan_start(path: Path) -> Moment | None:
    """When scans.tsv says that a recording, or that of an events file, began."""
    for scans in sorted(path.absolute().parent.parent.glob("sub-*_scans.tsv")):
        columns = _columns(scans)
        for name, start in zip(columns.get("filename", ()), columns.get("acqtime", ()), strict=False):
            if _run(Path(name)) == _run(path):
                return next(iter(moments(start)), None)
    return None


def person_of(recording: Path, subject: str) -> str:
    """One name for all the `sub-` numbers that share a `pid` in participants.tsv."""
    table = _nearest(recording, "participants.tsv")
    description = _nearest(recording, "dataset_description.json")
    is_boas = description is not None and BOAS_ACCESSION in str(_json(description).get("DatasetDOI"))
    columns = _columns(table) if table else {}
    if "pid" not in columns:
        if is_boas:
            raise StreamsleepError(
                f"{recording} has no participants.tsv with a pid above it, so one person's nights cannot be kept "
                "together. Run `streamsleep dataset fetch boas` again."
            )
        return subject
    for participant, pid in zip(columns.get("participantid", ()), columns["pid"], strict=False):
        if participant.lower().removeprefix("sub-") == subject.lower().removeprefix("sub-") and _is_given(pid):
            return f"{'boas' if is_boas else 'pid'}-{stage_key(pid) if is_number(pid) else pid}"
    logger.warning("%s gives no pid for %s, who counts as a person of their own", table, subject)
    return subject


def _is_given(cell: str) -> bool:
    return cell.lower() not in ("", "n/a", "#n/a", "na", "nan")


def _is_events(path: Path) -> bool:
    return path.name.lower().startswith("sub-") and path.name.lower().endswith(_EVENTS_ENDING)


def _run(path: Path) -> str:
    """A file's name without the last part, which says what kind of file it is."""
    return path.name.rpartition("_")[0]


def _is_stage_column(heading: str) -> bool:
    return heading != _MODEL_COLUMN and role_of(heading).name in ("experts stage", "stage", "staging")


def _holds_experts_stages(events: Path) -> bool:
    columns = _columns(events)
    columns.pop(_MODEL_COLUMN, None)
    staged = any(
        any(map(_is_given, cells))
        if _is_stage_column(heading)
        else len({word_code(cell) for cell in set(cells)} - {None, UNSCORED}) > 1
        for heading, cells in columns.items()
    )
    return staged and not holds_model_labels(events)


def _levels(events: Path, column: str | None) -> dict[str, Any]:
    """By BIDS's principle of inheritance, a sidecar applies if all parts of its name are in the file's."""
    parts = set(events.stem.split("_"))
    for folder in _folders_above(events):
        for sidecar in sorted(folder.glob("*events.json"), key=lambda path: -len(path.name)):
            described = _json(sidecar) if set(sidecar.stem.split("_")) <= parts else {}
            for heading, entry in described.items():
                if heading_key(heading) == column and isinstance(entry, dict) and isinstance(entry.get("Levels"), dict):
                    return dict(entry["Levels"])
    return {}


def _folders_above(path: Path) -> Iterator[Path]:
    """From the file's own folder up to the root of its data set."""
    for folder in path.absolute().parents[:_DEEPEST]:
        yield folder
        if folder.name.lower() not in ("eeg", "ieeg", "psg") and not folder.name.startswith(("sub-", "ses-")):
            return


def _nearest(path: Path, name: str) -> Path | None:
    return next((folder / name for folder in _folders_above(path) if (folder / name).is_file()), None)


def _columns(path: Path) -> dict[str, list[str]]:
    """A table's cells under each heading's key. BIDS asks for tabs, but a spreadsheet may have saved it since."""
    lines = [line for line in plain(_text(path)).splitlines() if is_content(line)]
    dialect = sniff_dialect(lines[:100])
    rows = [dialect.split(line) for line in lines]
    keys = ([heading_key(cell) for cell in row] for row in rows)
    for at, headings in enumerate(keys):
        if {"onset", "participantid", "filename"} & set(headings):
            body = [row + [""] * (len(headings) - len(row)) for row in rows[at + 1 :]]
            return {heading: [row[column] for row in body] for column, heading in enumerate(headings)}
    return {}


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_text(path))
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _text(path: Path) -> str:
    with path.open("rb") as file:
        return decode_text(file.read(_MOST_BYTES))
