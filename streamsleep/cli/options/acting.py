"""Options for alarms, sounds and events."""

from typing import Annotated

import typer

_PANEL = "Acting on sleep"

AlarmOption = Annotated[
    str | None,
    typer.Option(
        "--alarm",
        envvar="STREAMSLEEP_ALARM",
        metavar="FROM-UNTIL",
        rich_help_panel=_PANEL,
        help="Wake me in light sleep within a window such as 06:30-07:00, or at one time such as 07:00. "
        "`off` also cancels an alarm that was set on the page.",
    ),
]
WebhookOption = Annotated[
    str | None,
    typer.Option(
        "--webhook",
        envvar="STREAMSLEEP_WEBHOOK",
        metavar="URL",
        rich_help_panel=_PANEL,
        help="Call this address when an alarm rings, such as an ntfy topic or a Home Assistant webhook.",
    ),
]
RingOption = Annotated[
    bool,
    typer.Option(
        "--ring/--no-ring", envvar="STREAMSLEEP_RING", rich_help_panel=_PANEL, help="Ring alarms on this machine too."
    ),
]
SpeakerOption = Annotated[
    str | None,
    typer.Option(
        "--speaker",
        envvar="STREAMSLEEP_SPEAKER",
        metavar="NAME",
        rich_help_panel=_PANEL,
        help="The audio output for cues and alarms, by a part of its name. Default: the system's.",
    ),
]
EventsOption = Annotated[
    bool,
    typer.Option(
        "--events",
        envvar="STREAMSLEEP_EVENTS",
        rich_help_panel=_PANEL,
        help="Detect spindles and slow waves, publish them on the topic event, and store them.",
    ),
]
InvertOption = Annotated[
    bool,
    typer.Option(
        "--invert",
        envvar="STREAMSLEEP_INVERT",
        rich_help_panel=_PANEL,
        help="Flip the EEG's sign for slow waves and their phase, if the reference lies above the electrode.",
    ),
]
