"""Finds how a text table was written: its separator and its decimal mark."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

# `#N/A` and `#DIV/0!` are a spreadsheet's cells, not comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//|```")

_COMMA_NUMBER = re.compile(r"[-+]?[\d.]*\d(,\d+)?([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_MARKED = re.compile(r"[-+]?[\d.,' ]*([.,])\d+([eE][-+]?\d+)?")
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_UNIT = re.compile(
    r"|-+|%|[muμn]?[sv]|(micro|milli)?volts?|sec(onds)?|min|hz|g|a\.?u\.?|[ymdhs]{2,4}([-/:. ][ymdhs]{2,4})+", re.I
)
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    """None splits at runs of blanks; a newline keeps each line whole."""
    decimal_marks: str = "."
    """A dot or a comma that is not among these groups thousands."""

    def split(self, line: str) -> list[str]:
        if self.separator == "\n":
            cells = [line]
        elif '"' in line:
            delimiter = self.separator or " "
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        return [cell.strip().strip("\"'").strip() for cell in cells]

    def number(self, cell: str) -> float:
        """The cell's value, or NaN if it is no number."""
        try:
            if "." in self.decimal_marks:
                return float(cell)
        except ValueError:
            pass
        if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(cell):
            cell = f"-{negative[1] or negative[2]}"
        cell = re.sub(r"(?<=\d)[' \u2019](?=\d{3})", "", cell)
        for mark in ".,":
            if mark not in self.decimal_marks:
                cell = re.sub(rf"(?<=\d)[{mark}](?=\d{{3}}(?!\d))", "", cell)
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan


def is_content(line: str) -> bool:
    """False for a comment, and for a row that holds nothing but separators."""
    text = line.strip(' \t,;|"')
    return bool(text) and not _COMMENT.match(text)


def heading_key(heading: str) -> str:
    """`Onset (s)` and `ONSET` both become `onset`; `Sample_Index` becomes `sampleindex`."""
    return re.sub(r"[\W_]+", "", split_unit(heading)[0].casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """Split `Fp1 (uV)` or `time [ms]` into the name and what stands in brackets."""
    match = _BRACKETED.search(heading[-40:])
    return (heading.removesuffix(match[0]), match[1].strip()) if match else (heading, "")


def sniff_dialect(lines: Sequence[str]) -> Dialect:
    """Judge from a file's first lines, of which a few may be a title and a header."""
    content = [line for line in lines if is_content(line)]
    body = content[len(content) // 2 :]
    dialect = Dialect(_separator(content, body))
    cells = [cell for line in body for cell in dialect.split(line)]
    return Dialect(dialect.separator, _decimal_marks(cells, dialect.separator))


def _separator(content: Sequence[str], body: Sequence[str]) -> str | None:
    def on_most_lines(separator: str) -> bool:
        return sum(separator in line.strip(" ") for line in body) > len(body) / 2

    for separator in ";|":
        if on_most_lines(separator):
            return separator
    # A tab beside a comma is padding, not a separator.
    if on_most_lines("\t") and not on_most_lines(",\t") and not on_most_lines("\t,"):
        return "\t"
    if on_most_lines(",") and not _commas_are_decimal(content, body):
        return ","
    return None if on_most_lines(" ") else "\n"


def _commas_are_decimal(content: Sequence[str], body: Sequence[str]) -> bool:
    """Whether `12,5` is one number rather than two columns."""
    rows = [line.replace('"', "").split() for line in body[:-1] or body]
    if not all(_COMMA_NUMBER.fullmatch(cell) for row in rows for cell in row):
        return False
    if any(len(row) > 1 or "," not in row[0] for row in rows):
        return True
    if any(line.strip().startswith('"') and line.count('"') == 2 for line in body):
        return True
    wholes, fractions = zip(*(row[0].split(",") for row in rows), strict=True)
    if any(len(fraction) > 1 and fraction.startswith("0") for fraction in fractions):
        return True
    headings = [line for line in content if re.search(r"[^\W\deE]", line)]
    if headings:
        return "," not in headings[-1]
    if any("." in whole for whole in wholes):
        return False
    counts = [int(whole[-18:]) for whole in wholes]
    return counts != sorted(set(counts))  # a rising first column is an index or a time


def _decimal_marks(cells: Sequence[str], separator: str | None) -> str:
    marked = [match for cell in cells if len(cell) < 64 and (match := _MARKED.fullmatch(cell))]
    # `1,234` could be either, so it counts only when nothing else does.
    marks = {match[1] for match in marked if not _GROUPED.fullmatch(match[0])}
    if not marks and separator != ",":
        marks = {match[1] for match in marked}
    return "".join(sorted(marks)) or "."


def is_units_row(cells: Sequence[str]) -> bool:
    """A second header line, such as `s, µV, -`."""
    return any(cells) and all(_UNIT.fullmatch(cell.strip("()[] ")) for cell in cells)


def ungroup(cells: Sequence[str]) -> list[str]:
    """Drop the thousands marks from a rising column of whole numbers: `990`, `1.020`."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    plain_hundreds = any(cell.isdigit() and len(cell) == 3 for cell in cells)
    if plain_hundreds and all(_GROUPED.fullmatch(cell) for cell in marked):
        return [re.sub("[.,]", "", cell) for cell in cells]
    return list(cells)
