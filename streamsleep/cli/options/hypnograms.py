"""The options of every command that reads an expert's hypnogram."""

from typing import Annotated

import typer

HYPNOGRAM_PANEL = "Expert's hypnogram"

StageCodesOption = Annotated[
    str | None,
    typer.Option(
        "--stage-codes",
        metavar="CODES",
        help="What the numbers in a hypnogram mean: aasm, rk, ucddb, or a list such as 0=W,1=REM.",
        rich_help_panel=HYPNOGRAM_PANEL,
    ),
]
StageSecondsOption = Annotated[
    float | None,
    typer.Option(
        "--stage-seconds",
        metavar="SECONDS",
        help="How long each stage in a list lasts, or one unit of a hypnogram's times (60 for minutes). "
        "Default: what fits the recording's length.",
        rich_help_panel=HYPNOGRAM_PANEL,
    ),
]
