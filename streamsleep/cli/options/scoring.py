"""Options that several commands share."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

SIGNAL, MODEL, BROKER = "Signal", "Model", "Broker"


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


def _names_or_variable(option: typer.CallbackParam, names: list[str] | None) -> list[str] | None:
    # With `envvar`, a list option would split "EEG Fpz-Cz" at its space.
    variable = os.environ.get(f"STREAMSLEEP_{option.opts[0].lstrip('-').upper()}")
    return names or (variable.split(",") if variable else None)


ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        callback=_names_or_variable,
        metavar="NAME",
        rich_help_panel=SIGNAL,
        help="Score only this: a name, an index from 0, or a pair such as AF7-TP9. Repeat it for a multi-channel "
        "model. Default: the best EEG that has contact.",
    ),
]
FallbackOption = Annotated[
    list[str] | None,
    typer.Option(
        "--fallback",
        callback=_names_or_variable,
        metavar="NAME",
        rich_help_panel=SIGNAL,
        help="Score this channel or pair while the first choice has no good signal. Can be repeated.",
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit",
        envvar="STREAMSLEEP_UNIT",
        callback=_known_unit,
        metavar="V|mV|uV",
        rich_help_panel=SIGNAL,
        help="The samples' unit, if the signal names none or a wrong one.",
    ),
]
RateOption = Annotated[
    float | None,
    typer.Option(
        "--rate",
        envvar="STREAMSLEEP_RATE",
        metavar="HZ",
        rich_help_panel=SIGNAL,
        help="The sampling rate, if the signal does not say.",
    ),
]
ThinnedOption = Annotated[
    bool,
    typer.Option(
        "--thinned",
        rich_help_panel=SIGNAL,
        help="The recording is every fifth sample of 100 Hz. This needs a thinned model.",
    ),
]
ModelOption = Annotated[
    Path | None,
    typer.Option(
        "--model",
        envvar="STREAMSLEEP_MODEL",
        metavar="FILE",
        rich_help_panel=MODEL,
        help="A model bundle, or 'default' for the shipped one.",
    ),
]
AcceleratorOption = Annotated[
    Accelerator,
    typer.Option(
        "--accelerator",
        envvar="STREAMSLEEP_ACCELERATOR",
        metavar="auto|cpu|cuda",
        rich_help_panel=MODEL,
        help="Where the model runs.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", envvar="STREAMSLEEP_JSON", help="Print JSON on stdout.")]
BrokerOption = Annotated[
    str | None,
    typer.Option(
        "--broker",
        envvar="STREAMSLEEP_BROKER",
        metavar="URL",
        rich_help_panel=BROKER,
        help="mqtt://user:password@host:port, or mqtts:// for TLS; commas separate nodes. Default: embedded.",
    ),
]
CaFileOption = Annotated[
    Path | None,
    typer.Option(
        "--ca-file",
        envvar="STREAMSLEEP_CA_FILE",
        metavar="FILE",
        rich_help_panel=BROKER,
        help="The authority that signed the broker's certificate.",
    ),
]
