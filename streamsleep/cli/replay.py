"""`streamsleep replay`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import live
from streamsleep.cli.options import scoring as options

app = typer.Typer()
log = logging.getLogger(__name__)

_BROKER_PATIENCE_S = 10.0


@app.command()
def replay(
    recording: Annotated[Path, typer.Argument(help="The recording to play.")],
    to: Annotated[options.Transport, typer.Option(envvar="STREAMSLEEP_TO", help="How to send it.")],
    name: Annotated[
        str,
        typer.Option("--name", "--device", envvar="STREAMSLEEP_NAME", help="The LSL stream's or MQTT device's name."),
    ] = "Headband",
    speed: live.SpeedOption = "1",
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    json_packets: Annotated[bool, typer.Option("--json-packets", help="Send JSON in place of binary packets.")] = False,
    fleet: Annotated[
        bool, typer.Option("--fleet", help="Publish to the device's bucket, for `streamsleep fleet`.")
    ] = False,
    lan: Annotated[
        bool, typer.Option("--lan", envvar="STREAMSLEEP_LAN", help="Announce the LSL stream to the local network.")
    ] = False,
) -> None:
    """Play a recording as if a headband were sending it."""
    times_faster = live.parse_speed(speed)

    import asyncio

    from streamsleep.cli.progress import progress_bar
    from streamsleep.live.loop import first_to_end, run_until_signalled
    from streamsleep.live.replay import open_playable, play
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.senders import LslSender, MqttSender

    source = open_playable(recording, channel or (), unit, rate)

    async def send() -> None:
        sender: LslSender | MqttSender
        if to is options.Transport.lsl:
            sender = LslSender(name, source.rate_hz, source.channel_names, unit=source.unit, lan=lan)
            log.info('waiting for a listener on the LSL stream "%s"', name)
        else:
            address = parse_broker(broker, ca_file)
            sender = MqttSender(
                address, name, source.channel_names, as_json=json_packets, fleet=fleet, follow_scorer=True
            )
        async with sender:
            await (sender.ready(_BROKER_PATIENCE_S) if isinstance(sender, MqttSender) else sender.ready())
            with progress_bar(recording.name, source.duration_s) as advance:
                await play(source.chunks(), sender, times_faster, advance)

    async def main(stop: asyncio.Event) -> None:
        await first_to_end(stop.wait(), send())

    run_until_signalled(main)
