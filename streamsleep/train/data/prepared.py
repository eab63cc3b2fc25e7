"""The prepared night: front-end features and the experts' stages, in one `.npz`."""

import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.stages import EPOCH_S, SCORED_STAGES

FORMAT_VERSION = 1
UNSCORED = -1
WAKE_MINUTES = 30.0


class Switching(NamedTuple):
    """For a night that changed electrodes: `features[derivation, n, ...]`, and which of them is `chosen[n]`."""

    features: NDArray[np.float32]
    chosen: NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class PreparedNight:
    """Consecutive epochs: `features[n, ...]`, all zero where the signal was unusable, and
    `stages[n]`, 0 to 4 or -1. `channels` is empty and `high_pass_hz` None if not recorded.
    `model_labelled[n]` marks the stages that a model gave and no person; None means that there are none."""

    path: Path
    subject: str
    front_end: str
    features: NDArray[np.float32]
    stages: NDArray[np.int8]
    channels: tuple[str, ...] = ()
    high_pass_hz: float | None = None
    unit_known: bool = True
    switching: Switching | None = None  # not saved
    model_labelled: NDArray[np.bool_] | None = None

    @property
    def corpus(self) -> str:
        """The name of the folder that the night came from."""
        return self.path.resolve().parent.name

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        """Which epochs have a signal."""
        return has_signal(self.features)

    @cached_property
    def targets(self) -> NDArray[np.int64]:
        """The stages to learn from: -1 also where there is no signal."""
        return np.where(self.valid, self.stages, UNSCORED).astype(np.int64)

    def checked(self) -> Self:
        """With only the stages that a person gave. A model is never judged against the others."""
        if self.model_labelled is None:
            return self
        return replace(self, stages=np.where(self.model_labelled, UNSCORED, self.stages).astype(np.int8))

    def sleep_period(self, wake_minutes: float) -> slice:
        """From `wake_minutes` before the first sleep to as long after the last."""
        asleep = np.flatnonzero(self.stages > 0)
        if not asleep.size:
            return slice(None)
        margin = round(min(wake_minutes * 60 / EPOCH_S, len(self.stages)))
        return slice(max(asleep[0] - margin, 0), asleep[-1] + margin + 1)

    def __getitem__(self, epochs: slice) -> Self:
        switching = self.switching and Switching(self.switching.features[:, epochs], self.switching.chosen[epochs])
        features, stages = self.features[epochs].copy(), self.stages[epochs].copy()
        model_labelled = None if self.model_labelled is None else self.model_labelled[epochs]
        return replace(self, features=features, stages=stages, switching=switching, model_labelled=model_labelled)


def has_signal(features: NDArray[np.float32]) -> NDArray[np.bool_]:
    rows = features.reshape(len(features), -1)
    return np.asarray(rows.any(axis=1) & np.isfinite(rows).all(axis=1))


def save_night(night: PreparedNight, file: BinaryIO | Path) -> None:
    fields: dict[str, Any] = {
        "version": FORMAT_VERSION,
        "front_end": night.front_end,
        "subject": night.subject,
        "features": night.features,
        "stages": night.targets.astype(np.int8),
        "channels": np.array(night.channels, dtype=str),
        "unit_known": night.unit_known,
    }
    if night.high_pass_hz is not None:
        fields["high_pass_hz"] = night.high_pass_hz
    if night.model_labelled is not None:
        fields["model_labelled"] = night.model_labelled
    np.savez(file, **fields)


def load_night(path: Path) -> PreparedNight:
    """Read and check a prepared night."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if (version := int(stored["version"])) > FORMAT_VERSION:
                raise StreamsleepError(
                    f"{path} is a prepared night of version {version}; this streamsleep reads "
                    f"version {FORMAT_VERSION}. Upgrade streamsleep."
                )
            features, stages = stored["features"].astype(np.float32), stored["stages"]
            front_end, subject = str(stored["front_end"]), str(stored["subject"])
            channels = tuple(map(str, stored.get("channels", ())))
            high_pass_hz = float(stored["high_pass_hz"]) if "high_pass_hz" in stored else None
            unit_known = bool(stored.get("unit_known", True))
            model_labelled = (
                stored["model_labelled"].astype(bool).reshape(stages.shape) if "model_labelled" in stored else None
            )
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
        raise StreamsleepError(
            f"{path} is damaged or no prepared night. Make it with `streamsleep dataset prepare`."
        ) from None
    if features.ndim < 2 or not features.size or stages.shape != features.shape[:1]:
        raise StreamsleepError(
            f"{path} has features of shape {features.shape} and stages of shape {stages.shape}; "
            "each needs one row for each epoch. Prepare it again."
        )
    if unknown := set(stages.tolist()) - set(range(UNSCORED, len(SCORED_STAGES))):
        raise StreamsleepError(
            f"{path} has the stage code {unknown.pop()!r}. Use 0 to 4 for W, N1, N2, N3 and REM, and -1 for unscored."
        )
    codes = stages.astype(np.int8)
    return PreparedNight(
        path, subject, front_end, features, codes, channels, high_pass_hz, unit_known, model_labelled=model_labelled
    )
