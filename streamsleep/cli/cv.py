"""`streamsleep cv`: cross-validation by subject, and a paired test between two such runs."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import cluster
from streamsleep.cli.options.groups import with_option_groups
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.scoring import JsonOption
from streamsleep.cli.options.training import DATA_HELP, FromOption, TrainingOptions, require_train_extra

app = typer.Typer()


@app.command(epilog="Example: streamsleep cv sleep-edf --arch sam --folds 5 --out runs/sam")
@with_option_groups
def cv(
    data: Annotated[list[Path] | None, typer.Argument(metavar="DATA", help=DATA_HELP)] = None,
    *,
    folds: Annotated[
        int, typer.Option("--folds", metavar="N", min=2, help="How many groups the subjects are split into.")
    ] = 5,
    only_fold: Annotated[
        list[int] | None,
        typer.Option("--only-fold", metavar="N", help="Run this fold alone, counted from 1; repeatable."),
    ] = None,
    start_from: FromOption = None,
    compare: Annotated[
        tuple[Path, Path] | None,
        typer.Option("--compare", metavar="DIR DIR", help="Train nothing, but test whether two finished runs differ."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="DIR",
            help="A folder for results.json, report.html and each fold's model.",
            rich_help_panel=OUTPUT_PANEL,
        ),
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    options: TrainingOptions,
    scheduler: cluster.SchedulerOption = None,
    workers: cluster.WorkersOption = None,
) -> None:
    """Cross-validate an architecture or a fine-tuning by subject, or compare two runs."""
    require_train_extra()
    if compare and not data:
        _compare(*compare, as_json=as_json)
        return
    if compare or not data or out is None:
        raise typer.BadParameter("give either DATA and --out, or --compare with two runs.")

    from streamsleep.cli.training_output import print_scores, progress_bar
    from streamsleep.cli.training_request import check_checkpoints, read_request
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import BUNDLE, CV_REPORT, CV_RESULTS
    from streamsleep.scoring.bundle import bundle_path, load_bundle, save_bundle
    from streamsleep.train.data.pairing import files_of, find_nights
    from streamsleep.train.evaluation.comparison import RESULTS_NAME
    from streamsleep.train.evaluation.cross_validation import plan_folds, pool, run_fold
    from streamsleep.train.evaluation.report import render_report
    from streamsleep.train.evaluation.spread_folds import spread_folds

    files = find_nights(data, corrected=True, store=options.store)
    parent_path = start_from and bundle_path(start_from)
    output = partial(Output, overwrite=overwrite, inputs=[*files_of(files), parent_path], make_folder=True)
    results_file, report = output(out / RESULTS_NAME, CV_RESULTS), output(out / "report.html", CV_REPORT)
    bundles = {number: output(out / f"fold-{number}.ssm", BUNDLE) for number in only_fold or range(1, folds + 1)}
    checkpoints = (bundle.path.with_suffix(".ckpt") for bundle in bundles.values())
    check_checkpoints(checkpoints, files, resume=options.resume, overwrite=overwrite)
    parent = load_bundle(parent_path) if parent_path else None
    design, settings, nights = read_request(options, files, parent)
    planned = plan_folds(
        design, settings, nights, folds, only=only_fold or (), folder=out, resume=options.resume, parent=parent
    )
    if scheduler is not None or (workers or 1) > 1:
        finished = sorted(spread_folds(planned, scheduler, workers), key=lambda fold: fold.number)
    else:
        with progress_bar() as show:
            finished = [run_fold(fold, show) for fold in planned]
    results = pool(finished, folds)
    results_file.write(json.dumps(results, indent=1))
    for fold in finished:
        with bundles[fold.number].open() as file:
            save_bundle(fold.bundle, file)
    report.write(render_report(results, finished[0].maps))
    if as_json:
        print(json.dumps(results))
    else:
        print_scores(results)
        print(f"Wrote {results_file.path} and {report.path}")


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
