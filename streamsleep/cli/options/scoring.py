"""Options that several commands share."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Accelerator(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


class Transport(StrEnum):
    lsl = "lsl"
    mqtt = "mqtt"


def _known_unit(text: str | None) -> str | None:
    if text is None:
        return None
    from streamsleep.stream.units import parse_unit

    if (unit := parse_unit(text)) is None:
        raise typer.BadParameter(f'"{text}" is no unit of voltage. Use V, mV or uV.')
    return unit


def _channel_or_variable(names: list[str] | None) -> list[str] | None:
    # With `envvar`, a list option would split "EEG Fpz-Cz" at its space.
    variable = os.environ.get("STREAMSLEEP_CHANNEL")
    return names or (variable.split(",") if variable else None)


AcceleratorOption = Annotated[
    Accelerator, typer.Option("--accelerator", envvar="STREAMSLEEP_ACCELERATOR", help="Where the model runs.")
]
ModelOption = Annotated[
    Path | None, typer.Option("--model", envvar="STREAMSLEEP_MODEL", help="A model bundle. Default: the shipped one.")
]
ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        help="A name, an index from 0, or a pair such as AF7-TP9; repeat it for a multi-channel model. "
        "Default: the best frontal EEG.",
        callback=_channel_or_variable,
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit",
        envvar="STREAMSLEEP_UNIT",
        callback=_known_unit,
        help="V, mV or uV, if the signal names none or a wrong one.",
    ),
]
RateOption = Annotated[
    float | None,
    typer.Option("--rate", envvar="STREAMSLEEP_RATE", help="Sampling rate in Hz, if the signal does not say."),
]
ThinnedOption = Annotated[
    bool, typer.Option("--thinned", help="The recording is every fifth sample of 100 Hz; needs a thinned model.")
]
JsonOption = Annotated[bool, typer.Option("--json", envvar="STREAMSLEEP_JSON", help="Print JSON on stdout.")]
BrokerOption = Annotated[
    str | None,
    typer.Option(
        "--broker",
        envvar="STREAMSLEEP_BROKER",
        metavar="URL",
        help="mqtt://user:password@host:port, or mqtts:// for TLS; commas separate nodes. Default: embedded.",
    ),
]
CaFileOption = Annotated[
    Path | None,
    typer.Option("--ca-file", envvar="STREAMSLEEP_CA_FILE", help="The authority that signed the broker's certificate."),
]
