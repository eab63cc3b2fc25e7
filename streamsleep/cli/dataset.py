"""`streamsleep dataset`: fetch public scored nights, and prepare nights for training."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import training as shared
from streamsleep.cli.options.scoring import ChannelOption, RateOption, ThinnedOption, UnitOption
from streamsleep.errors import StreamsleepError

app = typer.Typer(no_args_is_help=True, help="Fetch public scored nights, and prepare nights for training.")
logger = logging.getLogger(__name__)


class Corpus(StrEnum):
    sleep_edf = "sleep-edf"
    ucddb = "ucddb"


class Subset(StrEnum):
    first_20 = "20"
    all_78 = "78"
    telemetry = "telemetry"


@app.command()
def fetch(
    corpus: Annotated[Corpus, typer.Argument(help="Which data set.")],
    subset: Annotated[
        Subset | None, typer.Option("--subset", help="Of sleep-edf: 20 (the default) or 78 subjects, or telemetry.")
    ] = None,
    out: Annotated[Path | None, typer.Option("--out", help="The folder. Default: the data set's name.")] = None,
    mirror: Annotated[
        str,
        typer.Option("--mirror", envvar="STREAMSLEEP_MIRROR", metavar="URL", help="A server laid out as PhysioNet."),
    ] = "https://physionet.org/files",
) -> None:
    """Download recordings and hypnograms from PhysioNet. Run it again to resume."""
    from streamsleep.cli.training_output import progress_bar
    from streamsleep.train.data.physionet import fetch_corpus
    from streamsleep.train.provenance import credits_for

    if subset and corpus is not Corpus.sleep_edf:
        raise typer.BadParameter("only sleep-edf has subsets.", param_hint="--subset")
    folder = out or Path(corpus.value)
    with progress_bar() as show:
        paths = fetch_corpus("ucddb" if corpus is Corpus.ucddb else f"sleep-edf-{subset or 20}", folder, mirror, show)
    print(f"{len(paths)} files are in {folder}, with checksums verified")
    print(f"Credit: {'; '.join(credits_for(path.name for path in paths))}")


@app.command()
def prepare(
    recordings: Annotated[list[Path], typer.Argument(help="Recordings with hypnograms beside them, or folders.")],
    out: Annotated[Path, typer.Option("--out", help="The folder for the prepared nights.")],
    front_end: shared.FrontEndOption = None,
    channel: ChannelOption = None,
    unit: UnitOption = None,
    rate_hz: RateOption = None,
    thinned: ThinnedOption = False,
    stage_codes: shared.StageCodesOption = None,
    wake_minutes: shared.WakeMinutesOption = 30,
    subject_pattern: shared.SubjectPatternOption = None,
) -> None:
    """Run scored recordings through a front end (bands unless you name one), one .npz each."""
    from streamsleep.cli.training_output import with_progress
    from streamsleep.train.atomic import require_writable
    from streamsleep.train.data.pairing import find_recordings
    from streamsleep.train.data.prepare import Preparation, prepare_night
    from streamsleep.train.data.prepared import UNSCORED, save_night

    preparation = Preparation(
        front_end or ("thinned" if thinned else "bands"),
        tuple(channel or ()),
        thinned,
        unit,
        stage_codes,
        wake_minutes,
        subject_pattern=subject_pattern,
        rate_hz=rate_hz,
    )
    pairs = find_recordings(recordings)
    require_writable(out / "night.npz")
    failures, epochs = [], 0
    for recording, hypnogram in with_progress(pairs, len(pairs), "preparing"):
        try:
            night = prepare_night(recording, hypnogram, preparation)
        except StreamsleepError as error:  # one bad night must not cost the rest of a corpus
            failures.append(error)
            continue
        save_night(night, out / f"{recording.stem}.npz")
        epochs += int((night.targets != UNSCORED).sum())
    if len(failures) < len(pairs):
        print(f"Prepared {len(pairs) - len(failures)} of {len(pairs)} nights in {out}: {epochs:,} scored epochs")
        for failure in failures[:-1]:
            logger.warning("%s", failure)
    if failures:
        raise failures[-1]
