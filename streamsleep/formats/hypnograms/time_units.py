"""Lists the units that a hypnogram's times can be in, and how long each stage of a plain list can last."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamsleep.formats.hypnograms.columns import Column
from streamsleep.formats.hypnograms.headings import IN_EPOCHS
from streamsleep.formats.hypnograms.readings import Reading
from streamsleep.formats.hypnograms.spans import Seconds, Spans
from streamsleep.stages import EPOCH_S

USUAL_RATES_HZ = (100, 125, 128, 200, 250, 256, 500, 512)
EPOCH_LENGTHS_S = (EPOCH_S, 20)
_SHORTER_STAGES_S = (15, 10, 5, 4, 2)
_NAMES = {0.001: "milliseconds", 1.0: "seconds", 60.0: "minutes", 3600.0: "hours"}
_NUMBER = r"(\d{1,4}(?:[.,]\d+)?)"
_STATED_LENGTH = re.compile(
    rf"(?:(?:epoch|stage|window)[ _]?(?:length|len|duration|size|seconds|secs?|_s\b)(?:[ _(\[]+s(?:ec\w*)?\b)?"
    rf"|time_base|\b(?:rate|freq|epoch)(?=\W*[\d.]+ ?(?:s|sec|min)\b))\W*{_NUMBER} ?(min)?"
    rf"|{_NUMBER}[- ]?s(?:ec\w*)?[- ]epochs",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Unit:
    """`likely` and `sure` are as in a Reading."""

    seconds: float
    name: str
    likely: bool = True
    sure: bool = False
    is_epoch: bool = False

    def reading(self, spans: Spans, role: str, *, sure: bool = True) -> Reading:
        how = f"as {role} in {self.name}"
        return Reading(spans, how, self.seconds, self.likely, self.sure and sure, has_times=role != "lengths")


class Units:
    """`given_s` is the user's --stage-seconds."""

    def __init__(self, title: Sequence[str], codes: NDArray[np.int8], given_s: float | None) -> None:
        self._codes, self._given_s = codes, given_s
        stated = _STATED_LENGTH.search("\n".join(title))
        self.stated_s = float((stated[1] or stated[3]).replace(",", ".")) * (60 if stated[2] else 1) if stated else 0

    def epochs(self) -> list[Unit]:
        """The usual one first. A list that repeats 30 s epochs at one stage a second has runs of 30, 60 and 90."""
        usual_s = self._given_s or self.stated_s or EPOCH_S
        changes = np.flatnonzero(np.diff(self._codes)) + 1
        repeats = int(np.gcd.reduce(changes)) if len(changes) > 2 else 1
        others_s = [] if self._given_s else [s for s in (*EPOCH_LENGTHS_S, *_SHORTER_STAGES_S, 1) if s != usual_s]
        others = (_epoch(s, likely=repeats > 1 and s * repeats in EPOCH_LENGTHS_S) for s in others_s)
        return [_epoch(usual_s, sure=True), *others]

    def of(self, column: Column, lengths: Seconds) -> Iterator[Unit]:
        """Each unit that suits this column, in which the stages have these lengths."""
        lengths = lengths[lengths > 0]
        if column.unit_s == IN_EPOCHS:
            yield from self.epochs()
        elif known_s := column.unit_s or (None if is_seconds(lengths) else self._given_s):
            name = _NAMES.get(known_s, f"units of {known_s:g} s")
            yield Unit(known_s, name, sure=True, is_epoch=known_s in EPOCH_LENGTHS_S)
        else:
            yield Unit(1.0, "seconds", sure=is_seconds(lengths))
            whole = not (lengths % 1).any()
            others = [Unit(60.0, "minutes" if column.clock_s is None else "hours and minutes")]
            if column.clock_s is None and whole:
                others += [Unit(0.001, "milliseconds"), *(Unit(1 / hz, f"samples at {hz} Hz") for hz in USUAL_RATES_HZ)]
            elif column.clock_s is None:
                others.append(Unit(3600.0, "hours"))
            yield from (unit for unit in others if not len(lengths) or _are_epochs(lengths * unit.seconds, 2))
            if column.clock_s is None and whole:
                yield from (_epoch(self._given_s or self.stated_s or EPOCH_S), _epoch(20, likely=False))


def is_seconds(lengths: Seconds) -> bool:
    """Whether stages of these lengths are surely in seconds."""
    if not len(lengths):
        return True
    usual = float(np.median(lengths))
    is_even = bool(np.isclose(lengths, usual, rtol=0.02).mean() >= 0.75)
    return _are_epochs(lengths, 0.6) or (is_even and round(usual, 1) in _SHORTER_STAGES_S)


def _are_epochs(lengths_s: Seconds, tolerance_s: float) -> bool:
    """Whether most are whole numbers of epochs."""
    errors_s = (np.abs(lengths_s - (lengths_s / s).round().clip(1) * s) for s in EPOCH_LENGTHS_S)
    return any((error_s <= tolerance_s).mean() >= 0.75 for error_s in errors_s)


def _epoch(seconds: float, *, likely: bool = True, sure: bool = False) -> Unit:
    return Unit(float(seconds), f"epochs of {seconds:g} s", likely, sure, is_epoch=True)
