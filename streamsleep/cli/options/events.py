"""Options for spindles and slow waves."""

from typing import Annotated

import typer

from streamsleep.errors import StreamsleepError
from streamsleep.sleep.events.threshold import parse_threshold


def _checked(text: str | None) -> str | None:
    try:
        if text is not None:
            parse_threshold(text)
    except StreamsleepError as error:
        raise typer.BadParameter(str(error)) from error
    return text


SlowWaveThresholdOption = Annotated[
    str | None,
    typer.Option(
        "--slow-wave-threshold",
        envvar="STREAMSLEEP_SLOW_WAVE_THRESHOLD",
        metavar="UV|relative",
        callback=_checked,
        help="The least size of a slow wave in µV, or relative to go by the sleeper's background. Default: 75.",
    ),
]
