"""Turns a log of packets, in which a cell says which sensor each line is from, into a table of the EEG alone."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.table import Dialect, is_content, is_units_row

# `EEG` from Muse's own library, and `/muse/eeg` or `Person0/eeg` from MusePlayer and MuseLab.
_EEG_PACKET = re.compile(
    r"""(?:^|(?P<before>[,;\t|]))[ "']*(?P<kind>(?:[\w/-]*[/.])?(?:raw[ _]?)?eeg)[ "']*(?:(?P<after>[,;\t|])|$)""",
    re.IGNORECASE,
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
    separator = Counter(packet["after"] or packet["before"] for packet in packets).most_common(1)[0][0]
    dialect, typical = Dialect(separator), packets[len(packets) // 2]
    cells = dialect.split(typical.string.rstrip(separator))
    if typical["kind"] not in cells:
        return None
    kind_at = cells.index(typical["kind"])
    shared = next(
        ((at, mark) for mark in ",;| " for at, cell in enumerate(cells) if _count_values(cell, mark) > 2), None
    )
    # Unless they share a cell, the values follow the packet's kind and its time.
    values = range(shared[0], shared[0] + 1) if shared else range(max(kind_at + 1, 2), len(cells))
    separators = bytes.maketrans((shared[1] if shared else separator).encode(), separator.encode())
    row = dialect.split(typical.string.encode().translate(separators, _WRAPPING).decode().rstrip(separator))
    above = lines[: next(at for at, line in enumerate(lines) if _holds_numbers(line) and separator in line)]
    top = _with_headings(above, dialect, kinds[0], values, len(values) + len(row) - len(cells), len(row))
    gap, kind = re.escape(separator), re.escape(kinds[0])
    cell = rf"""(?: *"[^"\n]*" *|[^"{gap}\n]*){gap}"""
    eeg_line = rf"""(?mi)^(?:{cell}){{{kind_at}}}[ "']*{kind}[ "']*(?:{gap}.*)?$\n?"""
    return PacketLog("".join(f"{line}\n" for line in top).encode(), re.compile(eeg_line.encode()), separators)


def _holds_numbers(line: str) -> bool:
    return is_content(line) and re.search(r"""(^|[,;\t|])[ "'\[(]*[-+]?\d{2}|\d[.,]\d""", line) is not None


def _count_values(cell: str, mark: str) -> int:
    values = [value.strip() for value in cell.strip("[]()").split(mark)]
    return len(values) if all(map(_NUMBER.fullmatch, filter(None, values))) else 0


def _with_headings(
    above: Sequence[str], dialect: Dialect, kind: str, values: range, count: int, width: int
) -> list[str]:
    """Names the `count` numbers in the cells `values`, unless the log has a heading for all `width` columns."""
    rows = (dialect.split(line.rstrip(",;|\t ")) for line in reversed(above))
    headings = next((cells for cells in rows if len(cells) > values.start and not is_units_row(cells)), [])
    if len(headings) >= width:
        return list(above)
    before, after = (headings[: values.start], headings[values.stop :]) if headings else ([""] * values.start, [])
    names = [f"EEG {number}" for number in range(1, count + 1)]
    if _SAYS_MUSE.search(" ".join([*headings, kind])) and count >= len(_MUSE):
        names = [*_MUSE, *(f"AUX {number}" for number in range(1, count - len(_MUSE) + 1))]
    return [*above, (dialect.separator or ",").join([*before, *names, *after])]
