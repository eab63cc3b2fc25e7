"""The option that `tonight` and `settings` share."""

from pathlib import Path
from typing import Annotated

import typer

SETTINGS_PANEL = "Remembered choices"

SettingsOption = Annotated[
    Path | None,
    typer.Option(
        "--settings",
        envvar="STREAMSLEEP_SETTINGS",
        metavar="FILE",
        rich_help_panel=SETTINGS_PANEL,
        help="Another settings file, such as one for each sleeper. Default: settings.toml in your data directory.",
    ),
]
