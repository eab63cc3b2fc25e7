"""`streamsleep evaluate`: how well a model agrees with the experts."""

import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.groups import with_option_groups
from streamsleep.cli.options.scoring import Accelerator, AcceleratorOption, JsonOption, ModelOption
from streamsleep.cli.options.training import ReadingOptions, WakeMinutesOption

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep evaluate night.edf, with the expert's hypnogram beside it as night.csv")
@with_option_groups
def evaluate(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA", help="Prepared nights (.npz), recordings with a hypnogram beside them, or folders."
        ),
    ],
    *,
    model: ModelOption = None,
    as_json: JsonOption = False,
    reading: ReadingOptions,
    wake_minutes: WakeMinutesOption = None,
    accelerator: AcceleratorOption = Accelerator.auto,
) -> None:
    """Score nights as a live run would, and compare the labels with the experts'."""
    from streamsleep.cli.training_output import print_scores, with_progress
    from streamsleep.scoring.model import Model
    from streamsleep.train.data.pairing import find_nights
    from streamsleep.train.data.prepare import read_nights
    from streamsleep.train.evaluation.scores import evaluate_night, summarise
    from streamsleep.train.provenance import seen_subjects

    files = find_nights(data)
    scorer = Model(model, accelerator)
    manifest = scorer.manifest
    # A live run hears all the wake, whether or not it counts.
    preparation = reading.preparation(manifest.front_end, wake_minutes=None).for_model(manifest)
    summary = summarise(
        evaluate_night(scorer, night, slice(None) if wake_minutes is None else night.sleep_period(wake_minutes))
        for night in with_progress(read_nights(files, preparation), len(files), "scoring")
    )
    if seen := sorted(seen_subjects(manifest) & set(summary["subjects"])):
        logger.warning(
            "the model was trained or chosen on %d of these %d subjects (such as %s), so the scores flatter it",
            *(len(seen), len(summary["subjects"]), seen[0]),
        )
    if as_json:
        print(json.dumps({"model": scorer.name, **summary, "seen_subjects": seen}))
    else:
        print_scores(summary)
