"""`streamsleep train`: scored nights to a model bundle."""

import logging
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.groups import with_option_groups
from streamsleep.cli.options.output import OverwriteOption
from streamsleep.cli.options.training import (
    DATA_HELP,
    BundleOption,
    FromOption,
    ScoresOption,
    TrainingOptions,
    require_train_extra,
)
from streamsleep.errors import StreamsleepError

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep train corrected --from default --out mine.ssm")
@with_option_groups
def train(
    data: Annotated[list[Path], typer.Argument(metavar="DATA", help=DATA_HELP)],
    *,
    start_from: FromOption = None,
    out: BundleOption,
    scores: ScoresOption = None,
    overwrite: OverwriteOption = False,
    options: TrainingOptions,
) -> None:
    """Train a model on scored nights, or fine-tune one. A checkpoint, FILE.ckpt, is written beside the bundle."""
    require_train_extra()
    from streamsleep.cli.training_output import print_scores, progress_bar
    from streamsleep.cli.training_request import check_checkpoints, read_request
    from streamsleep.cli.training_verdict import print_effect
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import BUNDLE
    from streamsleep.scoring.bundle import bundle_path, load_bundle, save_bundle
    from streamsleep.scoring.model import Model
    from streamsleep.train.data.pairing import files_of, find_nights
    from streamsleep.train.data.splits import hold_out
    from streamsleep.train.evaluation.comparison import read_results
    from streamsleep.train.evaluation.scores import evaluate_night, summarise
    from streamsleep.train.evaluation.tuning import night_to_hold_out
    from streamsleep.train.export import export_checkpoint, same_weights
    from streamsleep.train.provenance import with_scores
    from streamsleep.train.run import fit

    if out.suffix in (".ckpt", ".npz", ".edf", ".bdf", ".csv"):
        raise StreamsleepError(f"{out} is no name for a model bundle. Use --out {out.with_suffix('.ssm')}.")
    files, checkpoint_path = find_nights(data, corrected=True, store=options.store), out.with_suffix(".ckpt")
    parent_path = start_from and bundle_path(start_from)
    output = Output(out, BUNDLE, overwrite=overwrite, inputs=[*files_of(files), parent_path, scores], make_folder=True)
    check_checkpoints([checkpoint_path], files, resume=options.resume, overwrite=overwrite)
    held_out = read_results(scores) if scores else None
    parent = load_bundle(parent_path) if parent_path else None
    design, settings, nights = read_request(options, files, parent)
    split = hold_out((night.subject for night in nights), settings.validation_share, settings.seed)
    one_subject = settings.validation_share and not split.validation
    if one_subject and not parent:
        logger.warning("there is one subject and none to validate on, so training runs all its passes")
    with progress_bar() as show:
        fitted = partial(fit, design, settings, split=split, start_from=parent, progress=show)
        checkpoint = fitted(nights, checkpoint_path=checkpoint_path, resume=options.resume)
        bundle, _ = export_checkpoint(checkpoint, out.stem)
        if kept_back := night_to_hold_out(nights) if parent and one_subject else None:
            logger.info("tuning once more without %s, to test on it", kept_back.path.stem)
            trial, _ = export_checkpoint(fitted([night for night in nights if night is not kept_back]), out.stem)
    chose = checkpoint.run["data"]["validation_subjects"]
    if validation := [night.checked() for night in nights if night.subject in chose]:
        model = Model(bundle, "cpu")
        summary = summarise(evaluate_night(model, night) for night in validation)
        bundle = with_scores(bundle, summary, "validation subjects")
        print("On the validation subjects, who also chose the best pass:")
        print_scores(summary)
    if parent and kept_back:
        effect = print_effect(parent, trial, [kept_back], f"{kept_back.path.stem}, after tuning on the other nights")
        bundle = parent if effect and effect.worse else bundle
    elif parent and settings.validation_share:
        print_effect(parent, bundle, [night for night in nights if night.subject in chose], "those subjects")
    elif parent:
        print("Nothing was held out, so there is no telling whether tuning helped.")
    with output.open() as file:
        save_bundle(with_scores(bundle, held_out, "cross-validation") if held_out else bundle, file)
    if parent and same_weights(parent, bundle):
        print(f"Tuning did not help, so nothing was changed: {out} has the weights of {parent.manifest.name}.")
    else:
        print(f"Wrote {out}" + (", which was tuned on all the nights" if kept_back else ""))
