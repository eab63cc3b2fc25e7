"""`streamsleep train`: scored nights to a model bundle."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import training as shared
from streamsleep.cli.options.scoring import (
    Accelerator,
    AcceleratorOption,
    ChannelOption,
    RateOption,
    ThinnedOption,
    UnitOption,
)
from streamsleep.errors import StreamsleepError

app = typer.Typer()
logger = logging.getLogger(__name__)

_SHIPPED = Path("default")


@app.command()
def train(
    context: typer.Context,
    data: shared.DataArgument,
    out: Annotated[Path, typer.Option("--out", help="The bundle to write, M.ssm. Its checkpoint is M.ckpt.")],
    start_from: Annotated[
        Path | None, typer.Option("--from", help="Fine-tune this bundle; 'default' is the shipped one.")
    ] = None,
    scores: shared.ScoresOption = None,
    arch: shared.ArchOption = None,
    encoder: shared.EncoderOption = None,
    loss: shared.LossOption = None,
    hass: shared.HassOption = False,
    bidirectional: shared.BidirectionalOption = False,
    input_epochs: shared.InputEpochsOption = None,
    without: shared.WithoutOption = None,
    attention: shared.AttentionOption = None,
    order: shared.OrderOption = None,
    teachers: shared.TeachersOption = 0,
    seed: shared.SeedOption = 0,
    passes: shared.PassesOption = None,
    batch_size: shared.BatchSizeOption = None,
    learning_rate: shared.LearningRateOption = None,
    patience: shared.PatienceOption = None,
    validation_share: shared.ValidationShareOption = 0.15,
    resume: shared.ResumeOption = False,
    front_end: shared.FrontEndOption = None,
    channel: ChannelOption = None,
    unit: UnitOption = None,
    rate_hz: RateOption = None,
    thinned: ThinnedOption = False,
    stage_codes: shared.StageCodesOption = None,
    wake_minutes: shared.WakeMinutesOption = 30,
    subject_pattern: shared.SubjectPatternOption = None,
    accelerator: AcceleratorOption = Accelerator.auto,
) -> None:
    """Train a model on scored nights, or fine-tune one."""
    shared.require_train_extra()
    from streamsleep.cli.training_output import print_scores, progress_bar
    from streamsleep.cli.training_request import read_request
    from streamsleep.scoring.bundle import load_bundle, save_bundle
    from streamsleep.scoring.model import Model
    from streamsleep.train.atomic import require_writable
    from streamsleep.train.data.splits import hold_out
    from streamsleep.train.evaluation.comparison import read_results
    from streamsleep.train.evaluation.scores import evaluate_night, summarise
    from streamsleep.train.export import export_checkpoint
    from streamsleep.train.provenance import with_scores
    from streamsleep.train.run import fit

    require_writable(out)
    if out.suffix in (".ckpt", ".npz", ".edf", ".bdf", ".csv"):
        raise StreamsleepError(f"{out} is no name for a model bundle. Use --out {out.with_suffix('.ssm')}.")
    checkpoint_path = out.with_suffix(".ckpt")
    held_out = read_results(scores) if scores else None
    parent = load_bundle(None if start_from == _SHIPPED else start_from) if start_from else None
    design, settings, nights = read_request(context.params, data, [checkpoint_path], parent)
    split = hold_out((night.subject for night in nights), validation_share, seed)
    if validation_share and not split.validation:
        logger.warning("there is one subject and none to validate on, so training runs all its passes")
    with progress_bar() as show:
        checkpoint = fit(
            design,
            settings,
            nights,
            split,
            start_from=parent,
            checkpoint_path=checkpoint_path,
            resume=resume,
            progress=show,
        )
    bundle, _ = export_checkpoint(checkpoint, out.stem)
    if validation := [night for night in nights if night.subject in checkpoint.run["data"]["validation_subjects"]]:
        model = Model(bundle, "cpu")
        summary = summarise(evaluate_night(model, night) for night in validation)
        bundle = with_scores(bundle, summary, "validation subjects")
        print("On the validation subjects, who also chose the best pass:")
        print_scores(summary)
    save_bundle(with_scores(bundle, held_out, "cross-validation") if held_out else bundle, out)
    print(f"Wrote {out}")
