"""A hypnogram as rows of cells under a title and headings, and how these are found in a text file."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from tokenize import TokenError

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms.headings import STAGE_ROLES, role_of
from streamsleep.formats.hypnograms.vocabulary import is_event, is_number, is_unclear_stage, stage_key, word_code
from streamsleep.formats.limits import (
    MAX_HYPNOGRAM_CELLS,
    MAX_HYPNOGRAM_CHARACTERS,
    MAX_HYPNOGRAM_LINES,
    MAX_LINE_CHARACTERS,
    check_hypnogram_count,
)
from streamsleep.formats.table import Dialect, is_content, is_units_row, sniff_dialect
from streamsleep.formats.text import line_blocks, text_blocks

_SNIFFED_LINES = 400
_SNIFFED_CHARACTERS = 500
_LONGEST_CELL = 64
_LONGEST_CODE = 2
_MOST_STAGE_WORDS = 3
_SHARED_CELLS = 20_000
_SHORTEST_LIST_ON_ONE_LINE = 8
# Where blanks separate the cells, these stay whole: a stage's name, a date and time, a heading and its unit.
_BLANK_SEPARATED = re.compile(
    r'"[^"]*"|(?:sleep )?stage (?:[ns]?\d|w|r|rem|wake|\?)(?!\S)|sleep stage|movement time|(?:rem|deep|light) sleep'
    r"|(?<!\S)[SR]  \d(?!\S)|(?:\d+[-/.]\w+[-/.]\d+ )?\d+:[\d:.,]+(?: [ap]m\b)?(?!\S)|\S+(?: [(\[]\S+[)\]])?",
    re.IGNORECASE,
)

Row = tuple[str, ...]


@dataclass
class Grid:
    """`lines` has each row's line number. `blanks` has how many empty lines stand between it and the row before."""

    path: Path
    rows: list[Row]
    headings: Sequence[str] = ()
    title: Sequence[str] = ()
    dialect: Dialect = field(default_factory=lambda: Dialect(","))
    lines: Sequence[int] = ()
    blanks: Sequence[int] = ()

    @property
    def width(self) -> int:
        return max(len(self.headings), _usual_width(self.rows))

    def heading(self, column: int) -> str:
        return self.headings[column] if column < len(self.headings) else ""

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}" if self.lines else f"{self.path}, entry {row + 1}"

    def keeping(self, kept: Sequence[int]) -> "Grid":
        rows = [self.rows[at] for at in kept]
        lines, blanks = ([values[at] for at in kept] if values else () for values in (self.lines, self.blanks))
        return Grid(self.path, rows, self.headings, self.title, self.dialect, lines, blanks)


def names_stage(cell: str, coding: Mapping[str, int] | None) -> bool:
    return word_code(cell) is not None or is_number(cell) or stage_key(cell) in (coding or ())


def may_be_epoch(line: str) -> bool:
    """False for a comment, a heading, a ruled line, and a title that states something, as `Patient: 7` does."""
    text = line.strip(' \t,;"')
    is_wordy = len(text.split()) > _MOST_STAGE_WORDS or re.search(r"[:=]|\d\d|\s\d|^\W{3}", text)
    return is_content(line) and not is_wordy and role_of(text).name not in STAGE_ROLES


def read_grid(path: Path, coding: Mapping[str, int] | None) -> Grid:
    lines = _lines(path)
    head = list(islice(lines, _SNIFFED_LINES))
    dialect = _sniff([line[:_SNIFFED_CHARACTERS] for line in head])
    grid = _split(path, chain(head, lines), dialect)
    if grid.rows and len(last := grid.rows[-1]) >= _SHORTEST_LIST_ON_ONE_LINE and len(grid.rows) == 1:
        stages = [(cell,) for cell in last if cell]
        if all(names_stage(cell, coding) for (cell,) in stages):
            check_hypnogram_count(path, len(stages), MAX_HYPNOGRAM_LINES, "stages")
            return Grid(path, list(stages))
    width = _usual_width(grid.rows)
    first = next((at for at, row in enumerate(grid.rows) if _is_data(row, width, coding)), len(grid.rows))
    first = _with_leading_epochs(grid.rows, first, coding)
    above = head[: grid.lines[first] - 1] if first < len(grid.rows) else head
    # numpy and MNE write the headings as a comment.
    candidates = ((number, _cells(line.lstrip("#% "), dialect)) for number, line in reversed([*enumerate(above, 1)]))
    header_line, headings = next(((n, row) for n, row in candidates if _is_header(row, width)), (0, ()))
    first_line = header_line + 1 if headings else len(above) + 1
    if (
        not headings
        and 0 < first < len(grid.rows)
        and len(row := grid.rows[first - 1]) > 1
        and word_code("".join(row)) is not None
    ):
        first_line = grid.lines[first - 1]  # A stage whose time is missing is no title.
    body = grid.keeping([at for at, row in enumerate(grid.rows) if grid.lines[at] >= first_line and row != headings])
    if headings and body.rows and is_units_row(units := body.rows[0]):
        headings = tuple(f"{name} ({unit})" for name, unit in zip(headings, chain(units, [""] * width), strict=False))
        body = body.keeping(range(1, len(body.rows)))
    if headings and len(headings) == width - 1:  # R gives its row names no heading.
        headings = ("", *headings)
    body.headings, body.title = headings, [line for number, line in enumerate(above, 1) if number != header_line]
    return body


def read_array_grid(path: Path) -> Grid:
    """A list of stages that `numpy.save` wrote."""
    try:
        array = np.squeeze(np.lib.format.open_memmap(path, "r"))
    except (ValueError, TypeError, SyntaxError, OverflowError, TokenError):
        array = None
    if array is None or array.ndim != 1 or array.dtype.kind not in "iufU":
        raise StreamsleepError(f"{path} is no plain list of stages. Save them with numpy.save as numbers or words.")
    check_hypnogram_count(path, len(array), MAX_HYPNOGRAM_LINES, "stages")
    return Grid(path, [(str(stage),) for stage in array.tolist()])


def _lines(path: Path) -> Iterator[str]:
    """Measured first, so that a file past a limit is refused before it takes any memory."""
    lines = characters = 0
    for text in text_blocks(path):
        lines, characters = lines + text.count("\n"), characters + len(text)
        check_hypnogram_count(path, lines, MAX_HYPNOGRAM_LINES, "lines")
        check_hypnogram_count(path, characters, MAX_HYPNOGRAM_CHARACTERS, "characters")
    return chain.from_iterable(line_blocks(path, MAX_LINE_CHARACTERS))


def _sniff(lines: Sequence[str]) -> Dialect:
    content = [line.strip(' \t"') for line in lines if is_content(line)]
    # `Sleep stage W` on a line of its own is one cell, not three.
    whole = sum(
        not re.search("[,;\t]", line) and (word_code(line) is not None or (is_event(line) and not line[:1].isdigit()))
        for line in content
    )
    if whole > len(content) / 2:
        return Dialect("\n")
    dialect = sniff_dialect(lines)
    # Names in the rows may hold any separator, so headings on the first line decide.
    for separator in "\t," if dialect.separator in (";", "|") and dialect.separator not in content[0] else ():
        if sum(bool(role_of(cell).name) for cell in content[0].split(separator)) >= 3:
            return Dialect(separator)
    # No stage has decimals, so `2,90` is two cells.
    pairs = sum(bool(re.fullmatch(r"-?\d+,0*[1-9]\d*", line)) for line in content)
    return Dialect(",") if dialect.separator == "\n" and pairs else dialect


def _cells(line: str, dialect: Dialect) -> Row:
    if dialect.separator is None:
        return tuple(cell.strip("\"'") for cell in _BLANK_SEPARATED.findall(line))
    return tuple(dialect.split(line))


def _split(path: Path, lines: Iterator[str], dialect: Dialect) -> Grid:
    rows, numbers, blanks = [], [], []
    shared: dict[str, str] = {}  # One string for all the cells that say the same.
    cell_count = blank_count = 0
    for number, line in enumerate(lines, 1):
        if not is_content(line):
            blank_count += not line.strip(' \t,;"')
            continue
        cells = _cells(line, dialect)
        share = shared.setdefault if len(shared) < _SHARED_CELLS else shared.get
        rows.append(tuple(share(short := cell[:_LONGEST_CELL], short) for cell in cells))
        numbers.append(number)
        blanks.append(blank_count)
        cell_count, blank_count = cell_count + len(cells), 0
        check_hypnogram_count(path, cell_count, MAX_HYPNOGRAM_CELLS, "cells")
    return Grid(path, rows, dialect=dialect, lines=numbers, blanks=blanks)


def _filled_width(row: Row) -> int:
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _usual_width(rows: Sequence[Row]) -> int:
    """Judged on the later rows, since a title may be as long as a short table."""
    later = rows[len(rows) // 2 :][-_SNIFFED_LINES:]
    return max(Counter(map(_filled_width, later)).items(), key=lambda pair: pair[::-1], default=(0, 0))[0]


def _is_data(row: Row, width: int, coding: Mapping[str, int] | None) -> bool:
    cells = [cell for cell in row if cell]
    stages = [cell for cell in cells if names_stage(cell, coding) or is_unclear_stage(cell)]
    # A title may list the stages, each on a line of its own; and pandas heads a nameless column `,0`.
    if not stages or (_filled_width(row) == 1 and width > 1) or row == ("", "0") or _is_header(row, width):
        return False
    if cells[0] not in stages and not cells[0].lstrip("-+.")[:1].isdigit() and (len(cells) == 2 or ":" in cells[0]):
        return False  # A title such as `Patient, 7` or `Events list: N3, N2`.
    values = sum(cell in stages or cell[0].isdigit() for cell in cells)
    return 2 * values >= len(cells) or (len(cells) == width and any(word_code(cell) is not None for cell in cells))


def _with_leading_epochs(rows: Sequence[Row], first: int, coding: Mapping[str, int] | None) -> int:
    """Where the data begin, if the rows above the `first` known stage are like it but for an unknown word.

    No title is as short as a code such as `L`, or is said twice.
    """
    if first == len(rows):
        return first
    known = rows[first]
    column = max(range(len(known)), key=lambda at: (word_code(known[at]) is not None, is_number(known[at]), at))
    counts = Counter(row[column] for row in rows if column < len(row))
    while first and _filled_width(row := rows[first - 1]) == _filled_width(known) > column:
        word, rest = row[column], (cell for at, cell in enumerate(row) if at != column and cell)
        is_code = not names_stage(word, coding) and (len(word) <= _LONGEST_CODE or counts[word] > 1)
        if not (is_code and may_be_epoch(word) and all(cell[0].isdigit() for cell in rest)):
            break
        first -= 1
    return first


def _is_header(row: Row, width: int) -> bool:
    if _filled_width(row) < width - 1 or any(cell[:1].isdigit() or re.search(r"\d:\d\d", cell) for cell in row):
        return False
    if width == _filled_width(row) == 1 and role_of(row[0]).name not in STAGE_ROLES:
        return False  # In a list, `N` may be an epoch.
    if len(row) > 1 and is_units_row(row):
        return False
    words = (cell for cell in row if word_code(cell) is None and not is_unclear_stage(cell))
    roles = [role_of(cell) for cell in words if not re.search(r"[:=] *\d| \d+[- ]?s", cell)]  # Not `Epoch: 20 s`.
    named = sum(role.name != "" or role.unit_s is not None for role in roles)
    return named >= (1 if _filled_width(row) >= width else 2)
