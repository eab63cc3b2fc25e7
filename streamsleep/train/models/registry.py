"""The architectures by name."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.pairing import NightFiles
from streamsleep.train.data.prepared import load_night
from streamsleep.train.design import Design

if TYPE_CHECKING:
    from streamsleep.train.models.architecture import Architecture

# Module in streamsleep.train.models and class, by name, so that listing them needs no torch.
ARCHITECTURES = {
    "bands": ("bands", "Bands"),
    "sam": ("sam", "Sam"),
    "attnsleep": ("attnsleep", "AttnSleep"),
    "tinysleepnet": ("tinysleepnet", "TinySleepNet"),
    "selective-ae": ("selective_ae", "SelectiveAutoEncoder"),
}


def architecture_class(name: str) -> "type[Architecture]":
    """The class behind `--arch NAME`."""
    if name not in ARCHITECTURES:
        raise StreamsleepError(f"no architecture is named {name!r}. Choose from {', '.join(ARCHITECTURES)}.")
    module, class_name = ARCHITECTURES[name]
    found: type[Architecture] = getattr(import_module(f"streamsleep.train.models.{module}"), class_name)
    return found


def with_front_end(design: Design, files: Sequence[NightFiles], asked: str | None, *, thinned: bool) -> Design:
    """The design on the front end asked for, else that of the prepared nights, else its own. Checks it."""
    architecture = architecture_class(design.arch)
    prepared = next((night.path for night in files if night.prepared), None)
    front_end = asked or (load_night(prepared).front_end if prepared else architecture.front_ends[-1 if thinned else 0])
    return architecture(replace(design, front_end=front_end)).design
