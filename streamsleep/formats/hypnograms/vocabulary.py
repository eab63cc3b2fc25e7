"""Turns the words and numbers that scorers use into stage codes."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from streamsleep.errors import StreamsleepError

log = logging.getLogger(__name__)

UNSCORED = -1
EVENT = -2
"""In a coding: a word that stands among the stages and takes no time."""
_W, _N1, _N2, _N3, _REM = range(5)


def _unaccented(word: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFD", word) if not unicodedata.combining(letter))


# R&K stages 3 and 4 together are N3; movement time is no stage.
_SPELLINGS = {
    _W: "w wake awake wakefulness waking wk s0 n0 wach wachzustand eveil eveille veille vigilia despierto acordado "
    "veglia sveglio wakker waak vaken vagen czuwanie bdeni valve uyanik бодрствование 清醒 覚醒 각성",
    _N1: "n1 s1 nrem1 nonrem1 i",
    _N2: "n2 s2 nrem2 nonrem2 ii",
    _N3: "n3 s3 nrem3 nonrem3 iii n4 s4 nrem4 nonrem4 iv sws slowwave deep n34 s34",
    _REM: "r rem paradoxical paradoxal paradojico mor sp",
    UNSCORED: "? uns u unscored notscored unknown undefined unstaged no indeterminate none na nan "
    "null m mt mvt movement movementtime a art artefact artifact artefakt bewegung inconclusive ns nonscored "
    "nonscore indetermine nichtbewertet",
}
_WORDS = {_unaccented(word): code for code, words in _SPELLINGS.items() for word in words.split()}
_SAYS_STAGE = re.compile(
    "sleep|stage|stadium|stadio|stade|estadio|estagio|fase|etapa|schlaf|sommeil|sueno|sonno|sono|slaap|somn|стадия|睡眠|期"
)
_NUMBERED = {"0": _W, "1": _N1, "2": _N2, "3": _N3, "4": _N3}
_NUMBER = re.compile(r"[-+]?\d{1,9}(?:[.,]0*|[.,]\d{1,20}(?=e))?(?:e[-+]?0{0,2}\d)?", re.IGNORECASE)
# BrainVision pads the number of a stimulus or a response to three places: `S  1`, `R 12`.
_MARKER = re.compile(r"(\w+/)?[SR](  \d| \d\d|\d{3})", re.IGNORECASE)
_EVENT = re.compile(
    r"^trigger:|lights?[\W_]*(off|on|out)|\b(licht|lumi[eè]re|loff|lon|l_?(off|on|out))|(^|[\W_])(start|end|stop|begin)"
    r"|arous|pn[oe]+a|desat|snor|spindle|complex|calib|impedan|position|supine|prone|limb|leg\b|plm|rera"
    r"|marker|comment|note|segment|record|pause|resume|bathroom|toilet|^total|^bad",
    re.IGNORECASE,
)
_UNCLEAR_STAGE = re.compile(r"(sleep)?stage\w{1,3}|(sleep|stage)*(light|core|n(on)?rem|asleep|[ns]\d+)(sleep)?|sleep|l")

_MOST_NAMED = 30
_NO_STAGE = {str(number): UNSCORED for number in (-2, -1, 6, 7, 8, 9)}
CODINGS: Mapping[str, Mapping[str, int]] = {
    "aasm": _NUMBERED | {"4": _REM} | _NO_STAGE,
    "rk": _NUMBERED | {"5": _REM} | _NO_STAGE,
    "ucddb": {"0": _W, "1": _REM, "2": _N1, "3": _N2, "4": _N3, "5": _N3} | _NO_STAGE,
}
_CODINGS_HELP = (
    "aasm (0 W, 1 N1, 2 N2, 3 N3, 4 REM), rk (0 W, 1 to 4, 5 REM), "
    "ucddb (0 W, 1 REM, 2 to 5), or a list such as 0=W,1=N1,2=N2,3=N3,5=REM,9=UNS"
)


def stage_key(text: str) -> str:
    """One spelling for `2`, `2.0` and `02`, and one for `Sleep stage W` and `SLEEP_STAGE_W`."""
    if is_number(text):
        return str(int(float(text.replace(",", "."))))
    return re.sub(r"[^\w?]|_", "", text.casefold())


def is_number(text: str) -> bool:
    """Whether it is a whole number, however written: `2`, `2.0`, or numpy's `2.000000000000000000e+00`."""
    return _NUMBER.fullmatch(text.strip()) is not None and float(text.replace(",", ".")).is_integer()


@lru_cache(maxsize=4096)
def word_code(text: str) -> int | None:
    """The stage that a word names; None for anything else, a bare number included."""
    if len(text) > 40 or _MARKER.fullmatch(text.strip()):
        return None
    key = _unaccented(stage_key(text))
    word = _SAYS_STAGE.sub("", key)
    if word != key and word in _NUMBERED:
        return _NUMBERED[word]
    return _WORDS.get(word)


def is_event(text: str) -> bool:
    """Whether it is one of the things that laboratories list among the stages, such as `Lights off`."""
    return bool(_MARKER.fullmatch(text.strip()) or _EVENT.search(text))


def is_unclear_stage(text: str) -> bool:
    """Whether it names a stage that has no one equal among ours, such as `Light` or `Stage 5`."""
    return not _MARKER.fullmatch(text.strip()) and bool(_UNCLEAR_STAGE.fullmatch(stage_key(text)))


def parse_stage_codes(stage_codes: str) -> Mapping[str, int]:
    """Read the value of `--stage-codes`."""
    if named := CODINGS.get(stage_key(stage_codes)):
        return named
    coding: dict[str, int] = {}
    for pair in re.split("[,;]", stage_codes.strip(" ,;")):
        written, _, stage = pair.replace(":", "=").partition("=")
        code = EVENT if stage_key(stage) == "event" else word_code(stage)
        if code is None or coding.setdefault(stage_key(written), code) != code:
            raise StreamsleepError(f"cannot read {pair!r} in --stage-codes. Give {_CODINGS_HELP}.")
    return coding


def resolve_coding(
    path: Path, written: Iterable[str], coding: Mapping[str, int] | None, also_unknown: Iterable[str] = ()
) -> dict[str, int]:
    """Map each distinct cell to its stage code, or raise rather than guess. The error names `also_unknown` too."""
    cells = dict.fromkeys(written)
    if coding is None or not any(map(is_number, coding)):
        coding = {**_evident_coding(path, cells), **(coding or {})}
    if any(coding.get(stage_key(cell), word_code(cell)) in (_N1, _N2, _N3) for cell in cells if re.search(r"\d", cell)):
        coding = {"l": UNSCORED, **coding}  # Beside numbered stages it is Luna's "lights on", and not light sleep.
    codes = {cell: coding.get(stage_key(cell), word_code(cell) if stage_key(cell) else UNSCORED) for cell in cells}
    if unknown := [cell for cell, code in codes.items() if code is None]:
        raise unknown_stages(path, [*unknown, *also_unknown])
    return {cell: code for cell, code in codes.items() if code is not None}


def unknown_stages(path: Path, cells: Iterable[str]) -> StreamsleepError:
    words = list(dict.fromkeys(cell[:40] for cell in cells))
    shown, more = words[:_MOST_NAMED], f" and {len(words) - _MOST_NAMED} more" * (len(words) > _MOST_NAMED)
    example = ",".join(f"{word}=N2" if len(words) == 1 else f"{word}=..." for word in shown)
    advice = f'"{example}" with the stage that is meant, UNS for an unscored epoch, or "event" for what is no stage'
    return StreamsleepError(
        f"{path} has the stage{'s' * (len(words) > 1)} {', '.join(map(repr, shown))}{more}, whose meaning is unknown. "
        f"Give --stage-codes {_CODINGS_HELP if all(map(is_number, shown)) else advice}."
    )


def warn_of_unknown(path: Path, cells: Iterable[str]) -> None:
    if words := list(dict.fromkeys(repr(cell[:40]) for cell in cells))[:_MOST_NAMED]:
        log.warning("%s: no stage is known as %s, so that time is unscored; see --stage-codes", path, ", ".join(words))


def _evident_coding(path: Path, cells: Iterable[str]) -> Mapping[str, int]:
    numbers = sorted({int(stage_key(cell)) for cell in cells if is_number(cell)})
    words = {word_code(cell) for cell in cells}
    # R&K's own notation, W 1 2 3 4 R: with REM spelt out, no number can mean it.
    if not numbers or (_REM in words and set(numbers) <= {1, 2, 3, 4}):
        return _NUMBERED
    shown = ", ".join(map(str, numbers[:12]))
    raise StreamsleepError(
        f"{path} gives stages as numbers ({shown}), which mean different stages in different "
        f"sources. Give --stage-codes {_CODINGS_HELP}."
    )
