"""Options that dataset, train, evaluate, cv and export share."""

import importlib.util
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamsleep.cli.options.hypnograms import StageCodesOption, StageSecondsOption
from streamsleep.cli.options.output import OUTPUT_PANEL
from streamsleep.cli.options.scoring import (
    Accelerator,
    AcceleratorOption,
    ChannelOption,
    FallbackOption,
    RateOption,
    ThinnedOption,
    UnitOption,
)
from streamsleep.cli.options.store import StoreOption
from streamsleep.errors import StreamsleepError, install_advice

if TYPE_CHECKING:
    from streamsleep.train.data.prepare import Preparation


class Loss(StrEnum):
    cross_entropy = "cross-entropy"
    class_aware = "class-aware"


class AttnSleepPart(StrEnum):
    afr = "afr"
    tce = "tce"


class Attention(StrEnum):
    standard = "standard"
    fixed = "fixed"
    adaptive = "adaptive"


def require_train_extra() -> None:
    """One line in place of an ImportError on the base install."""
    if missing := [name for name in ("torch", "onnx", "scipy") if importlib.util.find_spec(name) is None]:
        raise StreamsleepError(f"this command needs {missing[0]}. {install_advice('train')}")


def _nights(flag: str, metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Preparing nights", **limits)


def _network(flag: str, metavar: str | None, text: str, **limits: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Network", **limits)


def _schedule(flag: str, metavar: str | None, text: str, **limits: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Schedule", **limits)


DATA_HELP = (
    "Prepared nights (.npz), recordings with a hypnogram or your corrections beside them, or folders of these. "
    "A number or 'last' names a stored night that you have corrected, and 'corrected' names all of them."
)
FrontEndOption = Annotated[
    str | None,
    _nights("--front-end", "NAME", "The features: bands, raw, thinned, handcrafted or handcrafted-thinned."),
]
WakeMinutesOption = Annotated[
    float | None,
    _nights("--wake-minutes", "MINUTES", "How much wake counts before and after sleep; inf is all of it.", min=0),
]
ScoresOption = Annotated[
    Path | None,
    typer.Option(
        "--scores",
        metavar="DIR",
        help="The results of `cv`, to record in the bundle as its held-out scores.",
        rich_help_panel=OUTPUT_PANEL,
    ),
]
FromOption = Annotated[
    Path | None, typer.Option("--from", metavar="FILE.ssm", help="Fine-tune this bundle; 'default' is the shipped one.")
]
BundleOption = Annotated[
    Path, typer.Option("--out", metavar="FILE.ssm", help="The model bundle to write.", rich_help_panel=OUTPUT_PANEL)
]


@dataclass(frozen=True)
class ReadingOptions:
    channel: ChannelOption = None
    fallback: FallbackOption = None
    unit: UnitOption = None
    rate_hz: RateOption = None
    thinned: ThinnedOption = False
    stage_codes: StageCodesOption = None
    stage_seconds: StageSecondsOption = None
    subject_pattern: Annotated[
        str | None,
        _nights("--subject-pattern", "REGEX", "Finds the subject in a recording's name, such as '^[^_]+'."),
    ] = None

    def preparation(self, front_end: str, wake_minutes: float | None) -> "Preparation":
        from streamsleep.train.data.prepare import Preparation

        same_names = {name: value for name, value in vars(self).items() if name not in ("channel", "fallback")}
        channels, fallbacks = tuple(self.channel or ()), tuple(self.fallback or ())
        return Preparation(front_end, channels, fallbacks=fallbacks, wake_minutes=wake_minutes, **same_names)


@dataclass(frozen=True)
class NetworkOptions:
    """Named as the fields of `Design`."""

    arch: Annotated[
        str | None,
        _network("--arch", "NAME", "bands (the default, as shipped), sam, attnsleep, tinysleepnet or selective-ae."),
    ] = None
    encoder: Annotated[
        str | None,
        _network("--encoder", "NAME", "attention or convolution, in place of the architecture's; for sam also lstm."),
    ] = None
    loss: Annotated[
        Loss | None, _network("--loss", "NAME", "cross-entropy or class-aware. Default: the architecture's.")
    ] = None
    hass: Annotated[bool, _network("--hass", None, "Put hybrid attention before a waveform architecture.")] = False
    bidirectional: Annotated[
        bool, _network("--bidirectional", None, "sam, selective-ae: train the offline form, which sees later epochs.")
    ] = False
    input_epochs: Annotated[int | None, _network("--input-epochs", "N", "attnsleep: 1 (the default) or 3.")] = None
    without: Annotated[
        list[AttnSleepPart] | None, _network("--without", "PART", "attnsleep: leave out afr or tce; repeatable.")
    ] = None
    attention: Annotated[
        Attention | None, _network("--attention", "MODE", "selective-ae: standard, fixed (the default) or adaptive.")
    ] = None
    order: Annotated[
        int | None, _network("--order", "SECONDS", "selective-ae: how far back it sees. Default: 5.", min=0, max=29)
    ] = None
    teachers: Annotated[
        int, _network("--teachers", "N", "bands: first train this many networks to learn from.", min=0, max=16)
    ] = 0


@dataclass(frozen=True)
class ScheduleOptions:
    """Named as the fields of `Settings`."""

    seed: Annotated[int, _schedule("--seed", "N", "Decides the split and the weights.", min=0, max=2**32)] = 0
    passes: Annotated[
        int | None, _schedule("--passes", "N", "Rounds through the nights. Default: the architecture's.", min=1)
    ] = None
    batch_size: Annotated[int | None, _schedule("--batch-size", "N", "Stretches of a night in a step.", min=2)] = None
    learning_rate: Annotated[
        float | None, _schedule("--learning-rate", "RATE", "The peak of the schedule.", min=1e-9)
    ] = None
    patience: Annotated[
        int | None, _schedule("--patience", "N", "Stop after this many passes without a gain.", min=1)
    ] = None
    validation_share: Annotated[
        float,
        _schedule(
            "--validation-share", "SHARE", "Of the subjects, to choose the best pass; 0 trains on all.", min=0, max=0.9
        ),
    ] = 0.15
    accelerator: AcceleratorOption = Accelerator.auto


@dataclass(frozen=True)
class TrainingOptions:
    """All that `train` and `cv` have in common."""

    network: NetworkOptions
    schedule: ScheduleOptions
    reading: ReadingOptions
    resume: Annotated[bool, _schedule("--resume", None, "Go on from the checkpoint, if there is one.")] = False
    front_end: FrontEndOption = None
    wake_minutes: WakeMinutesOption = 30
    store: StoreOption = None
