"""`streamsleep report`"""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.live import StoreOption
from streamsleep.errors import StreamsleepError

if TYPE_CHECKING:
    from streamsleep.offline.report.page import Comparison
    from streamsleep.offline.report.subject import Subject

app = typer.Typer()
log = logging.getLogger(__name__)

_SLACK_EPOCHS = 2


@app.command()
def report(
    night: Annotated[str, typer.Argument(help="A recording, or a stored night's number or session, or last.")] = "last",
    out: Annotated[Path, typer.Option(help="The HTML file, or a folder.")] = Path(),
    hypnogram: Annotated[Path | None, typer.Option(help="An expert's hypnogram, to add the agreement.")] = None,
    stage_codes: Annotated[
        str | None, typer.Option(help="What its numbers mean: aasm, rk, ucddb, or a list like 0=W,1=REM.")
    ] = None,
    store: StoreOption = None,
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    thinned: options.ThinnedOption = False,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
) -> None:
    """Write a night's hypnogram, spectrogram and statistics into one HTML file."""
    from streamsleep.formats.output import replacing
    from streamsleep.offline.report.page import render_report
    from streamsleep.offline.report.subject import of_recording, of_stored_night
    from streamsleep.offline.stored import file_stem
    from streamsleep.store.archive import open_archive
    from streamsleep.store.database import FILE_NAME

    path = Path(night)
    for given in filter(None, (path, hypnogram)):
        if given.is_file() and out.is_file() and out.samefile(given):
            raise StreamsleepError(f"the report would overwrite {given}. Choose another --out.")
    if path.name == FILE_NAME or (path / FILE_NAME).is_file():
        store, night = path, "last"
    if night != "last" and (path.is_file() or path.suffix or len(path.parts) > 1):
        from streamsleep.cli.progress import progress_bar
        from streamsleep.offline.recording import naming
        from streamsleep.scoring.model import Model
        from streamsleep.sources.recording import RecordingSource

        source, stem = RecordingSource(path, channels=channel or (), unit=unit, rate_hz=rate), path.stem
        loaded = Model(model, accelerator)
        with progress_bar(path.name, source.duration_s) as advance, naming(path):
            subject = of_recording(source, loaded, thinned=thinned, on_progress=advance)
    else:
        if model is not None:
            log.warning("a stored night keeps its labels; for those of --model, use `streamsleep nights rescore`")
        with open_archive(store) as archive:
            archive.refuse_to_overwrite(out)
            stored = archive.find(night)
            subject, stem = of_stored_night(archive, stored), file_stem(stored)
    page = render_report(subject, None if hypnogram is None else _compare(subject, hypnogram, stage_codes))
    out = out / f"{stem}.html" if out.is_dir() else out
    with replacing(out) as file:
        file.write(page.encode(errors="replace"))
    log.info("wrote %s", out)


def _compare(subject: "Subject", path: Path, stage_codes: str | None) -> "Comparison":
    import numpy as np

    from streamsleep.formats.hypnograms import read_hypnogram
    from streamsleep.offline.report.page import Comparison
    from streamsleep.sleep.agreement import agreement, confusion_matrix
    from streamsleep.stages import Stage

    stages, count = list(Stage), len(subject.epochs)  # UNS is the last, so the code -1 finds it.
    expert = read_hypnogram(path, stage_codes=stage_codes)
    if count - len(expert) > _SLACK_EPOCHS or (expert[count + _SLACK_EPOCHS :] >= 0).any():
        log.warning("%s has %d epochs and the night %d; they are compared from their starts", path, len(expert), count)
    expert = np.pad(expert[:count], (0, max(0, count - len(expert))), constant_values=-1)
    first = {label.epoch: label for label in reversed(subject.labels)}
    final = np.array([stages.index(label.stage) for label in subject.epochs])
    provisional = np.array([stages.index(first[epoch].stage) for epoch in range(count)])
    both = (expert >= 0) & (final != stages.index(Stage.UNS))
    if not both.any():
        raise StreamsleepError(
            f"{path} scores none of the epochs that the model scores. Check that it is this night's."
        )
    figures = (agreement(confusion_matrix(expert[both], ours[both])) for ours in (final, provisional))
    return Comparison(path.name, [stages[code] for code in expert], int(both.sum()), *figures)
