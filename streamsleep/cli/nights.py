"""`streamsleep nights`"""

import json
import logging
import sys
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.errors import printable

app = typer.Typer()
log = logging.getLogger(__name__)

_DURATIONS = ("time_in_bed_min", "total_sleep_min")

StoreOption = Annotated[
    Path | None,
    typer.Option("--store", metavar="DIR", help="Default: STREAMSLEEP_STORE, or else your data directory."),
]
NightArgument = Annotated[str, typer.Argument(help="Its number in the list, its session, or last.")]


class Format(StrEnum):
    edf = "edf"
    bdf = "bdf"
    csv = "csv"
    bids = "bids"
    yasa = "yasa"


@app.callback(invoke_without_command=True)
def nights(
    context: typer.Context,
    store: Annotated[Path | None, typer.Option(envvar="STREAMSLEEP_STORE", metavar="DIR", help="The store.")] = None,
    as_json: options.JsonOption = False,
) -> None:
    """List, export, rescore and delete stored nights."""
    context.obj = store
    if context.invoked_subcommand is None:
        list_nights(context, None, as_json)


@app.command("list")
def list_nights(context: typer.Context, store: StoreOption = None, as_json: options.JsonOption = False) -> None:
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


@app.command()
def export(
    context: typer.Context,
    night: NightArgument = "last",
    out: Annotated[Path, typer.Option(help="A file, or a folder.")] = Path(),
    kind: Annotated[Format | None, typer.Option("--format", help="Default: by the ending of --out, or edf.")] = None,
    store: StoreOption = None,
) -> None:
    """Write a night as EDF+ (.edf), BDF+ (.bdf), CSV (.csv), BIDS events (.tsv) or for YASA (.txt)."""
    from streamsleep.offline import stored as stored_nights
    from streamsleep.store.archive import open_archive

    by_suffix = {Path(f"x{ending}").suffix: name for name, ending in stored_nights.ENDINGS.items()}
    name = kind or ("edf" if out.is_dir() else by_suffix.get(out.suffix.lower()))
    if name is None:
        raise typer.BadParameter(f"it is no folder and ends in none of {' '.join(by_suffix)}.", param_hint="--out")
    with open_archive(store or context.obj) as archive:
        stored = archive.find(night)
        path = out / (stored_nights.file_stem(stored) + stored_nights.ENDINGS[name]) if out.is_dir() else out
        archive.refuse_to_overwrite(path)
        stored_nights.export(archive, stored, name, path)
    log.info("wrote %s", path)


@app.command()
def rescore(
    context: typer.Context,
    night: NightArgument = "last",
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    store: StoreOption = None,
) -> None:
    """Score a night's samples again into a new night, and print its number."""
    from streamsleep.cli.progress import progress_bar
    from streamsleep.offline import stored as stored_nights
    from streamsleep.scoring.model import Model
    from streamsleep.stages import EPOCH_S
    from streamsleep.store.archive import open_archive

    with open_archive(store or context.obj) as archive:
        stored = archive.find(night)
        before = stored_nights.hypnogram_of(archive.labels_in_bed(stored))
        with progress_bar(f"night {stored.id}", len(before) * EPOCH_S) as advance:
            number = stored_nights.rescore(archive, stored, Model(model, accelerator), advance)
        after = stored_nights.hypnogram_of(archive.labels(archive.find(str(number))))
    changed = sum(old != new for old, new in zip(before, after, strict=False))
    log.info("night %d is night %d rescored; %d of %d epochs differ", number, stored.id, changed, len(after))
    print(number)


@app.command()
def delete(
    context: typer.Context,
    references: Annotated[list[str], typer.Argument(metavar="NIGHT...", help="Numbers in the list, or sessions.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask on a terminal.")] = False,
    store: StoreOption = None,
) -> None:
    """Delete nights for good, with their samples."""
    from streamsleep.offline.stored import describe
    from streamsleep.store.archive import open_archive

    with open_archive(store or context.obj) as archive:
        doomed = list({stored.id: stored for stored in map(archive.find, references)}.values())
        if sys.stdin.isatty() and not yes:
            _print_table([describe(archive, stored) for stored in doomed])
            typer.confirm("Delete for good?", abort=True)
        archive.delete(doomed)
    log.info("deleted night %s", ", ".join(str(stored.id) for stored in doomed))


def _print_table(nights: list[dict[str, Any]]) -> None:
    rows = [("night", "start", "device", "in bed", "asleep", "state", "model")]
    for night in nights:
        start = f"{datetime.fromisoformat(night['start']).astimezone():%Y-%m-%d %H:%M}"
        in_bed, asleep = (f"{int(night[key] // 60)}:{int(night[key] % 60):02}" for key in _DURATIONS)
        state = night["state"] if night["rescored_from"] is None else f"rescored {night['rescored_from']}"
        rows.append((str(night["night"]), start, night["device"], in_bed, asleep, state, night["model"]))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(printable("  ".join(map(str.ljust, row, widths))).rstrip())
