"""`streamsleep bridge`"""

from collections.abc import Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.errors import StreamsleepError

if TYPE_CHECKING:
    from firmware_bridge.device import Device

app = typer.Typer()


class Hardware(StrEnum):
    cyton = "cyton"
    thinkgear = "thinkgear"
    muse = "muse"
    mind_monitor = "mind-monitor"
    zmax = "zmax"
    brainflow = "brainflow"


@app.command()
def bridge(
    hardware: Annotated[
        Hardware,
        typer.Argument(metavar="DEVICE", case_sensitive=False, help="The kind."),
    ],
    to: Annotated[options.Transport, typer.Option(envvar="STREAMSLEEP_TO", help="How to send the samples.")],
    address: Annotated[
        str | None,
        typer.Option(
            "--port",
            "--address",
            envvar="STREAMSLEEP_ADDRESS",
            help="Where the device is: a serial port, a Muse's name or address, or HOST:PORT.",
        ),
    ] = None,
    name: Annotated[
        str, typer.Option(envvar="STREAMSLEEP_NAME", help="The LSL stream's or MQTT device's name.")
    ] = "Headband",
    channel: Annotated[
        list[str] | None,
        typer.Option(help="A name, an index from 0, or a pair such as AF7-TP9. Default: all for LSL, one for MQTT."),
    ] = None,
    board: Annotated[str | None, typer.Option(help="BrainFlow's name or id for the board, such as synthetic.")] = None,
    board_option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A field of BrainFlowInputParams; may be repeated.")
    ] = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    fleet: Annotated[
        bool, typer.Option("--fleet", help="Publish to the bucket that `streamsleep fleet` reads.")
    ] = False,
    lan: Annotated[
        bool,
        typer.Option(
            "--lan",
            envvar="STREAMSLEEP_LAN",
            help="Announce the LSL stream to the local network, and let Mind Monitor's phone in.",
        ),
    ] = False,
) -> None:
    """Bring a headband's samples to LSL or MQTT, reconnecting all night."""
    if hardware is not Hardware.brainflow and (board or board_option):
        raise typer.BadParameter("it is only for the device brainflow.", param_hint="--board")

    import asyncio

    from firmware_bridge.relay import Relay
    from streamsleep.live.loop import first_to_end, run_until_signalled
    from streamsleep.messages.topics import topic_level
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.senders import LslSender, MqttSender

    topic_level(name)
    broker_address = parse_broker(broker, ca_file)
    try:
        device = _device(hardware, address, board, board_option or (), lan)
    except ImportError as error:
        extra = "brainflow" if hardware is Hardware.brainflow else "bridge"
        raise StreamsleepError(
            f'{hardware} needs the package {error.name}. Install streamsleep with its extra: ".[{extra}]".'
        ) from error

    def open_sender(names: Sequence[str], rate_hz: float) -> LslSender | MqttSender:
        if to is options.Transport.lsl:
            return LslSender(name, rate_hz, names, lan=lan)
        return MqttSender(broker_address, name, names, fleet=fleet)

    async def main(stop: asyncio.Event) -> None:
        # The binary packet names no channels, so the scorer could not choose among them.
        channels = channel or (None if to is options.Transport.lsl else [])
        await first_to_end(stop.wait(), Relay(device, open_sender, channels).run())

    run_until_signalled(main)


def _device(hardware: Hardware, address: str | None, board: str | None, settings: Sequence[str], lan: bool) -> "Device":
    match hardware:
        case Hardware.cyton:
            from firmware_bridge.devices.cyton import Cyton

            return Cyton(address)
        case Hardware.thinkgear:
            from firmware_bridge.devices.thinkgear import ThinkGear

            return ThinkGear(address)
        case Hardware.muse:
            from firmware_bridge.devices.muse import Muse

            return Muse(address)
        case Hardware.mind_monitor:
            from firmware_bridge.devices.mind_monitor import MindMonitor

            return MindMonitor(address, lan=lan)
        case Hardware.zmax:
            from firmware_bridge.devices.zmax import ZMax

            return ZMax(address)
        case Hardware.brainflow:
            from firmware_bridge.devices.brainflow_board import BrainFlowBoard

            return BrainFlowBoard(board, address, settings)
