"""`streamsleep bridge`"""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.errors import StreamsleepError, install_advice

if TYPE_CHECKING:
    from firmware_bridge.device import Device

app = typer.Typer()

_HEADBAND, _SENDING = "Headband", "Sending"


class Hardware(StrEnum):
    cyton = "cyton"
    thinkgear = "thinkgear"
    muse = "muse"
    mind_monitor = "mind-monitor"
    zmax = "zmax"
    brainflow = "brainflow"


class Destination(StrEnum):
    lsl = "lsl"
    mqtt = "mqtt"
    pipe = "pipe"  # For `tonight`, which reads its bridge's standard output.


@app.command(epilog="Example: streamsleep bridge muse --to lsl --name Headband")
def bridge(
    hardware: Annotated[
        Hardware,
        typer.Argument(metavar="DEVICE", case_sensitive=False, help=f"The kind of headband: {', '.join(Hardware)}."),
    ],
    to: Annotated[
        Destination,
        typer.Option(
            envvar="STREAMSLEEP_TO", metavar="lsl|mqtt", rich_help_panel=_SENDING, help="How to send the samples."
        ),
    ],
    address: Annotated[
        str | None,
        typer.Option(
            "--port",
            "--address",
            envvar="STREAMSLEEP_ADDRESS",
            metavar="WHERE",
            rich_help_panel=_HEADBAND,
            help="Where the headband is: a serial port, a Bluetooth name or address, or HOST:PORT.",
        ),
    ] = None,
    name: Annotated[
        str,
        typer.Option(
            "--name",
            envvar="STREAMSLEEP_NAME",
            metavar="NAME",
            rich_help_panel=_SENDING,
            help="The name of the LSL stream, or of the device on MQTT.",
        ),
    ] = "Headband",
    channel: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            rich_help_panel=_SENDING,
            help="Send only this channel: a name, an index from 0, or a pair such as AF7-TP9. Default: all of them.",
        ),
    ] = None,
    ignore_contact: Annotated[
        bool,
        typer.Option(
            "--ignore-contact",
            envvar="STREAMSLEEP_IGNORE_CONTACT",
            rich_help_panel=_HEADBAND,
            help="Send an electrode's samples even while ThinkGear or Mind Monitor says that it is off the skin.",
        ),
    ] = False,
    board: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", rich_help_panel=_HEADBAND, help="BrainFlow's name or id for the board, such as synthetic."
        ),
    ] = None,
    board_option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", rich_help_panel=_HEADBAND, help="A field of BrainFlowInputParams; may be repeated."
        ),
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            min=100,
            max=1000,
            rich_help_panel=_HEADBAND,
            help="The rate of Mind Monitor's samples: 220 for a 2014 Muse, else 256. Default: as they arrive.",
        ),
    ] = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    fleet: Annotated[
        bool,
        typer.Option(
            "--fleet", rich_help_panel=options.BROKER, help="Publish to the bucket that `streamsleep fleet` reads."
        ),
    ] = False,
    lan: Annotated[
        bool,
        typer.Option(
            "--lan",
            envvar="STREAMSLEEP_LAN",
            rich_help_panel=_SENDING,
            help="Announce the LSL stream to the local network, and let Mind Monitor's phone in.",
        ),
    ] = False,
) -> None:
    """Bring a headband's samples to LSL or MQTT, reconnecting all night."""
    if hardware is not Hardware.brainflow and (board or board_option):
        raise typer.BadParameter("it is only for the device brainflow.", param_hint="--board")
    if rate is not None and (hardware is not Hardware.mind_monitor or math.isnan(rate)):
        raise typer.BadParameter("it is a number, and only for the device mind-monitor.", param_hint="--rate")

    from firmware_bridge.relay import Relay, Sender
    from streamsleep.live.signals import run_or_cancel
    from streamsleep.messages.topics import topic_level
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.pipe import PipeSender
    from streamsleep.transport.senders import LslSender, MqttSender

    topic_level(name)
    broker_address = parse_broker(broker, ca_file)
    pipe = PipeSender() if to is Destination.pipe else None
    try:
        device = _device(hardware, address, board, board_option or (), rate, lan=lan, mark_off_skin=not ignore_contact)
    except ImportError as error:
        extra = "brainflow" if hardware is Hardware.brainflow else "bridge"
        raise StreamsleepError(f"{hardware} needs the package {error.name}. {install_advice(extra)}") from error

    def open_sender(names: Sequence[str], rate_hz: float) -> Sender:
        if pipe is not None:
            pipe.channels = tuple(names)
            return pipe
        if to is Destination.lsl:
            return LslSender(name, rate_hz, names, lan=lan)
        return MqttSender(broker_address, name, names, fleet=fleet)

    run_or_cancel(lambda: Relay(device, open_sender, channel or ()).run())


def _device(
    hardware: Hardware,
    address: str | None,
    board: str | None,
    settings: Sequence[str],
    rate_hz: float | None,
    *,
    lan: bool,
    mark_off_skin: bool,
) -> "Device":
    match hardware:
        case Hardware.cyton:
            from firmware_bridge.devices.cyton import Cyton

            return Cyton(address)
        case Hardware.thinkgear:
            from firmware_bridge.devices.thinkgear import ThinkGear

            return ThinkGear(address, mark_off_skin=mark_off_skin)
        case Hardware.muse:
            from firmware_bridge.devices.muse import Muse

            return Muse(address)
        case Hardware.mind_monitor:
            from firmware_bridge.devices.mind_monitor import MindMonitor

            return MindMonitor(address, rate_hz=rate_hz, lan=lan, mark_off_skin=mark_off_skin)
        case Hardware.zmax:
            from firmware_bridge.devices.zmax import ZMax

            return ZMax(address)
        case Hardware.brainflow:
            from firmware_bridge.devices.brainflow_board import BrainFlowBoard

            return BrainFlowBoard(board, address, settings)
