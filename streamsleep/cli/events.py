"""`streamsleep events`"""

import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.acting import InvertOption
from streamsleep.cli.options.events import SlowWaveThresholdOption
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.store import StoreOption

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep events night.edf --out events.csv")
def events(
    reference: Annotated[
        str, typer.Argument(metavar="NIGHT", help="A recording, or a stored night's number or session, or last.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", rich_help_panel=OUTPUT_PANEL, help="The CSV or TSV file. Default: stdout."),
    ] = None,
    overwrite: OverwriteOption = False,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    invert: InvertOption = False,
    slow_wave_threshold: SlowWaveThresholdOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    store: StoreOption = None,
) -> None:
    """List a night's spindles and slow waves, as a live run with --events would have found them."""
    from streamsleep.formats import own_files
    from streamsleep.formats.output import Output
    from streamsleep.formats.sensor_files import sensor_files
    from streamsleep.sleep.events.event import EVENT_STAGES, SPINDLE, as_table
    from streamsleep.sleep.events.threshold import RELATIVE

    path, output = Path(reference), None
    if out not in (None, Path("-")):
        output = Output(out, own_files.remembered("a table of events"), overwrite=overwrite, inputs=[path, model])
    if path.is_file() or sensor_files(path) or path.suffix or len(path.parts) > 1:
        from streamsleep.cli.progress import progress_bar
        from streamsleep.offline.recording import score_recording
        from streamsleep.scoring.model import Model
        from streamsleep.sources.recording import RecordingSource

        source = RecordingSource(path, channels=channel or (), fallbacks=fallback or (), unit=unit, rate_hz=rate)
        with progress_bar(path.name, source.duration_s) as advance:
            night = score_recording(source, Model(model, accelerator), on_progress=advance)
    else:
        from streamsleep.offline.stored import load_night

        if model or channel or fallback or unit or rate:
            raise typer.BadParameter("a stored night keeps its channel and model. See `streamsleep nights rescore`.")
        night = load_night(reference, store)
    night.set_slow_wave_threshold(slow_wave_threshold)
    found = night.detect_events(invert=True) if invert else night.events
    if output is None:
        sys.stdout.write(as_table(found))
    else:
        output.write(as_table(found, output.delimiter))
    spindles = sum(event.kind == SPINDLE for event in found)
    log.info("found %d spindles and %d slow waves", spindles, len(found) - spindles)
    if EVENT_STAGES.isdisjoint(night.provisional):
        log.warning("no epoch was scored N2 or N3, and events are only looked for there")
    elif not night.unit_known and night.slow_wave_threshold != RELATIVE:
        log.warning("the unit is unknown, so slow waves are judged against the background, and not in µV. Set --unit.")
