"""The usual sleep statistics of a hypnogram."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from streamsleep.stages import EPOCH_S, STAGE_LETTERS

_EPOCH_MIN = EPOCH_S / 60
_WAKING = re.compile(r"[123R]U*W")


@dataclass(frozen=True, slots=True)
class Summary(Mapping[str, Any]):
    """Latencies are None until their stage has come. REM latency counts from sleep onset, as the AASM does.

    It also reads like a dict, so that pandas takes it as a row.
    """

    time_in_bed_min: float
    total_sleep_min: float
    efficiency_percent: float
    sleep_latency_min: float | None
    rem_latency_min: float | None
    wake_after_onset_min: float
    awakenings: int
    stage_min: dict[str, float]

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


def summarise(hypnogram: str) -> Summary:
    """`hypnogram` has one of STAGE_LETTERS per epoch. UNS counts as time in bed, and as neither sleep nor wake."""
    sleep_period = hypnogram.strip("WU")
    asleep = len(sleep_period) - sleep_period.count("W") - sleep_period.count("U")
    return Summary(
        time_in_bed_min=len(hypnogram) * _EPOCH_MIN,
        total_sleep_min=asleep * _EPOCH_MIN,
        efficiency_percent=round(100 * asleep / len(hypnogram), 2) if hypnogram else 0.0,
        sleep_latency_min=(len(hypnogram) - len(hypnogram.lstrip("WU"))) * _EPOCH_MIN if asleep else None,
        rem_latency_min=sleep_period.index("R") * _EPOCH_MIN if "R" in sleep_period else None,
        wake_after_onset_min=sleep_period.count("W") * _EPOCH_MIN,
        awakenings=len(_WAKING.findall(sleep_period)),
        stage_min={stage.value: hypnogram.count(letter) * _EPOCH_MIN for stage, letter in STAGE_LETTERS.items()},
    )
