"""Options that `run`, `demo` and `replay` share."""

import math
import re
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.scoring import BROKER

SOURCE, _PHONE, _ACTING, STORE, _ENDING = "Source", "Phone", "Acting on sleep", "Night store", "Limits"
_LONGEST_NAME = 64


def parse_speed(text: str) -> float:
    try:
        speed = math.inf if text.casefold() == "max" else float(text.casefold().removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise typer.BadParameter(f'"{text}" is neither a positive number nor max.', param_hint="--speed")
    return speed


def only_a_folder(store: Path | None) -> Path | None:
    # A database's URL would become a folder that is named after its password.
    if store is not None and re.match(r"[A-Za-z][\w+.-]+:[/\\]", str(store)):
        raise typer.BadParameter("this command keeps nights in a folder. PostgreSQL is for `streamsleep fleet`.")
    return store


def participant_name(name: str | None) -> str | None:
    if name is not None and not (name.isprintable() and 0 < len(name.strip()) <= _LONGEST_NAME):
        raise typer.BadParameter(f"a participant's name is 1 to {_LONGEST_NAME} printable characters, such as P01.")
    return name and name.strip()


SpeedOption = Annotated[
    str, typer.Option("--speed", envvar="STREAMSLEEP_SPEED", metavar="N|max", help="Times faster than real time.")
]
PortOption = Annotated[
    int | None,
    typer.Option(
        "--port",
        envvar="STREAMSLEEP_PORT",
        min=0,
        max=65535,
        metavar="PORT",
        rich_help_panel=BROKER,
        help="The embedded broker's port; 0 takes a free one. Default: 1883.",
    ),
]
WebOption = Annotated[
    bool, typer.Option("--web/--no-web", envvar="STREAMSLEEP_WEB", rich_help_panel=_PHONE, help="Serve the phone page.")
]
WebPortOption = Annotated[
    int | None,
    typer.Option(
        "--web-port",
        envvar="STREAMSLEEP_WEB_PORT",
        min=0,
        max=65535,
        metavar="PORT",
        rich_help_panel=_PHONE,
        help="The page's port. Default: 8420, or a free one if that is taken.",
    ),
]
LanOption = Annotated[
    bool,
    typer.Option(
        "--lan",
        envvar="STREAMSLEEP_LAN",
        rich_help_panel=_PHONE,
        help="Let phones and headbands on the local network in, with a token.",
    ),
]
HopOption = Annotated[
    float | None,
    typer.Option(
        "--hop",
        envvar="STREAMSLEEP_HOP",
        min=1,
        max=30,
        metavar="SECONDS",
        rich_help_panel=_ACTING,
        help="Also score the last 30 s this often, on the topic nowcast.",
    ),
]
RulesOption = Annotated[
    Path | None,
    typer.Option(
        "--rules",
        envvar="STREAMSLEEP_RULES",
        metavar="FILE",
        rich_help_panel=_ACTING,
        help="A TOML file of cues and alarms.",
    ),
]
MarkersOption = Annotated[
    bool,
    typer.Option(
        "--lsl-markers",
        envvar="STREAMSLEEP_LSL_MARKERS",
        rich_help_panel=_ACTING,
        help="Also publish labels and triggers as LSL markers.",
    ),
]
HomeAssistantOption = Annotated[
    bool,
    typer.Option(
        "--home-assistant",
        envvar="STREAMSLEEP_HOME_ASSISTANT",
        rich_help_panel=_ACTING,
        help="Announce each device to Home Assistant.",
    ),
]
StoreOption = Annotated[
    Path | None,
    typer.Option(
        "--store",
        envvar="STREAMSLEEP_STORE",
        callback=only_a_folder,
        metavar="FOLDER",
        rich_help_panel=STORE,
        help="Where nights are kept. Default: your data directory.",
    ),
]
NoStoreOption = Annotated[
    bool, typer.Option("--no-store", envvar="STREAMSLEEP_NO_STORE", rich_help_panel=STORE, help="Keep nothing.")
]
ParticipantOption = Annotated[
    str | None,
    typer.Option(
        "--participant",
        envvar="STREAMSLEEP_PARTICIPANT",
        callback=participant_name,
        metavar="NAME",
        rich_help_panel=STORE,
        help="Who sleeps, such as P01. It is stored with the night, and stands in the exports.",
    ),
]
MaxDevicesOption = Annotated[
    int,
    typer.Option(
        "--max-devices",
        envvar="STREAMSLEEP_MAX_DEVICES",
        min=1,
        metavar="N",
        rich_help_panel=_ENDING,
        help="Refuse any devices beyond this many.",
    ),
]
ForgetAfterOption = Annotated[
    float,
    typer.Option(
        "--forget-after",
        envvar="STREAMSLEEP_FORGET_AFTER",
        min=1,
        metavar="SECONDS",
        rich_help_panel=_ENDING,
        help="End a night after this long without samples.",
    ),
]
ExitWhenIdleOption = Annotated[
    float | None,
    typer.Option(
        "--exit-when-idle",
        envvar="STREAMSLEEP_EXIT_WHEN_IDLE",
        min=0,
        metavar="SECONDS",
        rich_help_panel=_ENDING,
        help="End the night and exit when samples have come and then stopped for this long.",
    ),
]
