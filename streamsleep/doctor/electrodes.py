"""Each electrode's verdict in words, with what to do about it."""

from collections.abc import Mapping

from streamsleep.dsp import quality

_PRESS = "Wipe the skin and the electrode, move hair aside, and tighten the band."
_RADIO = "Move the receiver closer, and charge the headband."
_IN_WORDS = {
    quality.OK: ("picks up EEG", ""),
    quality.NO_CONTACT: ("has no contact: what it picks up is not EEG", _PRESS),
    quality.NOISY: ("is noisy: its EEG is drowned", "Lie still, relax your jaw, and move chargers away from the bed."),
    quality.FLAT: ("is flat", _PRESS),
    quality.RAILED: ("is railed at the amplifier's limits", _PRESS),
    quality.MISSING: ("is missing: most of its samples are no numbers, or do not arrive", _RADIO),
    quality.NOT_FINITE: ("sends values that are no numbers", _RADIO),
}


def in_words(name: str, verdict: str) -> str:
    return f'"{name}" {_IN_WORDS[verdict][0]}'


def advice_for(verdict: str) -> str:
    return _IN_WORDS[verdict][1]


def in_a_line(verdicts: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {verdict.replace('_', ' ')}" for name, verdict in verdicts.items())
