"""Works out from its first lines where a text recording's samples start, and what each column holds."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, groupby, islice, pairwise, zip_longest
from pathlib import Path
from statistics import median_high

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import (
    DAY_S,
    Moment,
    is_clock_time,
    is_spreadsheet_date,
    is_stopwatch,
    moments,
    spreadsheet_datetime,
    stated_start,
    unix_datetime,
    unix_seconds_per_unit,
)
from streamsleep.formats.limits import MAX_CHANNELS, check_channel_count
from streamsleep.formats.table import Dialect, heading_key, is_content, is_units_row, sniff_dialect, split_unit
from streamsleep.stream.channels import eeg_channels
from streamsleep.stream.units import parse_unit

MISSING = re.compile(r"|-|nan|na|#?n/a|null|none|#[\w/]+[!?]", re.IGNORECASE)
"""Ways to write that a sample is missing."""

_SNIFFED_ROWS = 400
_FEWEST_RUNS = 3
_SEARCHED_LINES = 20_000
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]*(?:rate|freq\w*)|\bs?rate|\bfs)\W*(?:hz\W*)?(\d{1,6}(?:[.,]\d+)?)\s*(k?)", re.I
)
_RATE_IN_HEADING = re.compile(r"(?:time|zeit)\W+(\d{1,6}(?:\.\d+)?) ?()hz", re.IGNORECASE)  # OpenViBE's `Time:256Hz`
_UNITS = "s|secs?|seconds|ms|msec|millis|milliseconds|us|μs|micros|microseconds|ns|nanos|nanoseconds|min"
_TIME = re.compile(
    r"(?:(?:lsl|unix|local|utc|elapsed|date|epoch|posix|system|device|host|sample|rel|relative|abs|absolute)*"
    r"(?:time(?:stamp)?s?|t|ts|zeit|zeitstempel|uhrzeit|temps|tiempo|onset|elapsed|unix|posix|utc|clock|uptime)"
    rf"(?:unix|utc|epoch|\d+hz)?(?:in)?|(?:unix)?epoch(?!s?$))(?P<unit>{_UNITS})?"
    r"|(?P<alone>seconds|secs?|ms|millis|milliseconds|micros|microseconds)(?:elapsed)?"
)
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}")
_SECONDS_PER = (
    dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
    | dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3)
    | dict.fromkeys(("us", "μs", "micros", "microseconds"), 1e-6)
    | dict.fromkeys(("ns", "nanos", "nanoseconds"), 1e-9)
    | dict.fromkeys(("min", "minutes"), 60.0)
    | dict.fromkeys(("h", "hours"), 3600.0)
)
_COUNTER = re.compile(r"|n|i|no|nr|row|idx|index|count(er)?|sample(index|number|no|nr|id|count)|unnamed0|package.*")
_MIND_MONITOR_RAW = re.compile(r"raw(tp9|af7|af8|tp10)")
_MUSE = {"tp9", "af7", "af8", "tp10"}
_HYPNOGRAM = re.compile(r"(sleep)?stages?(hum|ai)?")

_Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass(frozen=True)
class Column:
    position: int
    label: str
    unit: str = ""
    fit_position: int | None = None
    """Mind Monitor's `HSI_` column for this electrode: 1 is good, and 4 is off the skin."""
    worn_position: int | None = None
    """Mind Monitor's `HeadBandOn`."""


@dataclass(frozen=True)
class TimeColumn:
    position: int
    first_cell: str
    seconds_per_unit: float | None
    """None for dates and times of day."""
    is_absolute: bool = False

    @property
    def tells_the_date(self) -> bool:
        return self.is_absolute or self.seconds_per_unit is None


@dataclass(frozen=True)
class TextLayout:
    dialect: Dialect
    first_row_line: int
    first_character: str
    signals: list[Column]
    eeg_positions: Sequence[int]
    """The signals by which a row of EEG is known."""
    other_positions: Sequence[int]
    """The columns that those rows leave empty. A row that fills only these is another sensor's, or an event."""
    time: TimeColumn | None
    stated_hz: float | None
    mind_monitor: bool
    start: Sequence[Moment]
    """Each thing that the first row's time, or the title's, can mean."""

    def moment_text(self, line: str) -> str:
        return _moment_text(self.dialect.split(line))


def sniff_layout(path: Path, lines: Sequence[str]) -> TextLayout:
    first = list(islice(filter(is_content, lines[:_SEARCHED_LINES]), _SNIFFED_ROWS))
    dialect = sniff_dialect(first)
    split = list(map(dialect.split, first))
    numbered = ((at, line) for at, line in enumerate(lines[:_SEARCHED_LINES]) if is_content(line))
    # Mind Monitor's events have a time and no number, and may outnumber the rows of a slow export.
    is_table = sum(_is_row(cells, dialect) or is_clock_time(cells[0]) for cells in split) >= len(split) / 2
    all_rows = ((at, cells) for at, line in numbered if _is_row(cells := dialect.split(line), dialect))
    if not is_table or not (table := list(islice(all_rows, _SNIFFED_ROWS))):
        raise StreamsleepError(f"{path} is no recording: it has no rows of numbers. Give an EDF, BDF, XDF or CSV file.")
    check_channel_count(path, width := _usual_width(table))
    table = list(dropwhile(lambda row: len(row[1]) < width, table))
    if len(table) > 2 and _numbers_the_columns(table[0][1]):
        del table[0]
    preamble = lines[: table[0][0]]
    headings = _headings(preamble, dialect, width)
    table, own, filled, interleaved = _rows_of_eeg(table, all_rows, headings)
    width = _usual_width(table)
    table = [(at, cells) for at, cells in table if len(cells) >= width]
    openbci = "openbci" in "".join(preamble).casefold()
    table = table[_rows_of_zeros([cells for _, cells in table], dialect, openbci) :]
    columns = list(zip(*(cells[:width] for _, cells in table), strict=True))
    headings = [*headings, *[""] * width] if headings else []
    time = _time_column(headings, columns, dialect)
    signals = _signals(path, headings, columns, dialect, time, openbci=openbci)
    positions = [signal.position for signal in signals]
    eeg_positions = [position for position in positions if position in own] or positions
    if time:  # The rows of EEG may hold another sensor's last value, and its rows may have been left only their times.
        are_spare = _empty_rows_take_no_time(columns[time.position], columns[eeg_positions[0]], dialect)
        filled -= interleaved & {*positions, *[time.position] * are_spare}
    return TextLayout(
        dialect=dialect,
        first_row_line=table[0][0],
        first_character=lines[table[0][0]][0],
        signals=signals,
        eeg_positions=eeg_positions,
        other_positions=[at for at in range(MAX_CHANNELS) if at not in filled and at not in eeg_positions],
        time=time,
        stated_hz=_stated_hz(preamble),
        mind_monitor=any(_MIND_MONITOR_RAW.fullmatch(heading_key(heading)) for heading in headings),
        start=_start(columns, time, dialect) or stated_start(preamble[:100]),
    )


def _usual_width(table: Sequence[_Row]) -> int:
    return Counter(_filled_width(cells) for _, cells in table).most_common(1)[0][0]


def _rows_of_eeg(
    table: list[_Row], later: Iterator[_Row], headings: Sequence[str]
) -> tuple[list[_Row], frozenset[int], frozenset[int], frozenset[int]]:
    """The rows that are no other sensor's and no event; the columns that mark them; all that they usually fill; and
    those filled by rows that come again and again between them."""

    def filled(row: _Row) -> frozenset[int]:
        return frozenset(at for at, cell in enumerate(row[1]) if not MISSING.fullmatch(cell))

    # A heading that only fails to name another sensor is no evidence of EEG.
    named = {at for at in eeg_channels([*headings, "EEG"]) if at < len(headings)}
    shapes = Counter(map(filled, table))
    if named and not any(shape & named for shape in shapes):  # The EEG starts after other sensors.
        table = list(islice((row for row in later if filled(row) & named), _SNIFFED_ROWS)) or table
        shapes = Counter(map(filled, table))
    usual = max(shapes, key=lambda shape: (bool(shape & named), shapes[shape]))
    shared = frozenset.intersection(*(shape for shape in shapes if shape - usual), usual)
    own = (usual & named) or (usual - shared) or usual
    runs = Counter(shape for shape, _ in groupby(map(filled, table)) if not shape & own)
    interleaved = frozenset(at for shape, count in runs.items() if count >= _FEWEST_RUNS for at in shape)
    return [row for row in table if (shape := filled(row)) & own or not shape - usual], own, usual, interleaved


def _empty_rows_take_no_time(times: Sequence[str], samples: Sequence[str], dialect: Dialect) -> bool:
    """Whether the samples on either side of such rows are only one step apart, so that none was lost."""
    kept = [(at, dialect.number(times[at])) for at, cell in enumerate(samples) if not MISSING.fullmatch(cell)]
    steps = [(after - before > 1, end - start) for (before, start), (after, end) in pairwise(kept)]
    across, beside = ([step for skips, step in steps if skips == wanted] for wanted in (True, False))
    return bool(across and beside) and median_high(across) < 1.5 * median_high(beside)


def _rows_of_zeros(rows: Sequence[Sequence[str]], dialect: Dialect, openbci: bool) -> int:
    """The OpenBCI GUI starts with a row of zeros, whose time is 0 as well. It is no sample."""

    def numbers(row: Sequence[str]) -> list[float]:
        return [value for value in map(dialect.number, row) if math.isfinite(value)]

    count = next((at for at, row in enumerate(rows) if any(numbers(row))), 0)
    return count if (openbci and count == 1) or any(map(unix_seconds_per_unit, numbers(rows[count]))) else 0


def _start(columns: Sequence[Sequence[str]], time: TimeColumn | None, dialect: Dialect) -> list[Moment]:
    """From the time column; or, where that counts from 0, from another that tells the time."""
    for cells in ([[time.first_cell]] if time and time.is_absolute else []) + list(columns):
        first = dialect.number(cells[0])
        if (scale := unix_seconds_per_unit(first)) and (
            len(cells) == 1 or _advances(list(map(dialect.number, cells)), scale)
        ):
            return [unix_datetime(first * scale)]
        if time and time.seconds_per_unit == DAY_S:
            return [spreadsheet_datetime(first)]
    return moments(_moment_text([cells[0] for cells in columns]))


def _moment_text(row: Sequence[str]) -> str:
    """A row's time of day, with its date and its AM or PM, which may have cells of their own."""
    clock = next((at for at, cell in enumerate(row) if is_clock_time(cell) and not is_stopwatch(cell)), None)
    if clock is None:
        return ""
    half = [cell for cell in row[clock + 1 : clock + 2] if cell.casefold() in ("am", "pm")]
    return " ".join([*[cell for cell in row if _DATE.fullmatch(cell)][:1], row[clock], *half])


def _is_value(cell: str, dialect: Dialect) -> bool:
    return (
        not math.isnan(dialect.number(cell)) or bool(MISSING.fullmatch(cell) and cell.strip("-")) or is_clock_time(cell)
    )


def _is_row(cells: Sequence[str], dialect: Dialect) -> bool:
    filled = [cell for cell in cells if cell]
    numbers = sum(_is_value(cell, dialect) and not is_clock_time(cell) for cell in filled)
    return numbers > 0 and 2 * sum(_is_value(cell, dialect) for cell in filled) >= len(filled) + _is_stated(cells)


def _is_stated(cells: Sequence[str]) -> bool:
    """A line such as `Sample rate,256` belongs to the title, though half of it is a number."""
    return bool(cells) and re.match(r"[^\W\d]", cells[0]) is not None and not MISSING.fullmatch(cells[0])


def _numbers_the_columns(cells: list[str]) -> bool:
    """pandas heads nameless columns `0,1,2`, after an empty cell if it writes its index."""
    names = cells if cells[0] else cells[1:]
    return (len(cells) > 2 or not cells[0]) and names == list(map(str, range(len(names))))


def _filled_width(cells: Sequence[str]) -> int:
    return max(position + 1 for position, cell in enumerate(cells) if cell)


def _headings(preamble: Sequence[str], dialect: Dialect, width: int) -> list[str]:
    """The nearest line above the rows that is wide enough to name them, with any line of units below it."""
    units: list[str] = []
    for line in reversed(preamble):
        cells = dialect.split(line.lstrip("#%/ "))
        if dialect.separator is None:
            cells = re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(cells))
        if not any(cells) or _filled_width(cells) < width or _STATED_RATE.search(line):
            continue
        if any(map(is_clock_time, cells)) or (math.isfinite(dialect.number(cells[0])) and not all(cells[:width])):
            continue  # An event that comes before the first sample.
        if is_units_row(cells) and not any(units):
            units = [cell.strip("()[]-") for cell in cells]
            continue
        if line.lstrip().startswith(("#", "%")) and _filled_width(cells) != width:
            continue
        return [f"{cell} ({unit})" if unit else cell for cell, unit in zip_longest(cells, units, fillvalue="")]
    return [f"({unit})" for unit in units] if any(units) else []


def _stated_hz(preamble: Sequence[str]) -> float | None:
    match = _STATED_RATE.search("\n".join(preamble)) or _RATE_IN_HEADING.search("\n".join(preamble))
    return (float(match[1].replace(",", ".")) * (1000 if match[2] else 1) or None) if match else None


def _time_column(headings: Sequence[str], columns: Sequence[Sequence[str]], dialect: Dialect) -> TimeColumn | None:
    """The first that says it is the time, or shows a time of our age; or else a nameless one that rises."""
    guesses = []
    for position, cells in enumerate(columns):
        heading = headings[position] if headings else ""
        named = _TIME.fullmatch(heading_key(heading))
        values = [value for cell in cells if math.isfinite(value := dialect.number(cell))]
        if len(values) < 2:
            if is_clock_time(cells[0]):
                return TimeColumn(position, cells[0], None)
            continue
        stamped = [value for value in values if value] or values
        unix_s = unix_seconds_per_unit(median_high(stamped))
        if unix_s and (named or (len(columns) > 1 and _advances(stamped, unix_s))):
            first = next(cell for cell in cells if unix_seconds_per_unit(dialect.number(cell)) == unix_s)
            return TimeColumn(position, first, unix_s, True)
        rises = len(columns) > 1 and _rises(values) and not _counts(values)
        # As in `ms_since_boot`.
        unit = next((word for word in re.findall(r"[^\W\d_]+", heading.casefold()) if word in _SECONDS_PER), "")
        if named or (rises and (unit or not heading or re.search("time|stamp|clock", heading.casefold()))):
            unit = unit or (named and (named["unit"] or named["alone"])) or ""
            if scale := _SECONDS_PER.get(unit) or _likely_seconds_per_unit(values):
                column = TimeColumn(position, cells[0], scale, scale == DAY_S)
                if named:
                    return column
                # A packet counter is whole, and may stand still for many rows.
                guesses.append((all(value.is_integer() for value in values), -len(set(values)), position, column))
    return min(guesses)[-1] if guesses else None


def _likely_seconds_per_unit(values: Sequence[float]) -> float | None:
    """Units are a thousand apart, so only one gives a rate of EEG."""
    if _counts(values):
        return None  # sample numbers, or milliseconds at 1,000 Hz, or a row a second
    step = (values[-1] - values[0]) / (len(values) - 1)
    if is_spreadsheet_date(values[0], step, 0.02):
        return DAY_S
    steps = sorted(after - before for before, after in pairwise(values))
    step = min(step, steps[len(steps) // 2] or step) if step > 0 else steps[len(steps) // 2]
    return next((scale for scale in (1.0, 1e-3, 1e-6) if step * scale < 0.25), 1e-9)


def _rises(values: Sequence[float]) -> bool:
    """Steadily enough to be a time, which a drifting electrode does not."""
    return values[-1] > values[0] and all(after >= before for before, after in pairwise(values))


def _advances(stamps: Sequence[float], seconds_per_unit: float) -> bool:
    """Unix times of arrival may step back a little, and a few may be wild."""
    half = len(stamps) // 2
    return 0 < (median_high(stamps[half:]) - median_high(stamps[:half])) * seconds_per_unit < DAY_S


def _counts(values: Sequence[float]) -> bool:
    return len(values) > 2 and sum(after - before == 1 for before, after in pairwise(values)) > 0.9 * (len(values) - 1)


def _signals(
    path: Path,
    headings: Sequence[str],
    columns: Sequence[Sequence[str]],
    dialect: Dialect,
    time: TimeColumn | None,
    *,
    openbci: bool,
) -> list[Column]:
    keys = [heading_key(heading) for heading in headings]
    if any(map(_HYPNOGRAM.fullmatch, keys)) and {"onset", "onsets", "epoch"} & set(keys):
        raise StreamsleepError(f"{path} is a hypnogram, not a recording. Name the recording that goes with it.")
    mind_monitor = any(map(_MIND_MONITOR_RAW.fullmatch, keys))
    exg = any(key.startswith("exgchannel") for key in keys)
    signals: list[Column] = []
    for position, cells in enumerate(columns):
        heading, key = (headings[position], keys[position]) if headings else ("", "")
        values = [dialect.number(cell) for cell in cells]
        if (time and position == time.position) or _TIME.fullmatch(key):
            continue
        if not any(_is_value(cell, dialect) and not is_clock_time(cell) for cell in cells):
            continue
        if len(columns) > 1 and (_COUNTER.fullmatch(key) or key == "sample") and _counts(values):
            continue
        if (mind_monitor and not re.match("raw|aux", key)) or (exg and not key.startswith("exg")):
            continue
        label, unit = _label_and_unit(heading)
        if mind_monitor or exg or openbci or _MUSE.issubset(keys):
            unit = unit or "uV"
        flags = (f"hsi{raw[1]}", "headbandon") if (raw := _MIND_MONITOR_RAW.fullmatch(key)) else ()
        flag_positions = (keys.index(flag) if flag in keys else None for flag in flags)
        signals.append(Column(position, label or str(len(signals)), unit, *flag_positions))
    if not signals:
        raise StreamsleepError(f"{path} has no column of samples. Give a file with the EEG in a column of numbers.")
    return signals


def _label_and_unit(heading: str) -> tuple[str, str]:
    """From `Fp1 (uV)`, `Fp1 [µV]` or `fp1_uv`."""
    label, unit = split_unit(heading)
    if parse_unit(unit):
        return label, unit
    suffixed = re.fullmatch(r"(.*?)[ _/]?(?<![^ _/])([^\W\d_]+)", heading[:200])
    if suffixed and parse_unit(suffixed[2]):
        return suffixed[1] or heading, suffixed[2]
    return heading, ""
