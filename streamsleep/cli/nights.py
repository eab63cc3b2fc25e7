"""`streamsleep nights`"""

import json
import logging
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.exports import FORMAT_METAVAR, Format
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.store import STORE_PANEL, StoreOption
from streamsleep.errors import StreamsleepError, printable

app = typer.Typer(epilog="Example: streamsleep nights --json")
log = logging.getLogger(__name__)

_DURATIONS = ("time_in_bed_min", "total_sleep_min")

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
NightArgument = Annotated[str, typer.Argument(metavar="NIGHT", help="Its number in the list, its session, or last.")]
NightsArgument = Annotated[list[str], typer.Argument(metavar="NIGHT", help="Their numbers in the list, or sessions.")]


@app.callback(invoke_without_command=True)
def nights(context: typer.Context, store: StoreOption = None, as_json: options.JsonOption = False) -> None:
    """List, export, rescore, merge and delete stored nights."""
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


@app.command(epilog="Example: streamsleep nights export last --out last-night.edf")
def export(
    context: typer.Context,
    reference: NightArgument = "last",
    out: Annotated[
        Path,
        typer.Option(
            metavar="PATH",
            rich_help_panel=OUTPUT_PANEL,
            show_default=False,
            help="A file, or a folder. Default: the current folder.",
        ),
    ] = Path(),
    kind: Annotated[
        Format | None,
        typer.Option(
            "--format",
            metavar=FORMAT_METAVAR,
            rich_help_panel=OUTPUT_PANEL,
            help="Default: by the ending of --out, or edf.",
        ),
    ] = None,
    overwrite: OverwriteOption = False,
    store: OwnStoreOption = None,
) -> None:
    """Write a night as EDF+ (.edf), BDF+ (.bdf), CSV (.csv), BIDS events (.tsv) or for YASA (.txt)."""
    from streamsleep.offline.exports import ENDINGS, Export, format_of, tell_of_review
    from streamsleep.offline.stored import load_night, stage_lists

    try:
        name = kind or ("edf" if out.is_dir() else format_of(out))
    except StreamsleepError as error:
        raise typer.BadParameter(str(error), param_hint="--out") from error
    night = load_night(reference, store := store or context.obj)
    path = out / (night.file_stem + ENDINGS[name]) if out.is_dir() else out
    Export(path, name, overwrite=overwrite, private=True, earlier_lists=lambda: stage_lists(store)).write(night)
    tell_of_review(night)
    log.info("wrote %s", path)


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
    from streamsleep.dsp.kernel_loading import loading_kernels
    from streamsleep.offline import stored
    from streamsleep.scoring.model import Model
    from streamsleep.stages import EPOCH_S

    context.with_resource(loading_kernels())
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
    rows = [("night", "start", "device", "in bed", "asleep", "state", "model", "")]
    for night in nights:
        start = f"{datetime.fromisoformat(night['start']).astimezone():%Y-%m-%d %H:%M}"
        in_bed, asleep = (f"{int(night[key] // 60)}:{int(night[key] % 60):02}" for key in _DURATIONS)
        state = night["state"] if night["rescored_from"] is None else f"rescored {night['rescored_from']}"
        rows.append((str(night["night"]), start, night["device"], in_bed, asleep, state, night["model"], _notes(night)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.ljust, row, widths))).rstrip())


def _notes(night: dict[str, Any]) -> str:
    notes = {
        f"merged with {', '.join(map(str, night['merged_from']))}": night["merged_from"],
        f"{night['corrected_epochs']} corrected": night["corrected_epochs"],
        "lights marked": (night["lights_off_s"], night["lights_on_s"]) != (None, None),
    }
    return "; ".join(note for note, applies in notes.items() if applies)
