"""`streamsleep evaluate`: how well a model agrees with the experts."""

import json
import logging

import typer

from streamsleep.cli.options import training as shared
from streamsleep.cli.options.scoring import (
    Accelerator,
    AcceleratorOption,
    ChannelOption,
    JsonOption,
    ModelOption,
    RateOption,
    ThinnedOption,
    UnitOption,
)

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command()
def evaluate(
    data: shared.DataArgument,
    model: ModelOption = None,
    as_json: JsonOption = False,
    channel: ChannelOption = None,
    unit: UnitOption = None,
    rate_hz: RateOption = None,
    thinned: ThinnedOption = False,
    stage_codes: shared.StageCodesOption = None,
    wake_minutes: shared.WakeMinutesOption = None,
    subject_pattern: shared.SubjectPatternOption = None,
    accelerator: AcceleratorOption = Accelerator.auto,
) -> None:
    """Score nights as a live run would, and compare the labels with the experts'."""
    from streamsleep.cli.training_output import print_scores, with_progress
    from streamsleep.scoring.model import Model
    from streamsleep.train.data.pairing import find_nights
    from streamsleep.train.data.prepare import Preparation, channels_for, read_nights
    from streamsleep.train.evaluation.scores import evaluate_night, summarise
    from streamsleep.train.provenance import seen_subjects

    files = find_nights(data)
    scorer = Model(model, accelerator)
    manifest = scorer.manifest
    preparation = Preparation(
        manifest.front_end,
        channels_for(manifest, channel or ()),
        thinned,
        unit,
        stage_codes,
        wake_minutes=None,  # a live run hears all the wake, whether or not it counts
        high_pass_hz=manifest.high_pass_hz,
        subject_pattern=subject_pattern,
        rate_hz=rate_hz,
    )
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
