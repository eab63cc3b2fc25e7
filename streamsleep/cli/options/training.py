"""Options that dataset, train, evaluate, cv and export share."""

import importlib.util
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.errors import StreamsleepError

_DATA, _NETWORK, _SCHEDULE = "Reading recordings", "Network", "Schedule"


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
        raise StreamsleepError(f"this command needs {missing[0]}. Install the extra: pip install 'streamsleep[train]'.")


DataArgument = Annotated[
    list[Path], typer.Argument(help="Prepared nights (.npz), recordings with hypnograms, or folders of them.")
]
FrontEndOption = Annotated[
    str | None,
    typer.Option("--front-end", help="bands, raw, thinned, handcrafted or handcrafted-thinned.", rich_help_panel=_DATA),
]
StageCodesOption = Annotated[
    str | None,
    typer.Option("--stage-codes", help="What the numbers in a hypnogram mean, if unclear.", rich_help_panel=_DATA),
]
WakeMinutesOption = Annotated[
    float | None,
    typer.Option(
        "--wake-minutes", min=0, help="Wake to keep before and after sleep; inf keeps all.", rich_help_panel=_DATA
    ),
]
SubjectPatternOption = Annotated[
    str | None,
    typer.Option(
        "--subject-pattern",
        help="A regular expression that finds the subject in a recording's name, such as '^[^_]+'.",
        rich_help_panel=_DATA,
    ),
]
ArchOption = Annotated[
    str | None,
    typer.Option(
        "--arch",
        help="bands (the shipped model, and the default), sam, attnsleep, tinysleepnet or selective-ae.",
        rich_help_panel=_NETWORK,
    ),
]
EncoderOption = Annotated[
    str | None,
    typer.Option(
        "--encoder",
        help="attention or convolution, in place of the architecture's own; for sam also lstm.",
        rich_help_panel=_NETWORK,
    ),
]
LossOption = Annotated[Loss | None, typer.Option("--loss", help="Default: the paper's.", rich_help_panel=_NETWORK)]
HassOption = Annotated[
    bool, typer.Option("--hass", help="Put hybrid attention before a waveform architecture.", rich_help_panel=_NETWORK)
]
BidirectionalOption = Annotated[
    bool, typer.Option("--bidirectional", help="sam, selective-ae: the offline form.", rich_help_panel=_NETWORK)
]
InputEpochsOption = Annotated[
    int | None, typer.Option("--input-epochs", help="attnsleep: 1 (the default) or 3.", rich_help_panel=_NETWORK)
]
WithoutOption = Annotated[
    list[AttnSleepPart] | None,
    typer.Option("--without", help="attnsleep: leave a part out; repeatable.", rich_help_panel=_NETWORK),
]
AttentionOption = Annotated[
    Attention | None,
    typer.Option("--attention", help="selective-ae: the mode. Default: fixed.", rich_help_panel=_NETWORK),
]
OrderOption = Annotated[
    int | None,
    typer.Option(
        "--order", min=0, max=29, help="selective-ae: past seconds it sees. Default: 5.", rich_help_panel=_NETWORK
    ),
]
TeachersOption = Annotated[
    int,
    typer.Option(
        "--teachers",
        min=0,
        max=16,
        help="bands: first train this many networks to learn from.",
        rich_help_panel=_NETWORK,
    ),
]
SeedOption = Annotated[
    int, typer.Option("--seed", min=0, max=2**32, help="Decides the split and the weights.", rich_help_panel=_SCHEDULE)
]
PassesOption = Annotated[
    int | None,
    typer.Option("--passes", min=1, help="Rounds through the nights. Default: the paper's.", rich_help_panel=_SCHEDULE),
]
BatchSizeOption = Annotated[
    int | None, typer.Option("--batch-size", min=2, help="Stretches of a night per step.", rich_help_panel=_SCHEDULE)
]
LearningRateOption = Annotated[
    float | None,
    typer.Option("--learning-rate", min=1e-9, help="The peak of the schedule.", rich_help_panel=_SCHEDULE),
]
PatienceOption = Annotated[
    int | None,
    typer.Option("--patience", min=1, help="Stop after this many passes without a gain.", rich_help_panel=_SCHEDULE),
]
ValidationShareOption = Annotated[
    float,
    typer.Option(
        "--validation-share",
        min=0,
        max=0.9,
        help="Share of the subjects that choose the best pass; 0 trains on all.",
        rich_help_panel=_SCHEDULE,
    ),
]
ResumeOption = Annotated[
    bool, typer.Option("--resume", help="Go on from the checkpoint, if there is one.", rich_help_panel=_SCHEDULE)
]
ScoresOption = Annotated[
    Path | None, typer.Option("--scores", help="Results of `cv`, to record in the bundle as its held-out scores.")
]
