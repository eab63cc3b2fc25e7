"""`streamsleep cv`: cross-validation by subject, and a paired test between two such runs."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import cluster
from streamsleep.cli.options import training as shared
from streamsleep.cli.options.scoring import (
    Accelerator,
    AcceleratorOption,
    ChannelOption,
    JsonOption,
    RateOption,
    ThinnedOption,
    UnitOption,
)

app = typer.Typer()


@app.command()
def cv(
    context: typer.Context,
    data: Annotated[list[Path] | None, typer.Argument(help="As for train.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", help="A folder for results.json, report.html and each fold's model.")
    ] = None,
    folds: Annotated[int, typer.Option("--folds", min=2, help="How many groups the subjects are split into.")] = 5,
    only_fold: Annotated[
        list[int] | None, typer.Option("--only-fold", help="Run this fold alone, counted from 1; repeatable.")
    ] = None,
    compare: Annotated[
        tuple[Path, Path] | None, typer.Option("--compare", help="Train nothing: test two finished runs, paired.")
    ] = None,
    as_json: JsonOption = False,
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
    scheduler: cluster.SchedulerOption = None,
    workers: cluster.WorkersOption = None,
) -> None:
    """Cross-validate an architecture by subject, or compare two runs."""
    shared.require_train_extra()
    if compare and not data:
        _compare(*compare, as_json=as_json)
        return
    if compare or not data or out is None:
        raise typer.BadParameter("give either DATA and --out, or --compare with two runs.")

    from streamsleep.cli.training_output import print_scores, progress_bar
    from streamsleep.cli.training_request import read_request
    from streamsleep.scoring.bundle import save_bundle
    from streamsleep.train.atomic import replacing, require_writable
    from streamsleep.train.evaluation.comparison import RESULTS_NAME
    from streamsleep.train.evaluation.cross_validation import cross_validate, plan_folds, pool, run_fold
    from streamsleep.train.evaluation.report import render_report
    from streamsleep.train.evaluation.spread_folds import spread_folds

    require_writable(out / RESULTS_NAME)
    design, settings, nights = read_request(context.params, data, out.glob("fold-*.ckpt"))
    planned = plan_folds(design, settings, nights, folds, only=only_fold or (), folder=out, resume=resume)
    if scheduler is not None or (workers or 1) > 1:
        finished = cross_validate(planned, lambda _, todo: spread_folds(todo, scheduler, workers))
    else:
        with progress_bar() as show:
            finished = cross_validate(planned, lambda _, todo: map(partial(run_fold, progress=show), todo))
    results = pool(finished, folds)
    with replacing(out / RESULTS_NAME) as file:
        file.write(json.dumps(results, indent=1).encode())
    for fold in finished:
        save_bundle(fold.bundle, out / f"fold-{fold.number}.ssm")
    with replacing(out / "report.html") as file:
        file.write(render_report(results, finished[0].maps).encode())
    if as_json:
        print(json.dumps(results))
    else:
        print_scores(results)
        print(f"Wrote {out / RESULTS_NAME} and {out / 'report.html'}")


def _compare(first: Path, second: Path, *, as_json: bool) -> None:
    from streamsleep.train.evaluation.comparison import paired_test

    comparison = paired_test(first, second)
    if as_json:
        print(json.dumps(comparison))
        return
    print(f"Mean kappa of {comparison['subjects']} subjects, from {first} to {second}:")
    for label in ("provisional", "final"):
        test = comparison[label]
        low, high = test["interval_95"]
        print(
            f"{label:<12}{test['first']:.3f} to {test['second']:.3f}: {test['difference']:+.3f} "
            f"(95%: {low:+.3f} to {high:+.3f}), t-test p = {test['p_t_test']:.2g}, "
            f"Wilcoxon p = {test['p_wilcoxon']:.2g}"
        )
