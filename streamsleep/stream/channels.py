"""Picks the channels to score from those that a stream or file offers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamsleep.errors import StreamsleepError

_MOST_LISTED = 40
_PREFIX = re.compile(r"^(eeg|raw|exg)[\s_:.-]+")
_REFERENCE_SUFFIX = re.compile(r"-(ref|le|avg|ar)$")
_NOT_EEG = re.compile(
    r"eog|emg|ecg|ekg|resp|flow|spo2|sao2|pleth|pulse|ppg|acc|gyro|temp|mark|event|trig|stim|status|annot|time|"
    r"stamp|index|counter|aux|batt|snor|thor|abd|chin|leg|position|light|^[lr]oc\b|^e[12]\b"
)
# The first that matches counts: "EMG chest" is no breathing.
_SENSORS = {
    "eog": re.compile(r"eog|^[lr]oc\b|^e[12]\b"),
    "emg": re.compile(r"emg|chin|\bleg|submental"),
    "ecg": re.compile(r"ecg|ekg"),
    "pulse": re.compile(r"ppg|pleth|pulse|s[ap]o2|heart|^oxy"),
    "motion": re.compile(r"acc|gyro|motion|position|^imu|^d[xyz]$"),
    "breathing": re.compile(r"resp|flow|snor|thor|abd|breath|nasal"),
    "temperature": re.compile(r"temp(?!or)"),
    "trigger": re.compile(r"mark|event|trig|stim|^sti\b|status"),
}
_ANY_SITE = re.compile(r"(fp|af|f[tc]?|tp?|cp?|po?|o)(z|\d\d?)|[am][12]")
# Nearest first to Fpz-Cz, on which the shipped model learned most.
_SITES = (
    *("fpz", "fp1", "fp2", "af7", "af8", "afz", "af3", "af4", "fz", "f4", "f3", "f7", "f8"),
    *("fc1", "fc2", "c4", "c3", "cz", "tp9", "tp10", "t3", "t4", "t7", "t8", "pz", "p3", "p4", "o1", "o2", "oz"),
)


@dataclass(frozen=True, slots=True)
class ChannelPick:
    """The channel at `index`, less the one at `reference` if there is one."""

    name: str
    index: int
    reference: int | None = None


def pick_channels(
    labels: Sequence[str], wanted: Sequence[str], *, kinds: Sequence[str | None] | None = None
) -> list[ChannelPick]:
    """Resolve each wanted name, index from 0, or `A-B` pair. With none wanted, take the best frontal EEG."""
    if not labels:
        raise StreamsleepError("there is no channel to score.")
    if wanted:
        return [_pick(labels, name) for name in wanted]
    eeg = eeg_channels(labels, kinds) if len(labels) > 1 else [0]
    if not eeg:
        raise StreamsleepError(f"no channel looks like EEG. Present: {listed(labels)}. Name one with --channel.")
    return [ChannelPick(labels[eeg[0]], eeg[0])]


def eeg_channels(labels: Sequence[str], kinds: Sequence[str | None] | None = None) -> list[int]:
    """The indices of the channels that are EEG by their names, the best for scoring first."""
    described = list(zip(labels, kinds or [None] * len(labels), strict=True))
    possible = [index for index, (label, kind) in enumerate(described) if not _is_other(label, kind)]
    possible.sort(key=lambda index: (_distance(labels[index]), not _says_eeg(*described[index])))
    # A laboratory's file has many sensors with names that no list can foresee.
    named = [i for i in possible if _says_eeg(*described[i]) or _ANY_SITE.fullmatch(site_of(labels[i]))]
    return named or [i for i in possible if _unnumbered(labels[i]) == _unnumbered(labels[possible[0]])]


@lru_cache(maxsize=256)
def sensor_kind(label: str, stated: str | None = None) -> str | None:
    """What a channel measures, if that is not EEG. The name comes first, as many apps call all channels EEG."""
    texts = (_plain(label), (stated or "").casefold())
    return next((kind for text in texts for kind, words in _SENSORS.items() if words.search(text)), None)


def site_of(label: str) -> str:
    """The place on the head, in lower case: "c3" for "EEG C3-A2"."""
    return re.split(r"[- ]|(?<=\d)(?=[am]\d)", _plain(label))[0]


def is_lone_electrode(label: str) -> bool:
    """Whether the name gives no reference of its own."""
    return site_of(label) == _plain(label)


def _plain(label: str) -> str:
    name = re.sub(r"\s*[-–−:/]\s*", "-", _PREFIX.sub("", label.casefold().strip().rstrip(".")))
    return _REFERENCE_SUFFIX.sub("", " ".join(name.replace("_", " ").split()))


def _is_other(label: str, kind: str | None) -> bool:
    return bool(_NOT_EEG.search(_plain(label)) or _NOT_EEG.search((kind or "").casefold()))


def _says_eeg(label: str, kind: str | None) -> bool:
    return "eeg" in f"{label} {kind}".casefold()


def _distance(label: str) -> int:
    site = site_of(label)
    return _SITES.index(site) if site in _SITES else len(_SITES)


def _unnumbered(label: str) -> str:
    return re.sub(r"\d+", "", label)


def _find(labels: Sequence[str], name: str) -> int | None:
    if name in labels:
        return labels.index(name)
    plain = _plain(name)
    for matches in (
        [i for i, label in enumerate(labels) if _plain(label) == plain],
        [int(name)] if name.isdecimal() and int(name) < len(labels) else [],
        # "C3" for "C3-A2", "EOG" for "EOG horizontal".
        [i for i, label in enumerate(labels) if plain in (re.split(r"[- ]", _plain(label))[0], label.casefold()[:3])],
    ):
        if len(matches) > 1:
            raise StreamsleepError(
                f'channel "{name}" could be {listed([labels[i] for i in matches])}. Give its full name or its index.'
            )
        if matches:
            return matches[0]
    return None


def _pick(labels: Sequence[str], name: str) -> ChannelPick:
    if (index := _find(labels, name)) is not None:
        return ChannelPick(labels[index], index)
    for dash in re.finditer("-", name):
        active, reference = _find(labels, name[: dash.start()].strip()), _find(labels, name[dash.end() :].strip())
        if active is not None and reference is not None and active != reference:
            return ChannelPick(f"{labels[active]}-{labels[reference]}", active, reference)
    raise StreamsleepError(f'no channel is named "{name}". Present: {listed(labels)}. Name one with --channel.')


def listed(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _MOST_LISTED} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(f'"{label}"' for label in labels[:_MOST_LISTED]) + more


def derive(rows: np.ndarray, picks: Sequence[ChannelPick]) -> np.ndarray:
    """The picked channels [picks, n] of all that were sampled together [channels, n]."""
    with np.errstate(invalid="ignore"):
        return np.array(
            [rows[p.index] - (0.0 if p.reference is None else rows[p.reference] * 1.0) for p in picks], float
        )
