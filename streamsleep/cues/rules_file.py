"""Reads the TOML file of cues and alarms. docs/sleeping/triggers.md has the keys."""

import codecs
import difflib
import math
import os
import re
import tomllib
from collections.abc import Callable
from datetime import time
from pathlib import Path
from typing import Any

from streamsleep.cues.rules import PINK, Rule, Source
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


def _number(most: float, factor: float = 1, least: float = 0) -> Callable[[Any], float]:
    def read(value: Any) -> float:
        if type(value) not in (int, float) or not least <= value <= most:
            raise ValueError(f"a number from {least:g} to {most:g}, without quotes")
        return value * factor

    return read


def _whole(least: int) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        if type(value) not in (int, float) or not least <= value < 2**53 or value % 1:
            raise ValueError(f"a whole number from {least} up, without quotes")
        return int(value)

    return read


def _one_of(meanings: dict[str, Any]) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if (word := re.sub(r"[\s-]", "_", str(value).strip().lower())) not in meanings:
            raise ValueError(" or ".join(f'"{word}"' for word in meanings))
        return meanings[word]

    return read


def _sounds(value: Any) -> list[str]:
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise ValueError(
            '"pink", a WAV file, a folder, a CSV file or a list of them, in single quotes if it has backslashes'
        )
    return [name.strip() for name in names]


def _source(name: str, folder: Path) -> Source:
    # Path's own expanduser raises on an unknown user.
    return PINK if name.lower() == PINK else folder / os.path.expanduser(name)  # noqa: PTH111


def _cued(value: Any) -> float | str:
    if type(value) in (int, float) and 0 < value <= 1:
        return float(value)
    if isinstance(value, str) and value.strip():
        return value.strip()
    raise ValueError("a share above 0 and up to 1, such as 0.5, or the name of a column in quotes")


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
    "max_count": ("max_count", _whole(1)),
    "alarm": ("alarm", _flag),
    "device": ("device", _text),
    "on": ("on", _one_of({"slow_wave": "slow_wave", "spindle": "spindle"})),
    "phase_deg": ("phase_deg", _number(360, least=-360)),
    "invert": ("invert", _flag),
    "delay_s": ("delay_s", _number(30)),
    "delay_from": ("after_end", _one_of({"detection": False, "end": True})),
    "latency_ms": ("latency_s", _number(500, 0.001)),
    "backoff_s": ("backoff_s", _number(_LONGEST_MIN * 60)),
    "sound": ("sound", _sounds),
    "cued": ("cued", _cued),
    "volume": ("volume", _number(1, least=0.001)),
    "max_volume": ("max_volume", _number(1, least=0.001)),
    "sham": ("sham", _number(1)),
    "block_cues": ("block_cues", _whole(1)),
    "seed": ("seed", _whole(0)),
}
# Keys that would do nothing without another: the keys, what they need, and its test.
_NEEDS: list[tuple[tuple[str, ...], str, Callable[[Rule], bool]]] = [
    (("phase_deg", "invert"), 'on = "slow_wave"', lambda rule: rule.on == "slow_wave"),
    (("delay_s", "delay_from"), 'on = "spindle"', lambda rule: rule.on == "spindle"),
    (("latency_ms",), "on or a sound", lambda rule: rule.on is not None or rule.sound is not None),
    (("volume", "max_volume", "cued"), "a sound", lambda rule: rule.sound is not None),
    (("block_cues",), "a sham share", lambda rule: rule.sham is not None),
    (("seed",), "a sham share or several sounds", lambda rule: rule.sham is not None or rule.sound not in (None, PINK)),
    (("backoff_s",), "on, sound or sham", lambda rule: rule.needs_samples),
]
_ON_A_WAVE: dict[str, Any] = {"stages": frozenset([Stage.N2, Stage.N3]), "cooldown_s": 2.5}
_SHORTEST_COOLDOWN_S = 0.4  # Any shorter, and one wave could be cued twice.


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
            rule = _read_rule(table, path.parent)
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


def _read_rule(table: dict[str, Any], folder: Path) -> Rule:
    values = dict(_ON_A_WAVE) if "on" in table else {}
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
        if _KEYS[key][0] not in values:
            raise ValueError(f"it has no {key}. Add one")
    if sources := tuple(_source(name, folder) for name in values.get("sound", ())):
        values["sound"] = sources if len(sources) > 1 else sources[0]
    values.setdefault("volume", min(Rule.volume, values.get("max_volume", 1)))
    rule = Rule(**values)
    _check_window(rule, table)
    _check_cue(rule, table)
    return rule


def _check_cue(rule: Rule, table: dict[str, Any]) -> None:
    for keys, need, is_met in _NEEDS:
        for key in table.keys() & keys:
            if not is_met(rule):
                raise ValueError(f"{key} does nothing without {need}. Add that, or remove {key}")
    if rule.alarm and rule.needs_samples:
        raise ValueError("an alarm has its own chime, and takes no on, sound or sham. Remove them")
    if rule.on is not None and not rule.stages <= {Stage.N2, Stage.N3}:
        raise ValueError('spindles and slow waves are found only in N2 and N3. Make stage "N2", "N3" or both')
    if rule.on is not None and rule.cooldown_s < _SHORTEST_COOLDOWN_S:
        raise ValueError(f"it could cue one wave twice. Make cooldown_s at least {_SHORTEST_COOLDOWN_S}")
    if isinstance(rule.cued, float) and rule.cued < 1 and rule.seed is None:
        raise ValueError("a share of cued sounds needs a seed, so that they can be picked again. Add seed = 1")
    if rule.volume > rule.max_volume:
        raise ValueError(f"its volume is above its ceiling of {rule.max_volume:g}. Lower it, or raise max_volume")


def _check_window(rule: Rule, table: dict[str, Any]) -> None:
    if (rule.opens is None) != (rule.closes is None) or (rule.opens is not None and rule.opens == rule.closes):
        raise ValueError("its window is incomplete. Give both from and until, as different times")
    if rule.after_s >= rule.before_s:
        raise ValueError("its window is empty. Make before_min larger than after_min")
    if rule.alarm and ("until" in table) == ("before_min" in table):
        raise ValueError("an alarm needs one deadline. Give either from and until, or before_min")
    if rule.alarm and (rule.max_count not in (1, math.inf)):
        raise ValueError("an alarm rings once in its window. Remove max_count")
