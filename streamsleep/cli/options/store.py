"""The option of every command that reads stored nights."""

from typing import Annotated

import typer

STORE_PANEL = "Stored nights"

# Text and not a Path, which would drop a slash of postgresql://.
StoreOption = Annotated[
    str | None,
    typer.Option(
        "--store",
        envvar="STREAMSLEEP_STORE",
        metavar="DIR|URL",
        rich_help_panel=STORE_PANEL,
        help="The night store: a folder, or a fleet's postgresql:// address. Default: your data directory.",
    ),
]
