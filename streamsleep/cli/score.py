"""`streamsleep score`"""

import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import cluster
from streamsleep.cli.options import scoring as options

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
def score(
    recordings: Annotated[list[Path], typer.Argument(help="EDF, BDF, XDF, CSV or text files, or folders of them.")],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="The CSV file; or a folder, where what is done already is skipped. Default: stdout.",
        ),
    ] = None,
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    thinned: options.ThinnedOption = False,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    scheduler: cluster.SchedulerOption = None,
    workers: cluster.WorkersOption = None,
) -> None:
    """Score recordings, with the labels that a live run would have given."""
    target = None if out in (None, "-") else Path(out)
    into_folder = target is not None and (target.is_dir() or str(out).endswith(("/", os.sep)))
    several = len(recordings) > 1 or recordings[0].is_dir()
    if several and (target is None or (target.suffix.lower() == ".csv" and not into_folder)):
        raise typer.BadParameter("several recordings need a folder for their CSV files.", param_hint="--out")

    from streamsleep.cli.progress import progress_bar

    if target is not None and (several or into_folder):
        from streamsleep.errors import StreamsleepError
        from streamsleep.offline.batch.scoring import Batch, choose_method

        batch = Batch(recordings, target, choose_method(model, accelerator.value, channel or (), unit, rate, thinned))
        with progress_bar("Scoring", len(batch.todo)) as advance:
            batch.run(scheduler, workers, advance)
        log.info("%s", batch.summary())
        if batch.tally["failed"]:
            raise typer.Exit(1)
        if not batch.tally["scored"] + batch.tally["done"]:
            raise StreamsleepError("none of those files is a recording. Name the folder that holds the EEG.")
        return

    from streamsleep.offline.recording import naming, save_csv, score_chunks, write_csv
    from streamsleep.scoring.model import Model
    from streamsleep.sources.recording import RecordingSource

    path = recordings[0]
    if target is not None and target.exists() and path.exists() and target.samefile(path):
        raise typer.BadParameter("that is the recording itself.", param_hint="--out")
    loaded = Model(model, accelerator)
    source = RecordingSource(path, channels=channel or (), unit=unit, rate_hz=rate)
    with progress_bar(path.name, source.duration_s) as advance, naming(path):
        labels = score_chunks(loaded, source.chunks(), source.rate_hz, thinned=thinned, on_progress=advance)
    if target is None:
        write_csv(labels, sys.stdout)
    else:
        save_csv(labels, target)
