"""Finds the sounds that a rule names, and picks those that a participant is cued with."""

import csv
import hashlib
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from streamsleep.cues.rules import PINK, Rule, Source
from streamsleep.errors import StreamsleepError
from streamsleep.formats.limits import check_size
from streamsleep.formats.table import heading_key
from streamsleep.formats.text import decode_text

_MOST_ITEMS = 2000
_LONGEST_NAME = 255
_LARGEST_BYTES = 4 << 20
# With some that cannot be read, which must be refused and not passed over.
_AUDIO = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".m4a", ".aac", ".wma")
_TABLES = (".csv", ".tsv", ".txt")
_FILE_HEADINGS = ("file", "filename", "soundfile", "audiofile", "wav", "path", "sound", "audio")
_NAME_HEADINGS = ("name", "item", "word")
_PARTICIPANT_HEADINGS = ("participant", "participantid", "subject")
_MARKS = dict.fromkeys(("yes", "y", "true", "1", "1.0", "x", "cued"), True)
_MARKS |= dict.fromkeys(("no", "n", "false", "0", "0.0", "", "uncued"), False)
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\0\x1a")

Row = tuple[int, list[str]]  # Its line's number, and its cells.


@dataclass(frozen=True, slots=True)
class Item:
    """One sound of a rule. Triggers carry its `name`."""

    name: str
    source: Source
    cued: bool = True


def read_items(rule: Rule, participant: str | None) -> tuple[Item, ...]:
    """All the rule's sounds, of which at least one is cued. Their files exist, but have not been opened."""
    sources = rule.sound if isinstance(rule.sound, tuple) else () if rule.sound is None else (rule.sound,)
    items: dict[str, Item] = {}
    try:
        for source in sources:
            for item in _items_of(source, rule, participant):
                if items.setdefault(item.name, item) is not item:
                    raise StreamsleepError(f'two sounds are named "{item.name}". Remove or rename one.')
                if len(items) > _MOST_ITEMS:
                    raise StreamsleepError(f"it has over {_MOST_ITEMS} sounds. Check that {source} is meant.")
    except OSError as error:
        raise StreamsleepError(f'the rule "{rule.name}": cannot read {error.filename}: {error.strerror}.') from error
    except StreamsleepError as error:
        raise StreamsleepError(f'the rule "{rule.name}": {error}') from error
    if isinstance(rule.cued, float):
        drawn = shuffled(list(items), rule.seed, participant)[: max(1, int(rule.cued * len(items) + 0.5))]
        return tuple(replace(item, cued=item.name in drawn) for item in items.values())
    if not any(item.cued for item in items.values()):
        raise StreamsleepError(f'the rule "{rule.name}": none of its sounds is cued. Mark some with yes in its table.')
    return tuple(items.values())


def shuffled(names: Sequence[str], *seed: object) -> list[str]:
    """The same on every machine and in every release, in whatever order the names come."""
    return sorted(names, key=lambda name: hashlib.sha256("/".join(map(str, [*seed, name])).encode()).digest())


def _items_of(source: Source, rule: Rule, participant: str | None) -> Iterator[Item]:
    if isinstance(source, Path) and source.suffix.lower() in _TABLES and source.is_file():
        yield from _read_table(source, rule.cued, participant)
    elif isinstance(rule.cued, str):
        raise StreamsleepError(f'cued names the column "{rule.cued}", but {source} is no CSV file. Check its sound.')
    elif not isinstance(source, Path):
        yield Item(PINK, PINK)
    elif source.is_dir():
        paths = [path for path in source.iterdir() if path.suffix.lower() in _AUDIO and path.name[0] != "."]
        if not paths:
            raise StreamsleepError(f"the folder {source} holds no sound files. Name the folder that does.")
        yield from (Item(_name(path.name), path) for path in sorted(paths))
    elif source.is_file():
        yield Item(_name(source.name), source)
    else:
        raise StreamsleepError(f'there is no sound file {source}. Name it from the folder of the rules, or use "pink".')


def _name(text: str) -> str:
    """macOS spells accents apart from their letters, and Linux allows names that are no Unicode."""
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode())[:_LONGEST_NAME]


def _read_table(path: Path, cued: float | str | None, participant: str | None) -> Iterator[Item]:
    headings, rows = _split_table(path)
    file, name, owner = (_column(headings, *names) for names in (_FILE_HEADINGS, _NAME_HEADINGS, _PARTICIPANT_HEADINGS))
    assert file is not None
    if owner is not None:
        rows = _rows_of(participant, rows, owner, path)
    mark = _cued_column(headings, rows, cued, participant, path)
    for line, cells in rows:
        where, written = f"{path}, line {line}", cells[file].replace("\\", "/")
        if any(cells[len(headings) :]):
            raise StreamsleepError(f"{where} has more cells than there are headings. Put names with commas in quotes.")
        if not written:
            raise StreamsleepError(f"{where} has no sound. Fill it in, or remove the row.")
        if (source := _find(written, path.parent)) is None:
            raise StreamsleepError(f'{where}: there is no sound file "{written}". Name it from the folder of the list.')
        if (is_cued := mark is None or _MARKS.get(cells[mark].casefold())) is None:
            raise StreamsleepError(f'{where}: "{cells[mark or 0]}" does not say whether it is cued. Write yes or no.')
        yield Item(_name(written if name is None else cells[name] or written), source, is_cued)


def _find(written: str, folder: Path) -> Source | None:
    if written.casefold() == PINK:
        return PINK
    spellings = (folder / unicodedata.normalize(form, written) for form in ("NFC", "NFD"))
    return next((path for path in spellings if path.is_file()), None)


def _split_table(path: Path) -> tuple[list[str], list[Row]]:
    """The headings, and the rows below them, none shorter. Lines above the headings are a title."""
    check_size(path, _LARGEST_BYTES, "a list of sounds")
    text = decode_text(path.read_bytes()).translate(_INVISIBLE)
    tables = [_rows(text, separator, path) for separator in ",;\t|"]
    found = [(rows, at) for rows in tables if (at := _place_of_headings(rows)) is not None]
    if found:
        rows, at = max(found, key=lambda table: len(table[0][table[1]][1]))
        headings, rows = rows[at][1], [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
    elif (rows := tables[0]) and rows[0][1][0].lower().endswith(_AUDIO):
        headings = ["sound"]
    else:
        raise StreamsleepError(f'{path} has no column named "sound". Put that heading above the names of the files.')
    keys = [heading_key(heading) for heading in headings]
    if twice := next((heading for heading in headings if heading and keys.count(heading_key(heading)) > 1), None):
        raise StreamsleepError(f'{path} has two columns named "{twice}". Rename one.')
    if not rows:
        raise StreamsleepError(f"{path} lists no sounds. Add a row for each.")
    return headings, [(line, cells + [""] * (len(headings) - len(cells))) for line, cells in rows]


def _rows(text: str, separator: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise StreamsleepError(f"{path}, line {reader.line_num}: {error}. Save it as a CSV file.") from error
    return [(line, cells) for line, cells in rows if any(cells) and not re.match(r"#(\s|$)|```", cells[0])]


def _place_of_headings(rows: Sequence[Row]) -> int | None:
    return next((at for at, (_, cells) in enumerate(rows[:20]) if _column(cells, *_FILE_HEADINGS) is not None), None)


def _column(headings: Sequence[str], *names: str) -> int | None:
    keys = [heading_key(heading) for heading in headings]
    return next((keys.index(key) for key in map(heading_key, names) if key and key in keys), None)


def _rows_of(participant: str | None, rows: list[Row], column: int, path: Path) -> list[Row]:
    if line := next((line for line, cells in rows if not cells[column]), None):
        raise StreamsleepError(f"{path}, line {line} has no participant. Fill it in, or remove the row.")
    if own := [row for row in rows if participant and row[1][column].casefold() == participant.casefold()]:
        return own
    raise _unknown_participant(path, participant, "rows", [cells[column] for _, cells in rows])


def _cued_column(
    headings: list[str], rows: list[Row], cued: float | str | None, participant: str | None, path: Path
) -> int | None:
    """The one that the rule names, or else the participant's own, or else `cued`."""
    if isinstance(cued, str):
        if (column := _column(headings, cued)) is None:
            raise StreamsleepError(f'{path} has no column "{cued}". Make cued one of {", ".join(headings)}.')
        return column
    column = _column(headings, participant or "", "cued")
    if column is not None and cued is not None:
        raise StreamsleepError(
            f'both the key cued and the column "{headings[column]}" of {path} pick sounds. Keep one.'
        )
    if column is None and cued is None:
        # A mistyped participant must not be cued with everything.
        filled = {heading: {cells[at].casefold() for _, cells in rows} for at, heading in enumerate(headings)}
        if others := [heading for heading, found in filled.items() if any(found) and found <= _MARKS.keys()]:
            raise _unknown_participant(path, participant, "a column", others, ", or add cued = 1 to cue all sounds")
    return column


def _unknown_participant(
    path: Path, participant: str | None, part: str, known: list[str], remedy: str = ""
) -> StreamsleepError:
    names, missing = list(dict.fromkeys(known)), f', but not for "{participant}"' if participant else ""
    listed = ", ".join(names[:12]) + ", …" * (len(names) > 12)
    return StreamsleepError(f"{path} has {part} for {listed}{missing}. Give one of them as --participant{remedy}.")
