"""The options that train and cv share, checked and turned into a design, settings and nights."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from streamsleep.cli.options.training import TrainingOptions
from streamsleep.cli.training_output import with_progress
from streamsleep.errors import StreamsleepError
from streamsleep.formats.output import Output
from streamsleep.formats.own_files import CHECKPOINT
from streamsleep.scoring.bundle import Bundle
from streamsleep.train.data.pairing import NightFiles, files_of
from streamsleep.train.data.prepare import read_nights
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import restore_bundle
from streamsleep.train.fitting.checkpoint import load_checkpoint
from streamsleep.train.fitting.trainer import training_device
from streamsleep.train.models.registry import with_front_end


def check_checkpoints(paths: Iterable[Path], files: Sequence[NightFiles], *, resume: bool, overwrite: bool) -> None:
    """Training writes these after every pass, so they are checked once, before it begins."""
    for path in paths:
        Output(path, CHECKPOINT, overwrite=overwrite, inputs=files_of(files), make_folder=True)
        if not (resume or overwrite) and CHECKPOINT.matches(path) and not load_checkpoint(path).finished:
            raise StreamsleepError(f"{path} holds an unfinished run. Add --resume, or --overwrite to start again.")


def read_request(
    options: TrainingOptions, files: Sequence[NightFiles], parent: Bundle | None = None
) -> tuple[Design, Settings, list[PreparedNight]]:
    """Every check that needs no data comes before the nights are read."""
    settings = Settings(**vars(options.schedule))
    training_device(settings.accelerator)
    chosen = {name: value for name, value in vars(options.network).items() if value is not None}
    chosen["without"] = tuple(sorted({str(part) for part in options.network.without or ()}))
    if parent:
        design = _inherited(parent, chosen)
    else:
        design = with_front_end(Design(**chosen), files, options.front_end, thinned=options.reading.thinned)
    preparation = options.reading.preparation(design.front_end, options.wake_minutes)
    if parent:
        preparation = preparation.for_model(parent.manifest)
    return design, settings, list(with_progress(read_nights(files, preparation), len(files), "reading"))


def _inherited(parent: Bundle, chosen: Mapping[str, Any]) -> Design:
    design = restore_bundle(parent)[0].design
    for name, value in chosen.items():
        if value and value != getattr(design, name):
            raise StreamsleepError(
                f"--from keeps the design of {parent.manifest.name}. Leave out --{name.replace('_', '-')}."
            )
    return design
