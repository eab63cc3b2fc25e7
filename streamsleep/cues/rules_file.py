"""Reads the TOML file of cues and alarms. docs/sleeping/triggers.md has the keys."""

import codecs
import difflib
import math
import re
import tomllib
from collections.abc import Callable
from datetime import time
from pathlib import Path
from typing import Any

from streamsleep.cues.rules import Rule
from streamsleep.cues.times import parse_time
from streamsleep.errors import StreamsleepError
from streamsleep.formats.limits import check_size
from streamsleep.stages import SCORED_STAGES, Stage

_LARGEST_BYTES = 1 << 20
_MOST_RULES = 100
_LONGEST_MIN = 7 * 24 * 60
_STAGES = {stage.value: stage for stage in SCORED_STAGES} | {"WAKE": Stage.W, "R": Stage.REM}
# What editors and word processors slip in.
_PLAIN = str.maketrans("“”‘’\xa0", "\"\"'' ", "\ufeff\u200b\0\x1a")


def _text(value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value.strip()) <= 128:
        raise ValueError("text of 1 to 128 characters, in quotes")
    return value.replace("\xa0", " ").strip()


def _stages(value: Any) -> frozenset[Stage]:
    names = [str(name).strip().upper() for name in (value if isinstance(value, list) else [value])]
    if not names or not set(names) <= _STAGES.keys():
        raise ValueError('"W", "N1", "N2", "N3" or "REM", or a list of them')
    return frozenset(_STAGES[name] for name in names)


def _number(most: float, factor: float = 1) -> Callable[[Any], float]:
    def read(value: Any) -> float:
        if type(value) not in (int, float) or not 0 <= value <= most:
            raise ValueError(f"a number from 0 to {most:g}, without quotes")
        return value * factor

    return read


def _count(value: Any) -> int:
    if type(value) not in (int, float) or not 1 <= value < math.inf or value % 1:
        raise ValueError("a whole number from 1 up, without quotes")
    return int(value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false, without quotes")
    return value


def _time_of_day(value: Any) -> time:
    if isinstance(value, time):
        return value
    if isinstance(value, str) and (parsed := parse_time(value)) is not None:
        return parsed
    raise ValueError('a time of day such as "06:30"')


# Each key's field of Rule, and its reader.
_KEYS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "name": ("name", _text),
    "stage": ("stages", _stages),
    "min_confidence": ("min_confidence", _number(1)),
    "held_s": ("held_s", _number(_LONGEST_MIN * 60)),
    "from": ("opens", _time_of_day),
    "until": ("closes", _time_of_day),
    "after_min": ("after_s", _number(_LONGEST_MIN, 60)),
    "before_min": ("before_s", _number(_LONGEST_MIN, 60)),
    "cooldown_s": ("cooldown_s", _number(_LONGEST_MIN * 60)),
    "max_count": ("max_count", _count),
    "alarm": ("alarm", _flag),
    "device": ("device", _text),
}


def read_rules(path: Path) -> list[Rule]:
    """A doubtful rule is refused at bedtime, since nobody is awake to notice it later."""
    try:
        check_size(path, _LARGEST_BYTES, "a file of rules")
        document = _parse(path.read_bytes())
    except OSError as error:
        raise StreamsleepError(f"cannot read the rules {path}: {error.strerror}. Check --rules.") from error
    except UnicodeError as error:
        # Subscribers know a rule by its name, so a guess at the code page would lose their cues.
        raise StreamsleepError(f"{path} is not in Unicode. Save it as UTF-8.") from error
    except (ValueError, RecursionError) as error:
        raise StreamsleepError(
            f'{path} is no valid TOML: {error}. Put text and times in quotes, as in from = "06:30".'
        ) from error
    tables = document.pop("rule", [])
    tables = tables if isinstance(tables, list) else [tables]
    if document or not 0 < len(tables) <= _MOST_RULES or not all(isinstance(table, dict) for table in tables):
        found = (
            f'"{next(iter(document))}" stands outside any rule' if document else f"it needs 1 to {_MOST_RULES} rules"
        )
        raise StreamsleepError(f"{path}: {found}. Begin each with the line [[rule]].")
    rules: dict[str, Rule] = {}
    for number, table in enumerate(tables, 1):
        try:
            rule = _read_rule(table)
            if rules.setdefault(rule.name, rule) is not rule:
                raise ValueError(f'another is named "{rule.name}" too. Rename one')
        except ValueError as error:
            raise StreamsleepError(f"{path}, rule {number}: {error}.") from error
    return list(rules.values())


def _parse(data: bytes) -> dict[str, Any]:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = re.sub(r"\r\n?", "\n", data.decode("utf-16" if is_utf16 else "utf-8"))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.translate(_PLAIN))


def _read_rule(table: dict[str, Any]) -> Rule:
    values = {}
    for key, value in table.items():
        if key not in _KEYS:
            near = difflib.get_close_matches(key.lower(), _KEYS, 1)
            raise ValueError(f'"{key}" is no key of a rule. Use {near[0] if near else ", ".join(_KEYS)}')
        field, read = _KEYS[key]
        try:
            values[field] = read(value)
        except ValueError as error:
            raise ValueError(f"{key} is {str(value)[:60]!r}. Make it {error}") from None
    for key in ("name", "stage"):
        if key not in table:
            raise ValueError(f"it has no {key}. Add one")
    rule = Rule(**values)
    if (rule.opens is None) != (rule.closes is None) or (rule.opens is not None and rule.opens == rule.closes):
        raise ValueError("its window is incomplete. Give both from and until, as different times")
    if rule.after_s >= rule.before_s:
        raise ValueError("its window is empty. Make before_min larger than after_min")
    if rule.alarm and ("until" in table) == ("before_min" in table):
        raise ValueError("an alarm needs one deadline. Give either from and until, or before_min")
    if rule.alarm and (rule.max_count not in (1, math.inf)):
        raise ValueError("an alarm rings once in its window. Remove max_count")
    return rule
