"""The options that train and cv share, checked and turned into a design, settings and nights."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from streamsleep.cli.training_output import with_progress
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle
from streamsleep.train.data.pairing import find_nights
from streamsleep.train.data.prepare import HIGH_PASS_HZ, Preparation, channels_for, read_nights
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import restore_bundle
from streamsleep.train.fitting.checkpoint import load_checkpoint
from streamsleep.train.fitting.trainer import training_device
from streamsleep.train.models.registry import with_front_end


def read_request(
    options: Mapping[str, Any], data: Sequence[Path], checkpoints: Iterable[Path], parent: Bundle | None = None
) -> tuple[Design, Settings, list[PreparedNight]]:
    """Every check that needs no data comes before the nights are read."""
    settings = Settings(**{field.name: options[field.name] for field in fields(Settings)})
    training_device(settings.accelerator)
    if not options["resume"]:
        _protect_unfinished(checkpoints)
    files = find_nights(data)
    chosen = {field.name: value for field in fields(Design) if (value := options.get(field.name)) or value == 0}
    chosen["without"] = tuple(sorted({str(part) for part in options["without"] or ()}))
    design = Design(**chosen)
    channels = tuple(options["channel"] or ())
    if parent:
        design = _inherited(parent, chosen)
        channels = channels_for(parent.manifest, channels)
    else:
        design = with_front_end(design, files, options["front_end"], thinned=options["thinned"])
    preparation = Preparation(
        design.front_end,
        channels,
        high_pass_hz=parent.manifest.high_pass_hz if parent else HIGH_PASS_HZ,
        **{
            name: options[name]
            for name in ("thinned", "unit", "rate_hz", "stage_codes", "wake_minutes", "subject_pattern")
        },
    )
    return design, settings, list(with_progress(read_nights(files, preparation), len(files), "reading"))


def _inherited(parent: Bundle, chosen: Mapping[str, Any]) -> Design:
    design = restore_bundle(parent)[0].design
    for name, value in chosen.items():
        if value and value != getattr(design, name):
            raise StreamsleepError(
                f"--from keeps the design of {parent.manifest.name}. Leave out --{name.replace('_', '-')}."
            )
    return design


def _protect_unfinished(checkpoints: Iterable[Path]) -> None:
    for path in checkpoints:
        if path.exists() and not load_checkpoint(path).finished:
            raise StreamsleepError(f"{path} holds an unfinished run. Add --resume, or delete it to start again.")
