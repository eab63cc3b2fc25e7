"""`streamsleep nights`"""

import json
import logging
import os
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.exports import NightsFormat
from streamsleep.cli.options.live import participant_name
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.store import STORE_PANEL, StoreOption
from streamsleep.errors import StreamsleepError, printable

app = typer.Typer(epilog="Example: streamsleep nights --json")
log = logging.getLogger(__name__)

_DURATIONS = ("time_in_bed_min", "total_sleep_min")
_TABLES = (NightsFormat.cues, NightsFormat.summary)

# Without the variable, which would overrule a --store that stands before the subcommand.
OwnStoreOption = Annotated[
    str | None,
    typer.Option(
        "--store",
        metavar="DIR|URL",
        rich_help_panel=STORE_PANEL,
        help="The night store: a folder, or a fleet's postgresql:// address. Default: your data directory.",
    ),
]
# Without the variable, which is for tonight's sleeper.
SleeperOption = Annotated[
    str | None,
    typer.Option(
        "--participant",
        callback=participant_name,
        metavar="NAME",
        rich_help_panel=STORE_PANEL,
        help="Who slept in these nights, such as P01.",
    ),
]
NightArgument = Annotated[str, typer.Argument(metavar="NIGHT", help="Its number in the list, its session, or last.")]
NightsArgument = Annotated[list[str], typer.Argument(metavar="NIGHT", help="Their numbers in the list, or sessions.")]


@app.callback(invoke_without_command=True)
def nights(context: typer.Context, store: StoreOption = None, as_json: options.JsonOption = False) -> None:
    """List, export, import, rescore, merge and delete stored nights."""
    context.obj = store
    if context.invoked_subcommand is None:
        list_nights(context, None, as_json)


@app.command("list", epilog="Example: streamsleep nights list --store backup/")
def list_nights(context: typer.Context, store: OwnStoreOption = None, as_json: options.JsonOption = False) -> None:
    """List the nights, oldest first."""
    from streamsleep.offline.stored import describe
    from streamsleep.store.archive import NoStore, open_archive

    rows = []
    try:
        with open_archive(store or context.obj) as archive:
            rows = [describe(archive, stored) for stored in archive.nights()]
            if not rows:
                log.info("no nights are stored in %s", archive.connection.location)
    except NoStore as notice:
        log.info("%s", notice)
    if as_json:
        print(json.dumps(rows, indent=1))
    elif rows:
        _print_table(rows)


@app.command(epilog="Example: streamsleep nights export all --format cues --out cues.csv")
def export(
    context: typer.Context,
    references: Annotated[
        list[str] | None,
        typer.Argument(metavar="NIGHT", help="Numbers in the list, sessions, last, or all. Default: last."),
    ] = None,
    out: Annotated[
        str,
        typer.Option(
            metavar="PATH",
            rich_help_panel=OUTPUT_PANEL,
            show_default=False,
            help="A file, or a folder. Default: the current folder.",
        ),
    ] = ".",
    kind: Annotated[
        NightsFormat | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            rich_help_panel=OUTPUT_PANEL,
            help="A file for each night: edf, bdf, csv, bids (its events) or yasa. One table for all: cues or summary. "
            "A folder for all: bids-dataset. Default: by the ending of --out, or edf.",
        ),
    ] = None,
    participant: SleeperOption = None,
    overwrite: OverwriteOption = False,
    store: OwnStoreOption = None,
) -> None:
    """Write nights as EDF+, BDF+, CSV or for YASA, as a table of cues or of statistics, or as a BIDS data set."""
    from streamsleep.offline.exports import format_of
    from streamsleep.offline.group import GroupExport, choose_nights

    path, references = Path(out), references or ["last"]
    several = len(references) > 1 or references[0].casefold() == "all"
    is_folder = path.is_dir() or out.endswith(("/", os.sep))
    is_folder |= several and kind not in _TABLES and not path.suffix and not path.exists()
    try:
        name = kind or ("edf" if is_folder else format_of(path))
    except StreamsleepError as error:
        raise typer.BadParameter(str(error), param_hint="--out") from error
    chosen = choose_nights(store := store or context.obj, references, participant)
    group = GroupExport(store, chosen, participant, overwrite)
    if name == NightsFormat.bids_dataset:
        group.write_dataset(path)
    elif name in _TABLES:
        group.write_table(path, name, is_folder=is_folder)
    elif len(chosen) > 1 and not is_folder:
        advice = "several nights need a folder for their files. For one table, give --format summary or --format cues."
        raise typer.BadParameter(advice, param_hint="--out")
    else:
        group.write_files(path, name, is_folder=is_folder)


@app.command("import", epilog="Example: streamsleep nights import mind-monitor/ --participant P01")
def import_nights(
    context: typer.Context,
    recordings: Annotated[list[Path], typer.Argument(metavar="FILES", help="Recordings, or folders to search.")],
    participant: SleeperOption = None,
    device: Annotated[
        str, typer.Option(metavar="NAME", rich_help_panel=STORE_PANEL, help="The headband whose trends they join.")
    ] = "imported",
    start: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%S"],
            metavar="TIME",
            rich_help_panel=STORE_PANEL,
            help='When one recording began, such as "2025-03-14 23:40". Default: as it states.',
        ),
    ] = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    store: OwnStoreOption = None,
) -> None:
    """Score recordings into the store under their own dates, and skip those that are there already."""
    from streamsleep.cli.progress import progress_bar
    from streamsleep.messages.topics import topic_level
    from streamsleep.offline.batch.finding import find_recordings
    from streamsleep.offline.importing import Importer
    from streamsleep.scoring.model import Model
    from streamsleep.sources.recording import RecordingSource
    from streamsleep.store.archive import open_or_create_archive
    from streamsleep.store.connection import StoreError

    topic_level(device)
    found, failures, nights = find_recordings(recordings), 0, 0
    if start is not None and sum(not recording.doubtful for recording in found) > 1:
        raise typer.BadParameter("it dates one recording, and there are several.", param_hint="--start")
    loaded = Model(model, accelerator)
    importer = Importer(
        context.with_resource(open_or_create_archive(store or context.obj)), loaded, device, participant, start
    )
    for path, doubtful in ((recording.path, recording.doubtful) for recording in found):
        try:
            source = RecordingSource(
                path, channels=channel or (), fallbacks=fallback or (), unit=unit, rate_hz=rate, keep_unscored=True
            )
            with progress_bar(path.name, source.duration_s) as advance:
                stored, was_there = importer.add(source, advance)
        except StoreError:
            raise
        except StreamsleepError as error:  # Notes and hypnograms lie beside recordings, and are no fault.
            log.log(logging.INFO if doubtful else logging.ERROR, "skipped: %s", error)
            failures += not doubtful
            continue
        nights, began = nights + 1, f"{datetime.fromtimestamp(stored.start):%Y-%m-%d %H:%M}"
        log.info("%s is %s night %d, of %s", path, "already" if was_there else "now", stored.id, began)
        if not was_there:
            print(stored.id, flush=True)
    raise typer.Exit(1 if failures or not nights else 0)


@app.command(epilog="Example: streamsleep nights assign 3 4 --participant P01")
def assign(
    context: typer.Context, references: NightsArgument, participant: SleeperOption = None, store: OwnStoreOption = None
) -> None:
    """Set or correct the participant of nights."""
    from streamsleep.store.archive import open_archive

    if participant is None:
        raise typer.BadParameter("name the sleeper.", param_hint="--participant")
    with open_archive(store or context.obj) as archive:
        archive.assign(chosen := [archive.find(reference) for reference in references], participant)
    log.info('night %s now belongs to "%s"', ", ".join(str(stored.id) for stored in chosen), participant)


@app.command(epilog="Example: streamsleep nights rescore last --channel AF8-TP10")
def rescore(
    context: typer.Context,
    reference: NightArgument = "last",
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            rich_help_panel=options.SIGNAL,
            help="Score only this: one of the night's channels, or a pair such as AF7-TP9. Default: as it was live.",
        ),
    ] = None,
    fallback: options.FallbackOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    store: OwnStoreOption = None,
) -> None:
    """Score a night's samples again into a new night, and print its number."""
    from streamsleep.cli.progress import progress_bar
    from streamsleep.offline import stored
    from streamsleep.scoring.model import Model
    from streamsleep.stages import EPOCH_S

    before = stored.load_night(reference, store := store or context.obj)
    with progress_bar(f"night {before.number}", len(before.labels) * EPOCH_S) as advance:
        number = stored.rescore(before, store, Model(model, accelerator), channel or (), fallback or (), advance)
    after = stored.load_night(number, store).labels
    changed = sum(old.stage != new.stage for old, new in zip(before.labels, after, strict=False))
    log.info("night %d is night %d rescored; %d of %d epochs differ", number, before.number, changed, len(after))
    print(number)


@app.command(epilog="Example: streamsleep nights merge 7 8")
def merge(context: typer.Context, references: NightsArgument, store: OwnStoreOption = None) -> None:
    """Join nights that a restart has split into the earliest of them, and print its number."""
    from streamsleep.store import merging
    from streamsleep.store.archive import open_archive

    if len(references) < 2:
        raise typer.BadParameter("name the two nights to join.", param_hint="NIGHT")
    with open_archive(store or context.obj) as archive:
        parts = [archive.find(reference) for reference in references]
        number = merging.merge(archive, parts)
        epochs = archive.heard_epochs(archive.find(number))
    joined = ", ".join(str(part.id) for part in parts if part.id != number)
    log.info("night %s is now part of night %d, which has %d epochs", joined, number, epochs)
    print(number)


@app.command(epilog="Example: streamsleep nights delete 3 4")
def delete(
    context: typer.Context,
    references: NightsArgument,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask on a terminal.")] = False,
    store: OwnStoreOption = None,
) -> None:
    """Delete nights for good, with their samples."""
    from streamsleep.offline.stored import describe
    from streamsleep.store.archive import delete_nights, open_archive

    with open_archive(store or context.obj) as archive:
        doomed = list({stored.id: stored for stored in map(archive.find, references)}.values())
        if sys.stdin.isatty() and not yes:
            _print_table([describe(archive, stored) for stored in doomed])
            typer.confirm("Delete for good?", abort=True)
    delete_nights(store or context.obj, doomed)
    log.info("deleted night %s", ", ".join(str(stored.id) for stored in doomed))


def _print_table(nights: list[dict[str, Any]]) -> None:
    rows: list[tuple[str, ...]] = [("night", "start", "device", "in bed", "asleep", "state", "model", "")]
    for night in nights:
        start = f"{datetime.fromisoformat(night['start']).astimezone():%Y-%m-%d %H:%M}"
        in_bed, asleep = (f"{int(night[key] // 60)}:{int(night[key] % 60):02}" for key in _DURATIONS)
        state = night["state"] if night["rescored_from"] is None else f"rescored {night['rescored_from']}"
        rows.append((str(night["night"]), start, night["device"], in_bed, asleep, state, night["model"], _notes(night)))
    if any(names := [night["participant"] or "" for night in nights]):
        rows = [(*row[:2], name, *row[2:]) for row, name in zip(rows, ["participant", *names], strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.ljust, row, widths))).rstrip())


def _notes(night: dict[str, Any]) -> str:
    notes = {
        f"from {night['file']}": night["file"],
        f"merged with {', '.join(map(str, night['merged_from']))}": night["merged_from"],
        f"{night['corrected_epochs']} corrected": night["corrected_epochs"],
        "lights marked": (night["lights_off_s"], night["lights_on_s"]) != (None, None),
    }
    return "; ".join(note for note, applies in notes.items() if applies)
