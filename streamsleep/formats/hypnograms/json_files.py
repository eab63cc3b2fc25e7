"""Hypnograms in JSON: a list of stages (Dreem, YASA), of spans (ScoringHero), or a data frame as pandas writes it."""

import json
import re
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import unix_datetime, unix_seconds_per_unit
from streamsleep.formats.hypnograms.grid import Grid
from streamsleep.formats.hypnograms.headings import STAGE_ROLES, role_of
from streamsleep.formats.hypnograms.spans import no_stages
from streamsleep.formats.hypnograms.vocabulary import UNSCORED, word_code
from streamsleep.formats.limits import MAX_HYPNOGRAM_ITEMS, MAX_JSON_BYTES, check_hypnogram_count, check_size
from streamsleep.formats.text import decode_text, plain

_DEEPEST = 4
_MOST_KEYS = 32


def read_json_grid(path: Path) -> Grid:
    check_size(path, MAX_JSON_BYTES, "a hypnogram in JSON")
    text = decode_text(path.read_bytes()).strip("\0\x1a \t\r\n")
    check_hypnogram_count(path, sum(map(text.count, ",[{")), MAX_HYPNOGRAM_ITEMS, "values")
    grid = _grid(path, _parse(path, text), [], 0)
    if grid is None:
        raise no_stages(path)
    return grid


def _parse(path: Path, text: str) -> Any:
    """JSON; or one object a line; or a list as Python or numpy prints it."""
    fault = None
    for spelling in (str, lambda text: "[" + re.sub(r"}\s*\n\s*{", "},{", text) + "]"):
        try:
            return json.loads(spelling(text))
        except (ValueError, RecursionError) as error:
            fault = fault or error
    if printed := re.fullmatch(r"\[([^\[\]{}]*)\]", text):
        check_hypnogram_count(path, len(text) // 4, MAX_HYPNOGRAM_ITEMS, "values")
        return [item.strip("'\"") for item in re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", printed[1])]
    raise StreamsleepError(f"{path} is damaged JSON ({fault}). Copy or export it again.")


def _grid(path: Path, value: Any, title: list[str], depth: int) -> Grid | None:
    if depth > _DEEPEST or not value or _is_plain(value):
        return None
    if isinstance(value, dict):
        return _of_object(path, value, title, depth)
    if all(map(_is_plain, value)):
        return Grid(path, [(_cell(item),) for item in value], title=title)
    if all(isinstance(item, dict) for item in value):
        keys = list(dict.fromkeys(key for item in value for key, cell in item.items() if _is_plain(cell)))[:_MOST_KEYS]
        if len(value) == 1 and (inner := _of_object(path, value[0], title, depth)):
            return inner
        check_hypnogram_count(path, len(keys) * len(value), MAX_HYPNOGRAM_ITEMS, "values")
        return Grid(path, [tuple(_cell(item.get(key)) for key in keys) for item in value], keys, title)
    if all(isinstance(item, list) and 0 < len(item) <= 8 and all(map(_is_plain, item)) for item in value):
        return Grid(path, [tuple(map(_cell, item)) for item in value], title=title)
    if len(value) <= 2:  # ScoringHero's stages come before its events.
        return _grid(path, value[0], title, depth + 1)
    return None


def _of_object(path: Path, value: dict[str, Any], title: list[str], depth: int) -> Grid | None:
    if all(key[:1].isdigit() and _is_plain(item) for key, item in value.items()):  # Stages by their epoch or time.
        return Grid(path, [(key, _cell(item)) for key, item in value.items()], title=title)
    if all(key[:1].isdigit() and isinstance(item, dict) for key, item in value.items()):
        return _grid(path, [{"": key, **item} for key, item in value.items()], title, depth + 1)
    notes = [
        pair for key, item in value.items() for pair in (item.items() if isinstance(item, dict) else [(key, item)])
    ]
    title = [*title, *(_note(key, item) for key, item in notes if _is_plain(item) and key[:1].isalpha())][:200]
    if isinstance(headings := value.get("columns"), list) and (
        rows := _grid(path, value.get("data"), title, depth + 1)
    ):
        rows.headings = list(map(str, headings))
        return rows
    nested = {key: item for key, item in value.items() if item and not _is_plain(item)}
    columns = {key: list(item.values()) if isinstance(item, dict) else item for key, item in nested.items()}
    columns = {key: cells for key, cells in columns.items() if all(map(_is_plain, cells))}
    grids = []
    for key in sorted(nested, key=lambda key: -len(nested[key]))[:_MOST_KEYS]:
        beside = [name for name, cells in columns.items() if key in columns and len(cells) == len(columns[key])]
        if len(beside) == 1 or key not in columns:
            grids.append((key, _grid(path, nested[key], title, depth + 1)))
        elif key == beside[0]:
            table = zip(*(map(_cell, columns[name]) for name in beside), strict=True)
            grids.append((key, Grid(path, list(table), beside, title)))
    found = [(_rank(key, grid), at, grid) for at, (key, grid) in enumerate(grids) if grid]
    return min(found)[-1] if found else None


def _rank(key: str, grid: Grid) -> int:
    """Lowest for what most surely holds stages: by its name or its headings, and by its words."""
    roles = [role_of(name).name for name in (key, *grid.headings)]
    worded = any(word_code(cell) not in (None, UNSCORED) for row in grid.rows[:1000] for cell in row)
    return (
        min((STAGE_ROLES.index(role) for role in roles if role in STAGE_ROLES), default=len(STAGE_ROLES)) - 2 * worded
    )


def _note(key: str, value: Any) -> str:
    if isinstance(value, int | float) and abs(value) < 1e20 and (unix_s := unix_seconds_per_unit(value)):
        value = unix_datetime(value * unix_s)
    return f"{key}: {value}"[:200]


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _cell(value: Any) -> str:
    return "" if value is None or not _is_plain(value) else plain(str(value)).strip()
