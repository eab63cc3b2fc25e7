"""Follows the scored signal through a night, and warns once of each fault that lasts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamsleep.dsp import symptoms
from streamsleep.dsp.quality import OK, REPEATED
from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.stream.rate_meter import MeasuredRate

UNIT, RATE = "unit", "rate"

# To save time, only one good epoch in so many is checked, until something is in doubt.
_FIRST_EPOCHS, _EVERY_AT_FIRST, _EVERY_EPOCHS = 20, 4, 16
_RHYTHMS_EVERY = 10
_REPEATS = (
    "the same samples come again and again, so they are not scored. A buffer has frozen, or packets are sent twice. "
    "Restart the headband and the app that sends them."
)


class _Check(NamedTuple):
    """It warns once the `symptom` has been present in that many more `epochs` than it was absent."""

    kind: str
    symptom: Callable[[symptoms.Examined], str | None]
    epochs: int


_CHECKS = (
    _Check(UNIT, symptoms.wrong_unit, 2),
    _Check(UNIT, symptoms.wrong_scale, 15),
    _Check("high_pass", symptoms.high_passed, 5),
    _Check("low_pass", symptoms.low_passed, 5),
    _Check("heartbeat", symptoms.heartbeat, 8),
    _Check("interference", symptoms.interference, 15),
    _Check("overflow", symptoms.overflow, 15),
)


class SignalCheck:
    """No label of a sound signal depends on it, so a checkpoint leaves it out, and the next scorer looks afresh."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._warned: set[str] = set()
        self._doubts = [0] * len(_CHECKS)
        self._good_epochs = self._examined = 0
        self._summed_spectra: np.ndarray | float = 0.0

    def update(
        self, verdict: str, raw: np.ndarray | None, samples: np.ndarray, measured: MeasuredRate | None, unit_known: bool
    ) -> tuple[SignalWarning, ...]:
        """Takes the next epoch's scored electrode, `raw` [n], and its filtered `samples`. Returns what is new."""
        found = {}
        if verdict == REPEATED:
            found[REPEATED] = _REPEATS
        elif verdict == OK and raw is not None:
            is_early = self._good_epochs < _FIRST_EPOCHS
            is_due = any(self._doubts) or self._good_epochs % (_EVERY_AT_FIRST if is_early else _EVERY_EPOCHS) == 0
            self._good_epochs += 1
            if is_due or is_early:
                epoch = symptoms.examine(raw, samples)
                found = (self._lasting(epoch, unit_known) if is_due else {}) | self._rhythms(epoch)
        if measured is not None:
            found[RATE] = symptoms.wrong_pace(measured, self._rate_hz)
        if not found:
            return ()
        new = tuple(SignalWarning(*each) for each in found.items() if each[0] not in self._warned)
        self._warned.update(found)
        return new

    def _lasting(self, epoch: symptoms.Examined, unit_known: bool) -> dict[str, str]:
        found = {}
        for place, (kind, symptom, epochs) in enumerate(_CHECKS):
            if kind in self._warned or (kind == UNIT and not unit_known):
                self._doubts[place] = 0
            elif (message := symptom(epoch)) is None:
                self._doubts[place] = max(0, self._doubts[place] - 1)
            else:
                self._doubts[place] += 1
                if self._doubts[place] >= epochs:
                    found[kind] = message
        return found

    def _rhythms(self, epoch: symptoms.Examined) -> dict[str, str]:
        self._examined += 1
        self._summed_spectra = summed = self._summed_spectra + epoch.spectrum
        is_due = self._examined >= _FIRST_EPOCHS and self._examined % _RHYTHMS_EVERY == 0
        is_explained = not self._warned <= {UNIT, REPEATED}  # Other faults make bumps of their own.
        if (
            is_due
            and not is_explained
            and (message := symptoms.misplaced_rhythms(summed / self._examined, self._rate_hz))
        ):
            return {RATE: message}
        return {}
