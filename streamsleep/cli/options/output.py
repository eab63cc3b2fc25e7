"""The option of every command that writes a file."""

from typing import Annotated

import typer

OUTPUT_PANEL = "Output"

OverwriteOption = Annotated[
    bool,
    typer.Option(
        "--overwrite",
        help="Replace a file even if streamsleep did not write it. An input is never replaced.",
        rich_help_panel=OUTPUT_PANEL,
    ),
]
