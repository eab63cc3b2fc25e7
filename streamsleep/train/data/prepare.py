"""Running a scored recording through the live signal path into a prepared night."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamsleep.dsp.epocher import Epoch, Epocher
from streamsleep.errors import StreamsleepError
from streamsleep.features.front_ends import FRONT_ENDS
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.scoring.bundle import Manifest
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S
from streamsleep.train.data.pairing import NightFiles, subject_of
from streamsleep.train.data.prepared import UNSCORED, WAKE_MINUTES, PreparedNight, load_night

logger = logging.getLogger(__name__)

HIGH_PASS_HZ = 0.4
_UCDDB_HYPNOGRAM = re.compile(r"ucddb\d{3}_stage\.txt")
_TOLERATED_EPOCHS = 2  # scorers and recorders round the last epoch differently


@dataclass(frozen=True)
class Preparation:
    """How recordings become nights. `wake_minutes=None` keeps all wake."""

    front_end: str
    channels: tuple[str, ...] = ()
    thinned: bool = False
    unit: str | None = None
    stage_codes: str | None = None
    wake_minutes: float | None = WAKE_MINUTES
    high_pass_hz: float = HIGH_PASS_HZ
    subject_pattern: str | None = None
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        if self.front_end not in FRONT_ENDS:
            raise StreamsleepError(f"no front end is named {self.front_end!r}. Choose from {', '.join(FRONT_ENDS)}.")


def channels_for(manifest: Manifest, asked: Sequence[str]) -> tuple[str, ...]:
    """The channels asked for, or else those that a multi-channel model was trained on."""
    trained_on = tuple(manifest.training.get("data", {}).get("channel_names", ()))
    if asked and len(asked) != manifest.channels:
        raise StreamsleepError(
            f"the model takes {manifest.channels} channel(s), not {len(asked)}. Give --channel once for each."
        )
    return tuple(asked) or (trained_on if manifest.channels > 1 else ())


def read_nights(files: Sequence[NightFiles], preparation: Preparation) -> Iterator[PreparedNight]:
    """One night at a time, prepared already or prepared now, all of the same kind."""
    shape = None
    for night_files in files:
        if night_files.hypnogram is None:
            night = load_night(night_files.path)
        else:
            night = prepare_night(night_files.path, night_files.hypnogram, preparation)
        if night.front_end != preparation.front_end:
            raise StreamsleepError(
                f"{night.path} holds {night.front_end} features, and the model takes "
                f"{preparation.front_end}. Prepare the recording with --front-end "
                f"{preparation.front_end}."
            )
        shape = shape or night.features.shape[1:][-2:]
        if night.features.shape[1:][-2:] != shape:
            raise StreamsleepError(
                f"{night.path} has epochs of shape {night.features.shape[1:][-2:]}, and "
                f"{files[0].path} of {shape}. Prepare both with the same channels."
            )
        yield night


def prepare_night(recording: Path, hypnogram: Path, preparation: Preparation) -> PreparedNight:
    """The features that a live run of this recording would compute, beside its stages."""
    if preparation.thinned and not preparation.front_end.endswith("thinned"):
        raise StreamsleepError(
            f"--thinned recordings such as {recording} cannot give {preparation.front_end} "
            "features. Use the front end thinned or handcrafted-thinned, or a model of theirs."
        )
    subject = subject_of(recording, preparation.subject_pattern)
    own_codes = "ucddb" if _UCDDB_HYPNOGRAM.fullmatch(hypnogram.name) else None
    stages = read_hypnogram(hypnogram, stage_codes=preparation.stage_codes or own_codes)
    try:
        source = RecordingSource(
            recording, channels=preparation.channels, unit=preparation.unit, rate_hz=preparation.rate_hz
        )
        features = _features(source, preparation)
    except StreamsleepError as error:
        if recording.name in str(error):
            raise
        raise StreamsleepError(f"{recording}: {error}") from error
    night = PreparedNight(
        recording,
        subject,
        preparation.front_end,
        features,
        _fit_length(stages, len(features), recording, hypnogram),
        tuple(source.channel_names),
        preparation.high_pass_hz,
    )
    if preparation.wake_minutes is None:
        return night
    return night[night.sleep_period(preparation.wake_minutes)]


def _features(source: RecordingSource, preparation: Preparation) -> NDArray[np.float32]:
    front_end = FRONT_ENDS[preparation.front_end]
    # The five phases of a recording that is already thinned are one and the same.
    one_phase = preparation.thinned and preparation.front_end == "thinned"
    usable = {}
    count = 0
    for epoch in _epochs(source, preparation):
        count = epoch.index + 1
        if epoch.quality == "ok":
            row = front_end(epoch.samples)
            usable[epoch.index] = row[:1].copy() if one_phase else row
    if not usable:
        raise StreamsleepError(
            f"no whole {EPOCH_S} s epoch has a usable signal. Check --channel and --unit, or leave the recording out."
        )
    features = np.zeros((count, *next(iter(usable.values())).shape), np.float32)
    for index, row in usable.items():
        features[index] = row
    return features


def _epochs(source: RecordingSource, preparation: Preparation) -> Iterator[Epoch]:
    epocher = Epocher(
        source.rate_hz,
        channels=len(source.channel_names),
        high_pass_hz=preparation.high_pass_hz,
        thinned=preparation.thinned,
    )
    for chunk in source.chunks():
        yield from epocher.push(chunk)
    yield from epocher.finish()


def _fit_length(stages: NDArray[np.int8], epochs: int, recording: Path, hypnogram: Path) -> NDArray[np.int8]:
    """Cut or pad the stages to the recording, unless the two cannot be the same night."""
    # Sleep-EDF pads hypnograms past the recording's end with unscored time, or with wake.
    timed = hypnogram.suffix.lower() == ".edf"
    surplus = np.count_nonzero(stages[epochs:] > (0 if timed else UNSCORED))
    missing = epochs - len(stages)
    # Annotations carry their own times, so scoring that stops early still lines up.
    tolerated = max(epochs // 4, _TOLERATED_EPOCHS) if timed else _TOLERATED_EPOCHS
    if surplus > _TOLERATED_EPOCHS or missing > tolerated:
        raise StreamsleepError(
            f"{hypnogram} has {len(stages)} epochs of {EPOCH_S} s, but {recording} has {epochs}. "
            "Check that they are the same night, and mark epochs that were not scored with '?'."
        )
    if missing > _TOLERATED_EPOCHS:
        logger.warning("%s ends %d epochs early; they count as unscored", hypnogram, missing)
    return np.pad(stages[:epochs], (0, max(missing, 0)), constant_values=UNSCORED)
