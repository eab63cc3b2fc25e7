"""The state of a training run on disk: enough to resume it or to export from it."""

import pickle
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from streamsleep.errors import StreamsleepError
from streamsleep.formats.output import Output
from streamsleep.formats.own_files import CHECKPOINT

FORMAT_VERSION = 1
Weights = dict[str, Tensor]


@dataclass
class Checkpoint:
    """`run` says what is trained on what; `phases` how far each phase of the training has come."""

    run: dict[str, Any]
    phases: dict[str, dict[str, Any]] = field(default_factory=dict)
    weights: Weights | None = None  # of the whole network: the best so far, or the final ones
    examples: Tensor | None = None  # a few normalised epochs, for tracing and checking the export
    finished: bool = False


def checkpoint_output(path: Path) -> Output:
    """Replaces whatever is there: a command checks the path once, before it trains."""
    return Output(path, CHECKPOINT, overwrite=True, make_folder=True)


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    """Write a checkpoint; an interruption leaves the one before."""
    with checkpoint_output(path).open() as file:
        torch.save({"version": FORMAT_VERSION, **vars(checkpoint)}, file)


def load_checkpoint(path: Path) -> Checkpoint:
    """Read tensors and plain values only, so that a checkpoint cannot run code."""
    if not path.is_file():
        raise StreamsleepError(f"there is no checkpoint {path}. `streamsleep train --out M.ssm` writes M.ckpt.")
    damaged = StreamsleepError(
        f"{path} is damaged or no checkpoint. Name the .ckpt file that `streamsleep train` wrote."
    )
    if not zipfile.is_zipfile(path):
        raise damaged
    try:
        stored = dict(torch.load(path, map_location="cpu", weights_only=True))
        if (version := stored.pop("version")) > FORMAT_VERSION:
            raise StreamsleepError(
                f"{path} is a checkpoint of version {version}; this streamsleep reads version "
                f"{FORMAT_VERSION}. Upgrade streamsleep."
            )
        return Checkpoint(**stored)
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, pickle.UnpicklingError):
        raise damaged from None
