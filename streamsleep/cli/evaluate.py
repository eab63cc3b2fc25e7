"""`streamsleep evaluate`: how well a model agrees with the experts."""

import json
import logging
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options.groups import with_option_groups
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.scoring import MODEL, Accelerator, AcceleratorOption, JsonOption
from streamsleep.cli.options.training import ReadingOptions, WakeMinutesOption

if TYPE_CHECKING:
    from streamsleep.train.evaluation.validation.study import Study

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep evaluate nights/ --out validation.html, with a hypnogram beside each night")
@with_option_groups
def evaluate(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA", help="Prepared nights (.npz), recordings with a hypnogram beside them, or folders."
        ),
    ],
    *,
    model: Annotated[
        list[Path] | None,
        typer.Option(
            "--model",
            metavar="FILE",
            rich_help_panel=MODEL,
            help="A model bundle, or 'default' for the shipped one. Give two for a paired comparison.",
        ),
    ] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(
            "--out",
            metavar="FILE",
            rich_help_panel=OUTPUT_PANEL,
            help="A validation report (.html), or a row for each night (.csv or .tsv). Can be repeated.",
        ),
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    reading: ReadingOptions,
    wake_minutes: WakeMinutesOption = None,
    accelerator: AcceleratorOption = Accelerator.auto,
) -> None:
    """Score nights as a live run would, and compare the labels with the experts'."""
    from streamsleep.cli.training_output import with_progress
    from streamsleep.scoring.bundle import bundle_path
    from streamsleep.scoring.model import Model
    from streamsleep.train.data.pairing import files_of, find_nights
    from streamsleep.train.evaluation.validation.outputs import study_output, write_study
    from streamsleep.train.evaluation.validation.study import run_study

    if model and len(model) > 2:
        raise typer.BadParameter("give one model, or two to compare.", param_hint="--model")
    # With `envvar`, a list option would split the variable's path at a space.
    bundles = list(map(bundle_path, model)) if model else [bundle_path(os.environ.get("STREAMSLEEP_MODEL") or None)]
    files = find_nights(data)
    outputs = [study_output(path, overwrite=overwrite, inputs=[*files_of(files), *bundles]) for path in out or ()]
    models = [Model(bundle, accelerator) for bundle in bundles]
    # A live run hears all the wake, whether or not it counts.
    preparations = [reading.preparation(each.manifest.front_end, None).for_model(each.manifest) for each in models]
    study = run_study(
        files, models, preparations, wake_minutes, partial(with_progress, count=len(files), name="scoring")
    )
    for output in outputs:
        write_study(study, output)
        logger.info("wrote %s", output.path)
    if as_json:
        print(json.dumps(study.as_json()))
    else:
        _print(study)


def _print(study: "Study") -> None:
    from streamsleep.cli.training_output import print_scores
    from streamsleep.errors import printable
    from streamsleep.train.evaluation.validation.outputs import show_interval, show_number

    for place, evaluation in zip(("First", "Second"), study.evaluations, strict=False):
        if study.comparison:
            print(f"{place} model: {printable(evaluation.model)}")
        print_scores(evaluation.summary)
    if comparison := study.comparison:
        gain = comparison.agreement["kappa"].difference
        interval = f", 95% interval {shown}" if (shown := show_interval(gain)) else ""
        print(f"Mean difference in kappa, second less first: {show_number(gain.value, signed=True)}{interval}")
        print(
            f"It is higher for {comparison.better} and lower for {comparison.worse} of "
            f"{len(comparison.subject_kappas)} subjects; paired permutation test p = {comparison.p_value:.2g}"
        )
