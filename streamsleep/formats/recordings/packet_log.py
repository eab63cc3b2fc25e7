"""Turns a log of packets, in which a cell says which sensor each line is from, into a table of the EEG alone."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.table import Dialect, is_content

# `EEG` from Muse's own library, and `/muse/eeg` or `Person0/eeg` from MusePlayer and MuseLab.
_EEG_PACKET = re.compile(
    r"""(?:^|[,;\t|])[ "']*(?P<kind>(?:[\w/-]*[/.])?(?:raw[ _]?)?eeg)[ "']*(?P<separator>[,;\t|])""", re.IGNORECASE
)
_SAYS_MUSE = re.compile(r"packet[ _]?type|/eeg", re.IGNORECASE)
_MUSE = ("TP9", "AF7", "AF8", "TP10")
_NUMBER = re.compile(r"[-+]?[\d.]+(?:e[-+]?\d+)?|nan", re.IGNORECASE)
_WRAPPING = b"\"'[]()"
_FEWEST_PACKETS, _MOST_PACKETS = 3, 2000


@dataclass(frozen=True)
class PacketLog:
    """`top` is the title and the headings. `separators` turns those within a shared cell into the table's own."""

    top: bytes
    eeg_line: re.Pattern[bytes]
    separators: bytes

    def table(self, blocks: Iterable[bytes | memoryview]) -> Iterator[memoryview]:
        yield memoryview(bytearray(self.top))
        for block in blocks:
            lines = self.eeg_line.findall(bytes(block).replace(b"\r", b"\n"))
            yield memoryview(bytearray(b"".join(lines).translate(self.separators, _WRAPPING)))


def sniff_packet_log(path: Path, lines: Sequence[str]) -> PacketLog | None:
    if "eeg" not in "".join(lines[len(lines) // 2 :]).casefold():
        return None
    found = (_EEG_PACKET.search(line) for line in lines if "eeg" in line.casefold())
    packets = list(islice((match for match in found if match and _holds_numbers(match.string)), _MOST_PACKETS))
    if len(packets) < _FEWEST_PACKETS:
        return None
    kinds = sorted({packet["kind"] for packet in packets}, key=str.casefold)
    if kinds[0].casefold() != kinds[-1].casefold():
        raise StreamsleepError(f"{path} mixes the packets {', '.join(kinds[:5])}. Keep the lines of one of them.")
    separator = Counter(packet["separator"] for packet in packets).most_common(1)[0][0]
    dialect, line = Dialect(separator), packets[len(packets) // 2].string
    cells = dialect.split(line)
    inner = next((mark for mark in ",;| " for cell in cells if _count_values(cell, mark) > 2), separator)
    separators = bytes.maketrans(inner.encode(), separator.encode())
    row = dialect.split(line.encode().translate(separators, _WRAPPING).decode().rstrip(separator))
    above = lines[: next(at for at, line in enumerate(lines) if _holds_numbers(line) and separator in line)]
    top = _with_headings(above, row, dialect, kinds[0])
    gap, kind = re.escape(separator), re.escape(kinds[0])
    eeg_line = rf"""(?mi)^(?:[^{gap}\n]*{gap}){{{cells.index(packets[len(packets) // 2]["kind"])}}}"""
    eeg_line += rf"""[ "']*{kind}[ "']*{gap}.*\n?"""
    return PacketLog("".join(f"{line}\n" for line in top).encode(), re.compile(eeg_line.encode()), separators)


def _holds_numbers(line: str) -> bool:
    return is_content(line) and re.search(r"""(^|[,;\t|])[ "'\[(]*[-+]?\d{2}|\d[.,]\d""", line) is not None


def _count_values(cell: str, mark: str) -> int:
    values = [value.strip() for value in cell.strip("[]()").split(mark)]
    return len(values) if all(map(_NUMBER.fullmatch, filter(None, values))) else 0


def _with_headings(above: Sequence[str], row: Sequence[str], dialect: Dialect, kind: str) -> list[str]:
    """Gives the values names, unless the log has a heading for each."""
    first = [cell.casefold() for cell in row].index(kind.casefold()) + 1
    headings = next((cells for line in reversed(above) if len(cells := dialect.split(line)) > first), [])
    if len(headings) >= len(row):
        return list(above)
    kept = headings[:-1] or [""] * max(first, 2)
    names = [f"EEG {number}" for number in range(1, len(row) - len(kept) + 1)]
    if _SAYS_MUSE.search(" ".join([*headings, kind])) and len(names) >= len(_MUSE):
        names = [*_MUSE, *(f"AUX {number}" for number in range(1, len(names) - len(_MUSE) + 1))]
    return [*above, (dialect.separator or ",").join([*kept, *names])]
