"""One training run, from scored nights to a checkpoint that is ready for export."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle
from streamsleep.train.data.prepare import HIGH_PASS_HZ
from streamsleep.train.data.prepared import UNSCORED, PreparedNight
from streamsleep.train.data.splits import Split
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import restore_bundle
from streamsleep.train.fitting.checkpoint import Checkpoint, load_checkpoint
from streamsleep.train.fitting.trainer import Progress, Trainer, training_device
from streamsleep.train.models.architecture import Architecture
from streamsleep.train.models.registry import architecture_class
from streamsleep.train.provenance import credits_for, seen_subjects

logger = logging.getLogger(__name__)

_EXAMPLE_EPOCHS = 8
_FEWEST_EPOCHS = 10


def fit(
    design: Design,
    settings: Settings,
    nights: Sequence[PreparedNight],
    split: Split,
    *,
    start_from: Bundle | None = None,
    checkpoint_path: Path | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Checkpoint:
    """Train on the split's training subjects and choose on its validation subjects."""
    device = training_device(settings.accelerator)
    training = _scored_nights(nights, split.training)
    validation = _scored_nights([night.checked() for night in nights], split.validation)
    if (scored := _scored_epochs(training)) < _FEWEST_EPOCHS:
        raise StreamsleepError(
            f"{scored} epochs of {', '.join(split.training)} have both a stage and a signal, and training needs "
            f"{_FEWEST_EPOCHS}. Check the hypnograms, or add nights."
        )
    if start_from and not _scored_epochs([night.checked() for night in training]):
        raise StreamsleepError(
            "no epoch with a signal has a stage that a person gave, so the model would only learn its own labels. "
            "Correct some in `streamsleep view`."
        )
    shape = training[0].features.shape[1:][-2:]
    if start_from and shape != design.feature_shape:
        raise StreamsleepError(
            f"{training[0].path} has epochs of shape {shape}, and the model {start_from.manifest.name} takes "
            f"{design.feature_shape}. Use as many channels as it was trained on."
        )
    resumed = load_checkpoint(checkpoint_path) if resume and checkpoint_path and checkpoint_path.exists() else None
    if resumed:  # A run that an earlier release began goes on with that release's network.
        design = replace(design, edition=Design.from_stored(resumed.run["design"]).edition)
    torch.manual_seed(settings.seed)
    architecture = architecture_class(design.arch)(replace(design, feature_shape=shape))
    network = (restore_bundle(start_from)[1] if start_from else architecture.build()).to(device)
    run = _describe(architecture, settings, training, validation, start_from)
    checkpoint = resumed or Checkpoint(run, examples=_examples(architecture, training[0]))
    if resumed:
        if changed := [part for part in run if run[part] != checkpoint.run.get(part)]:
            raise StreamsleepError(
                f"{checkpoint_path} is of a run with other {' and '.join(changed)}. "
                "Repeat that run's command, or choose another --out."
            )
        logger.info("resuming from %s", checkpoint_path)
    if not checkpoint.finished:
        trainer = Trainer(
            network, training, validation, settings, device, checkpoint, checkpoint_path, bool(start_from), progress
        )
        try:
            architecture.fit(network, trainer)
        except KeyboardInterrupt:
            if checkpoint_path and checkpoint_path.exists():
                logger.info("stopped; repeat the command with --resume to go on from %s", checkpoint_path)
            raise
        checkpoint.weights, checkpoint.finished = dict(network.cpu().state_dict()), True
        trainer.save()
    return checkpoint


def _scored_nights(nights: Sequence[PreparedNight], subjects: Sequence[str]) -> list[PreparedNight]:
    """In an order of their own, so that the order of the arguments does not change the model."""
    chosen = [night for night in nights if night.subject in subjects and (night.targets != UNSCORED).any()]
    return sorted(chosen, key=lambda night: (night.path.stem, night.corpus))


def _scored_epochs(nights: Sequence[PreparedNight]) -> int:
    return sum(int((night.targets != UNSCORED).sum()) for night in nights)


def _examples(architecture: Architecture, night: PreparedNight) -> torch.Tensor:
    usable = architecture.inputs(night)[night.valid]
    return torch.from_numpy(usable[np.linspace(0, len(usable) - 1, _EXAMPLE_EPOCHS).astype(int)])


def _describe(
    architecture: Architecture,
    settings: Settings,
    training: Sequence[PreparedNight],
    validation: Sequence[PreparedNight],
    start_from: Bundle | None,
) -> dict[str, Any]:
    """All that decides the result, as JSON: it goes into the manifest and guards `--resume`."""
    design = architecture.design
    names = next((night.channels for night in training if night.channels), ())
    digest = hashlib.sha256()
    for night in (*training, *validation):
        digest.update(night.stages.tobytes() + night.features[::16].tobytes())
    cut_offs_hz = [night.high_pass_hz for night in training if night.high_pass_hz is not None]
    inherited_credit = start_from.manifest.training.get("data", {}).get("credit", ()) if start_from else ()
    run = {
        "design": asdict(design),
        "settings": {name: value for name, value in asdict(settings).items() if name != "accelerator"},
        "normaliser": start_from.manifest.normaliser if start_from else architecture.normaliser(),
        "channels": design.feature_shape[0] if design.front_end in ("raw", "thinned") else len(names) or 1,
        "high_pass_hz": cut_offs_hz[0] if cut_offs_hz else HIGH_PASS_HZ,
        "fine_tuned_from": start_from.manifest.name if start_from else None,
        "data": {
            "channel_names": names,
            "nights": len(training),
            "epochs": _scored_epochs(training),
            "training_subjects": sorted({night.subject for night in training}),
            "validation_subjects": sorted({night.subject for night in validation}),
            "earlier_subjects": sorted(seen_subjects(start_from.manifest)) if start_from else [],
            "credit": sorted({*inherited_credit, *credits_for(night.subject for night in (*training, *validation))}),
            "fingerprint": digest.hexdigest()[:16],
        },
    }
    described: dict[str, Any] = json.loads(json.dumps(run))
    return described
