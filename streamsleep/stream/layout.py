"""All the channels of a source that are kept, each with its name, kind and unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

import numpy as np

from streamsleep.stream.channels import eeg_channels, sensor_kind
from streamsleep.stream.montage import Montage
from streamsleep.stream.units import MICROVOLTS_PER, parse_unit

MOST_CHANNELS = 64

_BIOPOTENTIALS = ("eeg", "eog", "emg", "ecg")
_SPARE_INPUT = re.compile(r"aux|exg", re.IGNORECASE)
_NO_UNIT = re.compile(r"|-?\d+|n/?a|none|unknown", re.IGNORECASE)  # mne-lsl writes a power of ten even for a trigger.
_LONGEST_UNIT = 32


@dataclass(frozen=True, slots=True)
class OtherChannel:
    """A channel that is kept and never scored. Without a `gain`, it is in the unit of the EEG."""

    name: str
    row: int
    gain: float | None


@dataclass(frozen=True, slots=True)
class Layout:
    """`names`, `kinds` and `units` are in the source's order, and include the montage's electrodes.

    EEG, EOG, EMG and ECG are kept in µV. Any other sensor is kept as it comes, in the unit that it states.
    """

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    units: tuple[str, ...]
    others: tuple[OtherChannel, ...] = ()
    left_out: tuple[str, ...] = ()

    def for_senders(self) -> dict[str, Any]:
        """Their `kinds` and `units`. The channels that share the unit of the EEG state none of their own."""
        if not self.others:
            return {}  # So that older scorers can read the packets.
        own = {other.name for other in self.others if other.gain is not None}
        units = [unit if name in own else "" for name, unit in zip(self.names, self.units, strict=True)]
        return {"kinds": self.kinds, "units": units}

    def other_rows(self, samples: np.ndarray) -> np.ndarray | None:
        """[others, n] of the source's [channels, n]; None if there are only electrodes."""
        return samples.take([other.row for other in self.others], axis=0) if self.others else None


def choose_layout(
    labels: Sequence[str],
    montage: Montage,
    kinds: Sequence[str | None] = (),
    units: Sequence[str] = (),
    *,
    unusable: Sequence[int] = (),
) -> Layout:
    """`kinds` and `units` are what the source states, in any spelling. The rows that are `unusable` are left out."""
    kinds, units = kinds or [None] * len(labels), units or [""] * len(labels)
    names = dict(zip(montage.rows, montage.electrodes, strict=True))
    eeg_unit = _voltage(units[montage.rows[montage.derivations[0][0].index]])
    eeg = {row for row in eeg_channels(labels, kinds) if (kinds[row] or "").casefold() != "misc"}
    found = [sensor_kind(labels[row], kinds[row]) or ("eeg" if row in eeg else "misc") for row in range(len(labels))]
    spare = [row for row in range(len(labels)) if row not in names and row not in unusable]
    # An expert needs the EOG and the EMG, which a large cap sends last.
    spare.sort(key=lambda row: found[row] not in ("eog", "emg", "ecg"))
    described = {row: (found[row] if found[row] in _BIOPOTENTIALS else "eeg", "uV") for row in names}
    others = []
    for row in sorted(spare[: MOST_CHANNELS - len(names)]):
        names[row], kind, unit = _unused(labels[row], list(names.values())), found[row], _voltage(units[row])
        is_voltage = is_biopotential(labels[row], kind)
        if is_voltage and unit in ("", eeg_unit):
            gain, unit = None, "uV"
        elif is_voltage and unit in MICROVOLTS_PER:
            gain, unit = MICROVOLTS_PER[unit], "uV"
        else:  # An impedance is named after its electrode.
            gain, kind, unit = 1.0, "misc" if kind == "eeg" else kind, _tidy_unit(units[row])
        described[row] = kind, unit
        others.append(OtherChannel(names[row], row, gain))
    kept = sorted(names)
    return Layout(
        tuple(names[row] for row in kept),
        tuple(described[row][0] for row in kept),
        tuple(described[row][1] for row in kept),
        tuple(others),
        tuple(label for row, label in enumerate(labels) if row not in names),
    )


def is_biopotential(name: str, kind: str) -> bool:
    """An amplifier's spare input counts as one."""
    return kind in _BIOPOTENTIALS or (kind == "misc" and bool(_SPARE_INPUT.search(name)))


def electrode_kinds(names: Sequence[str]) -> tuple[str, ...]:
    """For channels of which it is only known that a model could score them."""
    return tuple(kind if (kind := sensor_kind(name) or "") in _BIOPOTENTIALS else "eeg" for name in names)


def gains_of(others: Sequence[OtherChannel], eeg_gain: float) -> np.ndarray:
    """[others, 1]: the factors that bring them to the units in which they are kept."""
    return np.array([eeg_gain if other.gain is None else other.gain for other in others]).reshape(-1, 1)


def _tidy_unit(stated: str) -> str:
    text = "".join(filter(str.isprintable, stated)).strip()[:_LONGEST_UNIT]
    return "" if _NO_UNIT.fullmatch(text) else parse_unit(text) or text


def _voltage(stated: str) -> str:
    return parse_unit(stated) or _tidy_unit(stated)


def _unused(name: str, taken: Sequence[str]) -> str:
    return next(choice for choice in chain([name], (f"{name} ({n})" for n in count(2))) if choice not in taken)
