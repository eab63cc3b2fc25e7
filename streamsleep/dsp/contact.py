"""Judges whether a brain is at the other end of an electrode.

A small network weighs the measures of `contact_evidence`. `benchmarks/contact` fits it and measures it.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamsleep.dsp.contact_evidence import gather_evidence
from streamsleep.dsp.quality import NO_CONTACT, NOISY, OK

CLASSES = (OK, NO_CONTACT, NOISY)
WEIGHTS_PATH = Path(__file__).with_name("contact_weights.npz")

# Log odds for a brain, or against. With less, an electrode keeps the verdict that it had, so that it does not flap.
CLEAR_ODDS = 2.0
LOUDEST_HUM = 40.0  # Times the EEG's RMS. The filters would cope, but only a failing contact picks up so much.
_AGREEING = 0.5  # A correlation that two unrelated noises do not reach.
_SIGNALS_AT_ONCE = 64  # Enough to spread the cost of a call, in bounded memory.


class Weighed(NamedTuple):
    """The log `odds` that a signal is usable EEG, what is wrong if it is not, and its waveform as `Evidence` has it."""

    odds: float
    fault: str
    waveform: np.ndarray


_NOTHING = Weighed(-np.inf, NO_CONTACT, np.zeros(0, np.float32))


def weigh(raws: Sequence[np.ndarray] | np.ndarray, rate_hz: float) -> list[Weighed]:
    """Each signal [n] on its own merits. Many in one call cost far less than a call for each."""
    weighed = [_NOTHING] * len(raws)
    *hidden, (weights, bias) = network_layers()
    for start in range(0, len(raws), _SIGNALS_AT_ONCE):
        for evidence in gather_evidence(raws[start : start + _SIGNALS_AT_ONCE], rate_hz):
            values = evidence.measures[:, None]  # A product for each row, so that rounding is the same in any batch.
            for hidden_weights, hidden_bias in hidden:
                values = np.maximum(values @ hidden_weights + hidden_bias, 0)
            logits = (values @ weights + bias)[:, 0].tolist()
            for place, (brain, no_brain, drowned), waveform, hum in zip(
                evidence.places, logits, evidence.waveforms, evidence.hum.tolist(), strict=True
            ):
                against = max(no_brain, drowned) + math.log1p(math.exp(-abs(no_brain - drowned)))
                fault = NOISY if max(brain, drowned) > no_brain else NO_CONTACT
                weighed[start + place] = Weighed(-math.inf if hum > LOUDEST_HUM else brain - against, fault, waveform)
    return weighed


def judge_contact(raw: np.ndarray, rate_hz: float, *, doubted: bool = False) -> str:
    """OK, NO_CONTACT or NOISY for 4 to 30 s [n] of one unfiltered electrode or derivation, of any gain and offset.

    A signal is trusted until it is clearly not EEG. One that is `doubted`, because it failed the time before, has
    to be clearly EEG.
    """
    [(odds, fault, _)] = weigh([raw], rate_hz)
    return OK if odds > (CLEAR_ODDS if doubted else -CLEAR_ODDS) else fault


def judge_electrodes(weighed: Sequence[Weighed], doubted: Sequence[bool], clear_odds: float = CLEAR_ODDS) -> list[str]:
    """`judge_contact` for each electrode of one band, where the others settle an unclear case.

    One that moves with a clearly good electrode is on the same head. One that does not, while another is clearly
    off and none is clearly on, has come off with it.
    """
    good = [each for each in weighed if each.odds > clear_odds]
    if len(good) == len(weighed):
        return [OK] * len(good)
    band_is_off = not good and 2 * sum(each.odds <= -clear_odds for each in weighed) > len(weighed)
    verdicts = []
    for own, in_doubt in zip(weighed, doubted, strict=True):
        if -clear_odds < own.odds <= clear_odds:
            passes = any(_agree(own, other) for other in good) or not (in_doubt or band_is_off)
        else:
            passes = own.odds > clear_odds
        verdicts.append(OK if passes else own.fault)
    return verdicts


def _agree(one: Weighed, other: Weighed) -> bool:
    size = len(one.waveform)
    return size == len(other.waveform) and abs(one.waveform @ other.waveform) > _AGREEING * size


@cache
def network_layers() -> list[tuple[np.ndarray, np.ndarray]]:
    with np.load(WEIGHTS_PATH) as stored:
        return [(stored[f"weights_{number}"].T, stored[f"bias_{number}"]) for number in range(len(stored) // 2)]
