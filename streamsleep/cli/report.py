"""`streamsleep report`"""

import logging
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.events import SlowWaveThresholdOption
from streamsleep.cli.options.hypnograms import HYPNOGRAM_PANEL, StageCodesOption, StageSecondsOption
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.store import StoreOption
from streamsleep.errors import StreamsleepError

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep report night.edf --hypnogram night.csv --out night.html")
def report(
    reference: Annotated[
        str, typer.Argument(metavar="NIGHT", help="A recording, or a stored night's number or session, or last.")
    ] = "last",
    out: Annotated[
        Path,
        typer.Option(
            metavar="PATH",
            rich_help_panel=OUTPUT_PANEL,
            show_default=False,
            help="The HTML file, or a folder. Default: the current folder.",
        ),
    ] = Path(),
    overwrite: OverwriteOption = False,
    hypnogram: Annotated[
        Path | None,
        typer.Option(metavar="FILE", rich_help_panel=HYPNOGRAM_PANEL, help="Add the agreement with this hypnogram."),
    ] = None,
    stage_codes: StageCodesOption = None,
    stage_seconds: StageSecondsOption = None,
    store: StoreOption = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    thinned: options.ThinnedOption = False,
    slow_wave_threshold: SlowWaveThresholdOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
) -> None:
    """Write a night's hypnogram, spectrogram and statistics into one HTML file."""
    from streamsleep.offline.exports import tell_of_review
    from streamsleep.offline.report.comparison import compare, read_expert
    from streamsleep.offline.report.page import render_report, report_output
    from streamsleep.offline.stored import load_night
    from streamsleep.stages import EPOCH_S

    read = partial(read_expert, stage_codes=stage_codes, stage_seconds=stage_seconds)
    if _is_store(reference):
        store, reference = reference, "last"
    if path := _recording(reference):
        from streamsleep.cli.progress import progress_bar
        from streamsleep.offline.recording import score_recording, stem_of
        from streamsleep.scoring.model import Model
        from streamsleep.sources.recording import RecordingSource

        output = report_output(out, stem_of(path), overwrite=overwrite, inputs=[path, hypnogram, model])
        source = RecordingSource(path, channels=channel or (), fallbacks=fallback or (), unit=unit, rate_hz=rate)
        # Before the scoring, so that a hypnogram that cannot be read is refused at once.
        expert = (
            read(hypnogram, source.clock_start, source.duration_s, cropped_s=source.cropped_s) if hypnogram else None
        )
        with progress_bar(path.name, source.duration_s) as advance:
            night = score_recording(source, Model(model, accelerator), thinned=thinned, on_progress=advance)
    else:
        if model or channel or fallback:
            log.warning("a stored night keeps its labels; to score it again, use `streamsleep nights rescore`")
        night = load_night(reference, store)
        output = report_output(out, night.file_stem, overwrite=overwrite, inputs=[hypnogram, model])
        start, duration_s = night.start and night.start.replace(tzinfo=None), len(night.labels) * EPOCH_S
        expert = read(hypnogram, start, duration_s) if hypnogram else None
    night.set_slow_wave_threshold(slow_wave_threshold)
    comparison = compare(night, expert) if expert else None
    tell_of_review(night)
    output.write(render_report(night, comparison))
    log.info("wrote %s", output.path)


def _is_store(reference: str) -> bool:
    from streamsleep.store.database import FILE_NAME, folder_of

    folder = folder_of(reference)
    return folder is None or (folder / FILE_NAME).is_file()


def _recording(reference: str) -> Path | None:
    """None if it names a stored night."""
    from streamsleep.formats.sensor_files import sensor_files

    if sensor_files(path := Path(reference)):
        return path
    if reference == "last" or (reference.isdecimal() and not path.is_file()):
        return None
    if path.is_dir():
        raise StreamsleepError(
            f"{path} is a folder, and a report is of one night. Name a recording in it, or get a table of them all "
            f"with `streamsleep score {path} --summary all.csv`."
        )
    return path if path.is_file() or path.suffix or len(path.parts) > 1 else None
