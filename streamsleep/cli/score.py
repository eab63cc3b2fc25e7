"""`streamsleep score`"""

import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import cluster
from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.exports import FORMAT_METAVAR, Format
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.errors import StreamsleepError

app = typer.Typer()
log = logging.getLogger(__name__)

_SIGNAL_FORMATS = (Format.edf, Format.bdf)


@app.command(epilog="Example: streamsleep score study/ --out scored/ --summary all.csv")
def score(
    recordings: Annotated[
        list[Path], typer.Argument(metavar="RECORDING", help="Recordings, or folders that hold them.")
    ],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            rich_help_panel=OUTPUT_PANEL,
            help="The file to write, or a folder, in which finished recordings are skipped. Default: stdout.",
        ),
    ] = None,
    kind: Annotated[
        Format | None,
        typer.Option(
            "--format",
            metavar=FORMAT_METAVAR,
            rich_help_panel=OUTPUT_PANEL,
            help="A table, EDF+ or BDF+ with the signal, BIDS events, or a list for YASA. Default: the table, "
            "unless --out ends in .edf or .bdf.",
        ),
    ] = None,
    summary: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", rich_help_panel=OUTPUT_PANEL, help="Write a row of sleep statistics for each recording."
        ),
    ] = None,
    overwrite: OverwriteOption = False,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    thinned: options.ThinnedOption = False,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    scheduler: cluster.SchedulerOption = None,
    workers: cluster.WorkersOption = None,
) -> None:
    """Score recordings, with the labels that a live run would have given."""
    from streamsleep.offline.batch.finding import find_recordings, is_cohort

    target = None if out in (None, "-") else Path(out)
    several = len(recordings) > 1 or is_cohort(recordings[0])
    into_folder = target is not None and (target.is_dir() or str(out).endswith(("/", os.sep)))
    into_folder |= target is not None and recordings[0].is_dir() and not target.suffix
    suffix = target.suffix.lower() if target and not into_folder else ""
    if several and (suffix in (".csv", ".tsv", ".edf", ".bdf") or (target is None and (kind or not summary))):
        advice = "several recordings need a folder for their files. For one table of statistics, give --summary."
        raise typer.BadParameter(advice, param_hint="--out")
    kind = kind or next((signal for signal in _SIGNAL_FORMATS if suffix == f".{signal}"), Format.csv)
    if target is None and kind in _SIGNAL_FORMATS:
        raise typer.BadParameter(f"--format {kind} needs a file to write.", param_hint="--out")
    if target and summary and os.path.realpath(target) == os.path.realpath(summary):
        raise typer.BadParameter("it is the same path as --out.", param_hint="--summary")

    from streamsleep.cli.progress import progress_bar
    from streamsleep.formats.output import Output
    from streamsleep.offline.batch.summary import SUMMARY_TABLE, summary_row, write_summary
    from streamsleep.offline.exports import Export, encode, tell_of_review

    found = find_recordings(recordings)
    inputs = [model, *(recording.path for recording in found)]
    table = summary and Output(summary, SUMMARY_TABLE, overwrite=overwrite, inputs=inputs, make_folder=True)
    if several or into_folder:
        from streamsleep.offline.batch.scoring import Batch, choose_method

        reading = channel or (), unit, rate, thinned, fallback or ()
        method = choose_method(model, accelerator.value, *reading, kind.value if target else None)
        batch = Batch(found, target, method, overwrite=overwrite)
        with progress_bar("Scoring", len(batch.todo)) as advance:
            batch.run(scheduler, workers, advance)
        log.info("%s", batch.summary())
        if not batch.rows:
            raise StreamsleepError("none of those files is a recording. Name the folder that holds the EEG.")
        if table:
            write_summary(table, batch.rows)
        raise typer.Exit(1 if batch.tally["failed"] else 0)

    from streamsleep.offline.recording import score_recording
    from streamsleep.scoring.model import Model
    from streamsleep.sources.recording import RecordingSource

    path = recordings[0]
    if target is not None and target.exists() and path.exists() and target.samefile(path):
        raise typer.BadParameter("that is the recording itself, which is never overwritten.", param_hint="--out")
    export = target and Export(target, kind, overwrite=overwrite, inputs=inputs)
    exported = kind in _SIGNAL_FORMATS
    source = RecordingSource(
        path, channels=channel or (), fallbacks=fallback or (), unit=unit, rate_hz=rate, keep_unscored=exported
    )
    loaded = Model(model, accelerator)
    with progress_bar(path.name, source.duration_s) as advance:
        night = score_recording(source, loaded, thinned=thinned, on_progress=advance)
    tell_of_review(night)
    if export:
        export.write(night)
    else:
        sys.stdout.write(encode(night, kind)[0].decode())
    if table:
        write_summary(table, [{"recording": str(path)} | summary_row(night)])
