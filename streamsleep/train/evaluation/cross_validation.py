"""K-fold cross-validation by subject. Test subjects are scored by the exported bundle, as they would be live."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.sleep.agreement import confusion_matrix
from streamsleep.train.attention_map import AttentionMap
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.data.splits import Split, k_fold
from streamsleep.train.design import Design, Settings
from streamsleep.train.evaluation.comparison import RESULTS_VERSION
from streamsleep.train.evaluation.scores import NightResult, evaluate_night, summarise
from streamsleep.train.export import export_checkpoint, restore_bundle
from streamsleep.train.fitting.trainer import Progress
from streamsleep.train.provenance import seen_subjects
from streamsleep.train.run import fit

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fold:
    """All that one fold needs. It can be pickled and run on another machine."""

    number: int  # from 1
    design: Design
    settings: Settings
    split: Split
    nights: Sequence[PreparedNight]
    checkpoint_path: Path | None = None
    resume: bool = False
    parent: Bundle | None = None  # to fine-tune


@dataclass(frozen=True)
class FoldResult:
    """A fold's model, and how it did on the test subjects."""

    number: int
    split: Split
    bundle: Bundle
    nights: list[NightResult]
    history: dict[str, list[dict[str, Any]]]
    maps: list[AttentionMap]


def plan_folds(
    design: Design,
    settings: Settings,
    nights: Sequence[PreparedNight],
    folds: int,
    *,
    only: Sequence[int] = (),
    folder: Path | None = None,
    resume: bool = False,
    parent: Bundle | None = None,
) -> list[Fold]:
    """The folds to run. The split depends only on the subjects, their number of folds and the seed."""
    try:
        splits = k_fold((night.subject for night in nights), folds, settings.validation_share, settings.seed)
    except StreamsleepError as error:
        raise StreamsleepError(f"{nights[0].path.parent}: {error}") from error
    if beyond := [number for number in only if not 1 <= number <= folds]:
        raise StreamsleepError(f"there is no fold {beyond[0]}. Give --only-fold a number from 1 to {folds}.")
    if parent and (seen := seen_subjects(parent.manifest) & {night.subject for night in nights}):
        logger.warning(
            "%s has already learnt from %d of these subjects, so the figures flatter it before and after tuning",
            *(parent.manifest.name, len(seen)),
        )
    return [
        Fold(number, design, settings, split, nights, folder and folder / f"fold-{number}.ckpt", resume, parent)
        for number, split in enumerate(splits, 1)
        if not only or number in only
    ]


def run_fold(fold: Fold, progress: Progress | None = None) -> FoldResult:
    """Train, export and test one fold."""
    logger.info("fold %d: testing on %s", fold.number, ", ".join(fold.split.test))
    checkpoint = fit(
        fold.design,
        fold.settings,
        fold.nights,
        fold.split,
        start_from=fold.parent,
        checkpoint_path=fold.checkpoint_path,
        resume=fold.resume,
        progress=progress,
    )
    bundle, _ = export_checkpoint(checkpoint, f"{fold.design.arch}-fold-{fold.number}")
    model = Model(bundle, "cpu")
    architecture, network = restore_bundle(bundle)
    untuned = fold.parent and Model(fold.parent, "cpu")
    test = [night.checked() for night in fold.nights if night.subject in fold.split.test]
    results = []
    for night in test:
        others = {
            name: confusion_matrix(np.repeat(night.targets, stages.size // len(stages)), stages.ravel())
            for name, stages in architecture.other_predictions(network, night).items()
        }
        if untuned:
            others["final, before tuning"] = evaluate_night(untuned, night).confusions[-1]
        results.append(replace(evaluate_night(model, night), others=others))
    history = {phase: state["history"] for phase, state in checkpoint.phases.items()}
    return FoldResult(fold.number, fold.split, bundle, results, history, architecture.attention_maps(network, test[0]))


def pool(results: Sequence[FoldResult], folds: int) -> dict[str, Any]:
    """The content of results.json: figures from one confusion matrix over all test subjects."""
    training = results[0].bundle.manifest.training
    return {
        "version": RESULTS_VERSION,
        **{key: training[key] for key in ("design", "settings", "parameters", "fine_tuned_from")},
        **summarise(night for result in results for night in result.nights),
        "planned_folds": folds,
        "folds": [{"fold": result.number, **asdict(result.split), "history": result.history} for result in results],
    }
