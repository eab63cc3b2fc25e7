"""Turns the words and numbers that scorers use into stage codes."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from streamsleep.errors import StreamsleepError

UNSCORED = -1
_W, _N1, _N2, _N3, _REM = range(5)

# R&K stages 3 and 4 together are N3; movement time is no stage.
_SPELLINGS = {
    _W: "w wake awake wakefulness waking wk wach éveil eveil s0 n0",
    _N1: "n1 s1 nrem1 nonrem1 i",
    _N2: "n2 s2 nrem2 nonrem2 ii",
    _N3: "n3 s3 nrem3 nonrem3 iii n4 s4 nrem4 nonrem4 iv sws slowwave deep n34 s34",
    _REM: "r rem paradoxical",
    UNSCORED: "? uns u unscored notscored unknown undefined unstaged no indeterminate none na nan "
    "null m mt mvt movement movementtime a art artefact artifact",
}
_WORDS = {word: code for code, words in _SPELLINGS.items() for word in words.split()}
_NUMBERED = {"0": _W, "1": _N1, "2": _N2, "3": _N3, "4": _N3}
_NUMBER = re.compile(r"([-+]?\d{1,9})(?:[.,]0*)?")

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
    if number := _NUMBER.fullmatch(text.strip()):
        return str(int(number[1]))
    return re.sub(r"[^\w?]|_", "", text.casefold())


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def word_code(text: str) -> int | None:
    """The stage that a word names; None for anything else, a bare number included."""
    key = stage_key(text)
    word = re.sub("sleep|stage|stadium|stade", "", key)
    if word != key and word in _NUMBERED:
        return _NUMBERED[word]
    return _WORDS.get(word)


def parse_stage_codes(stage_codes: str) -> Mapping[str, int]:
    """Read the value of `--stage-codes`."""
    if named := CODINGS.get(stage_key(stage_codes)):
        return named
    coding: dict[str, int] = {}
    for pair in re.split("[,;]", stage_codes.strip(" ,;")):
        written, _, stage = pair.replace(":", "=").partition("=")
        code = word_code(stage)
        if code is None or coding.setdefault(stage_key(written), code) != code:
            raise StreamsleepError(f"cannot read {pair!r} in --stage-codes. Give {_CODINGS_HELP}.")
    return coding


def resolve_coding(path: Path, written: Iterable[str], coding: Mapping[str, int] | None) -> dict[str, int]:
    """Map each distinct cell to its stage code, or raise rather than guess."""
    cells = dict.fromkeys(written)
    if coding is None:
        coding = _evident_coding(path, cells)
    codes = {}
    for cell in cells:
        code = coding.get(stage_key(cell), word_code(cell) if stage_key(cell) else UNSCORED)
        if code is None:
            raise StreamsleepError(
                f"{path} has the stage {cell[:40]!r}, whose meaning is unknown. Give --stage-codes {_CODINGS_HELP}."
            )
        codes[cell] = code
    return codes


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
