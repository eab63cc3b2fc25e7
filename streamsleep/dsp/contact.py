"""Judges whether a brain is at the other end of an electrode.

A small network weighs the measures of `contact_evidence`. `benchmarks/contact` fits it and measures it.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from streamsleep.dsp.contact_evidence import Evidence, gather_evidence
from streamsleep.dsp.quality import NO_CONTACT, NOISY, OK

CLASSES = (OK, NO_CONTACT, NOISY)
WEIGHTS_PATH = Path(__file__).with_name("contact_weights.npz")

# Log odds for a brain, or against. With less, an electrode keeps the verdict that it had, so that it does not flap.
CLEAR_ODDS = 2.0
_LOUDEST_HUM = 40.0  # Times the EEG's RMS. The filters would cope, but only a failing contact picks up so much.
_AGREEING = 0.5  # A correlation that two unrelated noises do not reach.


def judge_contact(raw: np.ndarray, rate_hz: float, *, doubted: bool = False) -> str:
    """OK, NO_CONTACT or NOISY for 4 to 30 s [n] of one unfiltered electrode or derivation, of any gain and offset.

    A signal is trusted until it is clearly not EEG. One that is `doubted`, because it failed the time before, has
    to be clearly EEG.
    """
    odds, fault = _weigh(gather_evidence(raw, rate_hz))
    return OK if odds > (CLEAR_ODDS if doubted else -CLEAR_ODDS) else fault


def judge_electrodes(
    raw: np.ndarray, rate_hz: float, doubted: Sequence[bool] | None = None, clear_odds: float = CLEAR_ODDS
) -> list[str]:
    """`judge_contact` for each row of [electrodes, n], where the other electrodes settle an unclear case.

    One that moves with a clearly good electrode is on the same head. One that does not, while another is clearly
    off and none is clearly on, has come off with it.
    """
    evidence = [gather_evidence(row, rate_hz) for row in raw]
    weighed = [_weigh(each) for each in evidence]
    good = [each for each, (odds, _) in zip(evidence, weighed, strict=True) if each and odds > clear_odds]
    band_is_off = not good and 2 * sum(odds <= -clear_odds for odds, _ in weighed) > len(raw)
    verdicts = []
    for own, (odds, fault), in_doubt in zip(evidence, weighed, doubted or [False] * len(raw), strict=True):
        if own and -clear_odds < odds <= clear_odds:
            passes = any(_agree(own, other) for other in good) or not (in_doubt or band_is_off)
        else:
            passes = odds > clear_odds
        verdicts.append(OK if passes else fault)
    return verdicts


def _agree(one: Evidence, other: Evidence) -> bool:
    size = len(one.waveform)
    return size == len(other.waveform) and abs(one.waveform @ other.waveform) > _AGREEING * size


def _weigh(evidence: Evidence | None) -> tuple[float, str]:
    """The log odds that this is usable EEG, and what is wrong if it is not."""
    if evidence is None:
        return -np.inf, NO_CONTACT
    *hidden, (weights, bias) = _layers()
    values = evidence.measures
    for hidden_weights, hidden_bias in hidden:
        values = np.maximum(hidden_weights @ values + hidden_bias, 0)
    brain, no_brain, drowned = (weights @ values + bias).tolist()
    odds = brain - float(np.logaddexp(no_brain, drowned))
    fault = NOISY if max(brain, drowned) > no_brain else NO_CONTACT
    return -np.inf if evidence.hum > _LOUDEST_HUM else odds, fault


@cache
def _layers() -> list[tuple[np.ndarray, np.ndarray]]:
    with np.load(WEIGHTS_PATH) as stored:
        return [(stored[f"weights_{number}"], stored[f"bias_{number}"]) for number in range(len(stored) // 2)]
