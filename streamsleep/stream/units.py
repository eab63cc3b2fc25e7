"""Voltage units: as metadata spell them, or as the amplitude suggests."""

import logging
import math
import re
from typing import Self

import numpy as np

log = logging.getLogger(__name__)

MICROVOLTS_PER = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}

_PREFIXES = {"V": ("",), "mV": ("m", "milli"), "uV": ("u", "μ", "mu", "mc", "micro", "mikro"), "nV": ("n", "nano")}
_SPELLINGS = {
    prefix + volt: unit
    for unit, prefixes in _PREFIXES.items()
    for prefix in prefixes
    for volt in ("v", "volt", "volts")
} | {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # mne-lsl writes a power of ten.

_TYPICAL_EEG_UV = 20.0
_POSSIBLE_EEG_UV = (0.2, 5000.0)
_EPOCHS_TO_RECONSIDER = 4


def parse_unit(text: str) -> str | None:
    """The key of MICROVOLTS_PER that `text` spells, or None."""
    # casefold() also turns the micro sign into the Greek letter.
    spelling = "".join(text.casefold().split()).strip("[]()\0")
    return _SPELLINGS.get(re.sub(r"(?<=[a-z])[-_]", "", spelling))


def amplitude(samples: np.ndarray, rate_hz: float) -> float:
    """The median standard deviation of one-second pieces of [n] or [electrodes, n], which offsets, drift and a
    single bad electrode barely touch. 0 if unknown."""
    second = int(rate_hz)
    pieces = samples[..., : samples.shape[-1] // second * second].reshape(-1, second).astype(np.float64)
    spreads = pieces.std(axis=1) if np.isfinite(pieces).all() else np.ma.masked_invalid(pieces).std(axis=1).filled(0.0)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else 0.0


def likeliest_unit(spread: float) -> str:
    """The unit in which a positive `amplitude` is nearest to that of EEG."""
    return min(("V", "mV", "uV"), key=lambda unit: abs(math.log(spread * MICROVOLTS_PER[unit] / _TYPICAL_EEG_UV)))


def _is_typical(spread: float) -> bool:
    return spread > 0 and 0.2 < spread * MICROVOLTS_PER[likeliest_unit(spread)] / _TYPICAL_EEG_UV < 5


def unit_doubt(spread: float, unit: str) -> str | None:
    """A warning for a Python caller, if EEG in `unit` cannot have that `amplitude`."""
    lowest_uv, highest_uv = _POSSIBLE_EEG_UV
    if not spread or lowest_uv <= spread * MICROVOLTS_PER[unit] <= highest_uv:
        return None
    doubt, likeliest = f"samples that vary by {spread:.2g} cannot be EEG in {unit}.", likeliest_unit(spread)
    if likeliest == unit:
        return f"{doubt} Check their scale."
    return f'{doubt} They look like {likeliest}{" (as MNE gives them)" * (likeliest == "V")}: pass unit="{likeliest}".'


class UnitGuess:
    """Infers a missing unit, epoch by epoch."""

    def __init__(self) -> None:
        self.unit: str | None = None
        self._doubts = 0

    def snapshot(self) -> np.ndarray:
        return np.array([MICROVOLTS_PER.get(self.unit or "", 0.0), self._doubts])

    @classmethod
    def restored(cls, snapshot: np.ndarray) -> Self:
        guess = cls()
        guess.unit = next((unit for unit, scale in MICROVOLTS_PER.items() if scale == snapshot[0]), None)
        guess._doubts = int(snapshot[1])
        return guess

    def update(self, preferred: np.ndarray, samples: np.ndarray, rate_hz: float) -> None:
        """`samples` are all the electrodes. They need not be on one scale, so the `preferred` decide if it can."""
        spread = amplitude(preferred, rate_hz)
        if not _is_typical(spread):
            spread = amplitude(samples, rate_hz)
        if spread == 0:
            return
        unit = likeliest_unit(spread)
        # The first epochs are often a band being put on, a thousand times louder than EEG: a guess made on them
        # would leave the whole night flat, so steady evidence overturns it.
        convincing = unit != self.unit and _is_typical(spread)
        self._doubts = self._doubts + 1 if convincing else 0
        if self.unit is None or self._doubts >= _EPOCHS_TO_RECONSIDER:
            log.warning("the signal names no unit; by its amplitude it is in %s. Set --unit if that is wrong.", unit)
            self.unit, self._doubts = unit, 0
