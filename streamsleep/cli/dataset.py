"""`streamsleep dataset`: fetch public scored nights, and prepare nights for training."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.groups import with_option_groups
from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.store import StoreOption
from streamsleep.cli.options.training import FrontEndOption, ReadingOptions, WakeMinutesOption
from streamsleep.errors import StreamsleepError

app = typer.Typer(
    no_args_is_help=True,
    help="Fetch public scored nights, and prepare nights for training.",
    epilog="Example: streamsleep dataset fetch sleep-edf",
)
logger = logging.getLogger(__name__)


class Corpus(StrEnum):
    sleep_edf = "sleep-edf"
    ucddb = "ucddb"
    boas = "boas"


class Subset(StrEnum):
    first_20 = "20"
    all_78 = "78"
    telemetry = "telemetry"


@app.command(epilog="Example: streamsleep dataset fetch sleep-edf --subset 78 --out DATA")
def fetch(
    corpus: Annotated[
        Corpus, typer.Argument(metavar="NAME", help="The data set: sleep-edf, ucddb, or boas (a headband).")
    ],
    subset: Annotated[
        Subset | None,
        typer.Option("--subset", metavar="NAME", help="Of sleep-edf: 20 (the default) or 78 subjects, or telemetry."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="DIR", help="Default: the data set's name.", rich_help_panel=OUTPUT_PANEL),
    ] = None,
    mirror: Annotated[
        str | None,
        typer.Option(
            "--mirror",
            envvar="STREAMSLEEP_MIRROR",
            metavar="URL",
            help="A server laid out as PhysioNet or, for boas, as OpenNeuro's S3 bucket.",
        ),
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Download recordings and hypnograms from PhysioNet or OpenNeuro. Run it again to resume."""
    from streamsleep.cli.training_output import progress_bar
    from streamsleep.train.data.bids import BOAS_CREDIT
    from streamsleep.train.data.download import fetch_files
    from streamsleep.train.data.openneuro import list_boas
    from streamsleep.train.data.physionet import list_corpus
    from streamsleep.train.provenance import credits_for

    if subset and corpus is not Corpus.sleep_edf:
        raise typer.BadParameter("only sleep-edf has subsets.", param_hint="--subset")
    folder = out or Path(corpus.value)
    if corpus is Corpus.boas:
        files, credits = list_boas(mirror), [BOAS_CREDIT]
    else:
        files = list_corpus("ucddb" if corpus is Corpus.ucddb else f"sleep-edf-{subset or 20}", mirror)
        credits = credits_for(Path(file.name).name for file in files)
    with progress_bar() as show:
        fetch_files(files, folder, show, overwrite=overwrite)
    unverified = sum(file.digest is None for file in files)
    checked = f"but {unverified} of them could be checked only by size" if unverified else "with checksums verified"
    print(f"{len(files)} files are in {folder}, {checked}")
    print(f"Credit: {'; '.join(credits)}")


@app.command(epilog="Example: streamsleep dataset prepare sleep-edf --front-end raw --out prepared")
@with_option_groups
def prepare(
    recordings: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA",
            help="Recordings with a hypnogram or your corrections beside them, or folders of these. "
            "A number or 'last' names a stored night that you have corrected, and 'corrected' names all of them.",
        ),
    ],
    *,
    out: Annotated[
        Path,
        typer.Option("--out", metavar="DIR", help="The folder for the prepared nights.", rich_help_panel=OUTPUT_PANEL),
    ],
    overwrite: OverwriteOption = False,
    reading: ReadingOptions,
    front_end: FrontEndOption = None,
    wake_minutes: WakeMinutesOption = 30,
    store: StoreOption = None,
) -> None:
    """Compute the features of scored nights once (bands, unless you name a front end), and save each as an .npz."""
    from streamsleep.cli.training_output import with_progress
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import PREPARED_NIGHT
    from streamsleep.train.data.pairing import files_of, find_recordings
    from streamsleep.train.data.prepare import prepare_files
    from streamsleep.train.data.prepared import UNSCORED, save_night

    preparation = reading.preparation(front_end or ("thinned" if reading.thinned else "bands"), wake_minutes)
    nights = find_recordings(recordings, store)
    inputs = files_of(nights)
    outputs = [
        Output(out / f"{files.path.stem}.npz", PREPARED_NIGHT, overwrite=overwrite, inputs=inputs, make_folder=True)
        for files in nights
    ]
    failures, epochs = [], 0
    for files, output in with_progress(zip(nights, outputs, strict=True), len(nights), "preparing"):
        try:
            night = prepare_files(files, preparation)
        except StreamsleepError as error:  # one bad night must not cost the rest of a corpus
            failures.append(error)
            continue
        with output.open() as file:
            save_night(night, file)
        epochs += int((night.targets != UNSCORED).sum())
    if len(failures) < len(nights):
        print(f"Prepared {len(nights) - len(failures)} of {len(nights)} nights in {out}: {epochs:,} scored epochs")
        for failure in failures[:-1]:
            logger.warning("%s", failure)
    if failures:
        raise failures[-1]
