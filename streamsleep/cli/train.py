"""`streamsleep train`: scored nights to a model bundle."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.groups import with_option_groups
from streamsleep.cli.options.output import OverwriteOption
from streamsleep.cli.options.training import DATA_HELP, BundleOption, ScoresOption, TrainingOptions, require_train_extra
from streamsleep.errors import StreamsleepError

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep train corrected --from default --out mine.ssm")
@with_option_groups
def train(
    data: Annotated[list[Path], typer.Argument(metavar="DATA", help=DATA_HELP)],
    *,
    start_from: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE.ssm", help="Fine-tune this bundle; 'default' is the shipped one."),
    ] = None,
    out: BundleOption,
    scores: ScoresOption = None,
    overwrite: OverwriteOption = False,
    options: TrainingOptions,
) -> None:
    """Train a model on scored nights, or fine-tune one. A checkpoint, FILE.ckpt, is written beside the bundle."""
    require_train_extra()
    from streamsleep.cli.training_output import print_scores, progress_bar
    from streamsleep.cli.training_request import check_checkpoints, read_request
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import BUNDLE
    from streamsleep.scoring.bundle import bundle_path, load_bundle, save_bundle
    from streamsleep.scoring.model import Model
    from streamsleep.train.data.pairing import files_of, find_nights
    from streamsleep.train.data.splits import hold_out
    from streamsleep.train.evaluation.comparison import read_results
    from streamsleep.train.evaluation.scores import evaluate_night, summarise
    from streamsleep.train.export import export_checkpoint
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
    if settings.validation_share and not split.validation:
        logger.warning("there is one subject and none to validate on, so training runs all its passes")
    with progress_bar() as show:
        checkpoint = fit(
            design,
            settings,
            nights,
            split,
            start_from=parent,
            checkpoint_path=checkpoint_path,
            resume=options.resume,
            progress=show,
        )
    bundle, _ = export_checkpoint(checkpoint, out.stem)
    if validation := [night for night in nights if night.subject in checkpoint.run["data"]["validation_subjects"]]:
        model = Model(bundle, "cpu")
        summary = summarise(evaluate_night(model, night) for night in validation)
        bundle = with_scores(bundle, summary, "validation subjects")
        print("On the validation subjects, who also chose the best pass:")
        print_scores(summary)
    with output.open() as file:
        save_bundle(with_scores(bundle, held_out, "cross-validation") if held_out else bundle, file)
    print(f"Wrote {out}")
