"""`streamsleep score`"""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli import options

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
def score(
    recordings: Annotated[list[Path], typer.Argument(help="EDF, BDF, XDF, CSV or text.")],
    out: Annotated[Path | None, typer.Option(help="The CSV file, or a folder for several. Default: stdout.")] = None,
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    thinned: options.ThinnedOption = False,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
) -> None:
    """Score recordings, with the labels that a live run would have given."""
    if len(recordings) > 1 and out is None:
        raise typer.BadParameter("several recordings need a folder for their CSV files.", param_hint="--out")

    from streamsleep.cli.progress import progress_bar
    from streamsleep.scoring.model import Model
    from streamsleep.service.offline import naming, save_csv, score_chunks, write_csv
    from streamsleep.sources.recording import RecordingSource

    loaded = Model(model, accelerator)
    for path in recordings:
        source = RecordingSource(path, channels=channel or (), unit=unit, rate_hz=rate)
        with progress_bar(path.name, source.duration_s) as advance, naming(path):
            labels = score_chunks(loaded, source.chunks(), source.rate_hz, thinned=thinned, on_progress=advance)
        if out is None:
            write_csv(labels, sys.stdout)
        else:
            save_csv(labels, out / f"{path.stem}.csv" if out.is_dir() else out)
