"""Running a scored recording through the live signal path into a prepared night."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from streamsleep.dsp.epoch import EPOCH_SAMPLES, Epoch
from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.quality import OK
from streamsleep.dsp.symptoms import stated_filters
from streamsleep.errors import StreamsleepError
from streamsleep.features.front_ends import FRONT_ENDS
from streamsleep.formats.review import read_review
from streamsleep.scoring.bundle import Manifest
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.montage import Montage, choose_montage
from streamsleep.train.data.corrected import model_labelled, stage_codes
from streamsleep.train.data.pairing import NightFiles, subject_of
from streamsleep.train.data.prepared import UNSCORED, WAKE_MINUTES, PreparedNight, Switching, load_night
from streamsleep.train.data.stages import read_stages

if TYPE_CHECKING:
    from streamsleep.offline.night import Night

logger = logging.getLogger(__name__)

HIGH_PASS_HZ = 0.4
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
    stage_seconds: float | None = None
    fallbacks: tuple[str, ...] = ()
    keep_unusable: bool = False  # One night on which the headband came off must not end the work on a corpus.

    def __post_init__(self) -> None:
        if self.front_end not in FRONT_ENDS:
            raise StreamsleepError(f"no front end is named {self.front_end!r}. Choose from {', '.join(FRONT_ENDS)}.")

    def for_model(self, manifest: Manifest) -> Self:
        """With the model's filter and, unless others were asked for, the channels of a multi-channel model."""
        if self.channels and len(self.channels) != manifest.channels:
            raise StreamsleepError(
                f"the model takes {manifest.channels} channel(s), not {len(self.channels)}. "
                "Give --channel once for each."
            )
        trained_on = manifest.training.get("data", {}).get("channel_names", ()) if manifest.channels > 1 else ()
        return replace(self, channels=self.channels or tuple(trained_on), high_pass_hz=manifest.high_pass_hz)


def read_nights(files: Sequence[NightFiles], preparation: Preparation) -> Iterator[PreparedNight]:
    """One night at a time, prepared already or prepared now, all of the same kind."""
    shape, preparation = None, replace(preparation, keep_unusable=preparation.keep_unusable or len(files) > 1)
    for night_files in files:
        night = load_night(night_files.path) if night_files.prepared else prepare_files(night_files, preparation)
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


def prepare_files(files: NightFiles, preparation: Preparation) -> PreparedNight:
    """The features that a live run of this night would compute, beside its stages."""
    if preparation.thinned and not preparation.front_end.endswith("thinned"):
        raise StreamsleepError(
            f"--thinned recordings such as {files.path} cannot give {preparation.front_end} "
            "features. Use the front end thinned or handcrafted-thinned, or a model of theirs."
        )
    try:
        night = _stored(files.stored, files.path, preparation) if files.stored else _recorded(files, preparation)
    except StreamsleepError as error:
        if any(path and path.name in str(error) for path in (files.path, files.hypnogram)):
            raise
        raise StreamsleepError(f"{files.path}: {error}") from error
    return night if preparation.wake_minutes is None else night[night.sleep_period(preparation.wake_minutes)]


def prepare_night(recording: Path, hypnogram: Path, preparation: Preparation) -> PreparedNight:
    return prepare_files(NightFiles(recording, hypnogram), preparation)


def unscored_night(
    path: Path, chunks: Iterable[Chunk], rate_hz: float, montage: Montage, preparation: Preparation
) -> PreparedNight:
    """The features of each epoch, from the derivation that a live run would choose, with no stages yet."""
    front_end = FRONT_ENDS[preparation.front_end]
    # The five phases of a recording that is already thinned are one and the same.
    kept = slice(1 if preparation.thinned and preparation.front_end == "thinned" else None)
    rows: dict[tuple[int, int], NDArray[np.float32]] = {}
    chosen, unit_known = [], True
    for epoch in _epochs(chunks, rate_hz, montage, preparation):
        chosen.append(epoch.derivation)
        for warning in epoch.warnings:
            logger.warning("%s: %s", path, warning.message)
        if epoch.quality == OK:
            unit_known = epoch.unit_known
            for derivation, samples in {**epoch.standby, epoch.derivation: epoch.samples}.items():
                rows[derivation, epoch.index] = front_end(samples)[kept].copy()
    if not rows:
        problem = f"no whole {EPOCH_S} s epoch has a usable signal. Check --channel and --unit"
        if not (chosen and preparation.keep_unusable):
            raise StreamsleepError(f"{problem}, or leave the recording out.")
        logger.warning("%s: %s.", path, problem)
        rows[chosen[0], 0] = np.zeros_like(
            front_end(np.zeros((len(montage.channels), EPOCH_SAMPLES), np.float32))[kept]
        )
    used, position = np.unique(chosen, return_inverse=True)
    features = np.zeros((len(used), len(chosen), *next(iter(rows.values())).shape), np.float32)
    for (derivation, index), row in rows.items():
        features[used == derivation, index] = row
    return PreparedNight(
        path,
        subject_of(path, preparation.subject_pattern),
        preparation.front_end,
        features[position, np.arange(len(chosen))],
        np.full(len(chosen), UNSCORED, np.int8),
        montage.channels,
        preparation.high_pass_hz,
        unit_known,
        Switching(features, position) if len(used) > 1 else None,
    )


def _epochs(chunks: Iterable[Chunk], rate_hz: float, montage: Montage, preparation: Preparation) -> Iterator[Epoch]:
    epocher = Epocher(
        rate_hz,
        channels=len(montage.channels),
        high_pass_hz=preparation.high_pass_hz,
        thinned=preparation.thinned,
        montage=montage,
    )
    return chain.from_iterable(epocher.batches(chunks, finish=True))


def _recorded(files: NightFiles, preparation: Preparation) -> PreparedNight:
    source = RecordingSource(
        files.path,
        channels=preparation.channels,
        fallbacks=preparation.fallbacks,
        unit=preparation.unit,
        rate_hz=preparation.rate_hz,
    )
    if files.hypnogram:
        for message in () if preparation.thinned else stated_filters(source.prefiltering).values():
            logger.warning("%s: %s", files.path, message)
        stages = read_stages(files.hypnogram, source, preparation.stage_codes, preparation.stage_seconds)
    else:
        from streamsleep.offline.recording import score_recording
        from streamsleep.scoring.model import Model

        scored = score_recording(source, Model(accelerator="cpu"))
        stages = stage_codes(scored.stages)
        _tell_of_corrections(scored)
    night = unscored_night(files.path, source.electrode_chunks(), source.rate_hz, source.montage, preparation)
    stages = _fit_length(stages, len(night.stages), files.path, files.hypnogram or files.path)
    if files.hypnogram and files.corrected:
        corrections = {n: stage for n, stage in read_review(files.path).corrections.items() if n < len(stages)}
        stages[list(corrections)] = stage_codes(corrections.values())
        logger.info("%s: %d corrected epochs overrule %s", files.path, len(corrections), files.hypnogram.name)
    return replace(
        night, stages=stages, model_labelled=None if files.hypnogram else model_labelled(scored, len(stages))
    )


def _stored(stored: "Night", path: Path, preparation: Preparation) -> PreparedNight:
    """Unless told otherwise, from the channels that were scored live. All nights of a device are one subject."""
    scored = [name for name, _ in Counter(label.channel for label in stored.labels if label.channel).most_common()]
    channels = preparation.channels or scored[:1]
    fallbacks = preparation.fallbacks or (() if preparation.channels else scored[1:])
    kinds = ["eeg" if kind == "eeg" else "aux" for kind in stored.kinds]
    montage = choose_montage(stored.channels, channels, fallbacks, kinds=kinds, keep_unscored=False)
    chunks = (replace(chunk, samples=chunk.samples[list(montage.rows)]) for chunk in stored.chunks())
    night = unscored_night(path, chunks, stored.rate_hz, montage, preparation)
    stages = stage_codes(stored.stages)[: len(night.stages)]
    _tell_of_corrections(stored)
    return replace(
        night,
        subject=night.subject if preparation.subject_pattern else stored.name,
        stages=np.pad(stages, (0, len(night.stages) - len(stages)), constant_values=UNSCORED),
        unit_known=stored.unit_known,
        model_labelled=model_labelled(stored, len(night.stages)),
    )


def _tell_of_corrections(night: "Night") -> None:
    corrected = len(night.corrections)
    logger.info(
        "%s: %d stages are corrections, and the other %d are model-labelled",
        *(night.file_stem, corrected, len(night.labels) - corrected),
    )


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
