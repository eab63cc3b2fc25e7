"""The table of a night's cues, with the phase of the slow wave on which each came to lie."""

from collections.abc import Sequence
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np

from streamsleep.formats import own_files
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.stages import EPOCH_S, Stage
from streamsleep.stream.channels import derive, pick_channels

COLUMNS = (
    *("participant", "rule", "sound", "onset_s", "time", "stage", "phase_aimed_deg", "phase_reached_deg"),
    *("played", "sham", "block", "volume", "reason", "night"),
)
CUE_TABLE = own_files.table("a table of cues", COLUMNS)

_BAND_HZ = (0.5, 2.0)
_SETTLING_S = 10.0
_NEEDED_S = 2.0  # On each side of a cue. A gap that is nearer would move the phase.
_LARGEST_UV = 1e9  # Beyond it lie the marks of a loose electrode.


def cue_rows(night: ScoredNight) -> list[dict[str, Any]]:
    """A row with the keys COLUMNS for each cue, in order of time. What is unknown or does not apply is None."""
    cues = sorted((trigger for trigger in night.triggers if trigger.get("kind") == "cue"), key=lambda x: x["onset_s"])
    stages, rows = night.stages, []
    for epoch, group in groupby(cues, lambda cue: int(cue["onset_s"] // EPOCH_S)):
        together = list(group)
        for cue, wave in zip(together, _waves(night, epoch, [cue["onset_s"] for cue in together]), strict=True):
            phase_deg = None if wave is None else float(np.angle(-wave if cue.get("inverted") else wave, deg=True))
            row = {name: cue.get(name) for name in COLUMNS} | {
                "participant": night.participant or cue.get("participant"),
                "onset_s": round(cue["onset_s"], 3),
                "time": datetime.fromtimestamp(cue["unix_s"]).astimezone().isoformat(timespec="milliseconds"),
                "stage": (stages[epoch] if 0 <= epoch < len(stages) else Stage.UNS).value,
                "phase_aimed_deg": cue.get("phase_deg"),
                "phase_reached_deg": None if phase_deg is None else round(phase_deg, 1),
                "sham": bool(cue.get("sham")),
                "night": night.number,
            }
            rows.append(row | {"played": False} if row["sham"] else row)
    return rows


def _waves(night: ScoredNight, epoch: int, onsets_s: Sequence[float]) -> list[complex | None]:
    """The analytic signal at these moments of one epoch, in the derivation that the rule was listening to."""
    rate_hz = night.rate_hz
    start, end = (round(moment_s * rate_hz) for moment_s in (onsets_s[0] - _SETTLING_S, onsets_s[-1] + _SETTLING_S))
    heard = night.labels[max(0, min(epoch - 1, len(night.labels) - 1))].channel or night.electrodes[0]
    [samples] = derive(night.stretch(start, end), pick_channels(night.channels, [heard]))
    came, positions = np.abs(samples) < _LARGEST_UV, np.arange(start, end)
    if not came.any() or np.ptp(samples[came]) == 0:
        return [None] * len(onsets_s)
    wave = _analytic_slow_wave(np.interp(positions, positions[came], samples[came]), rate_hz)
    return [
        complex(np.interp(onset_s * rate_hz, positions, wave))
        if came[np.abs(positions / rate_hz - onset_s) < _NEEDED_S].all()
        else None
        for onset_s in onsets_s
    ]


def _analytic_slow_wave(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """After the gain of a second-order Butterworth band-pass that is run both ways, which shifts no phase."""
    (low_hz, high_hz), hz = _BAND_HZ, np.fft.rfftfreq(len(samples), 1 / rate_hz)[1:]
    gain = 1 / (1 + ((hz**2 - low_hz * high_hz) / (hz * (high_hz - low_hz))) ** 4)
    level = samples - np.linspace(samples[0], samples[-1], len(samples))  # So that its ends meet.
    return np.fft.ifft(np.fft.rfft(level) * np.append(0, gain), len(samples))
