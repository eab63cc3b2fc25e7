"""`streamsleep replay`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import live
from streamsleep.cli.options import scoring as options
from streamsleep.errors import StreamsleepError

app = typer.Typer()
log = logging.getLogger(__name__)

_BROKER_PATIENCE_S = 10.0
_SENDING = "Sending"


@app.command(epilog="Example: streamsleep replay night.edf --to lsl --speed 60")
def replay(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="The recording to play.")],
    to: Annotated[
        options.Transport, typer.Option(envvar="STREAMSLEEP_TO", help="How to send it.", rich_help_panel=_SENDING)
    ],
    name: Annotated[
        str,
        typer.Option(
            "--name",
            "--device",
            envvar="STREAMSLEEP_NAME",
            metavar="NAME",
            help="The LSL stream's or MQTT device's name.",
            rich_help_panel=_SENDING,
        ),
    ] = "Headband",
    speed: live.SpeedOption = "1",
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    json_packets: Annotated[
        bool, typer.Option("--json-packets", help="Send JSON in place of binary packets.", rich_help_panel=_SENDING)
    ] = False,
    fleet: Annotated[
        bool,
        typer.Option(
            "--fleet", help="Publish to the device's bucket, for `streamsleep fleet`.", rich_help_panel=_SENDING
        ),
    ] = False,
    keep_date: Annotated[
        bool,
        typer.Option(
            "--keep-date", help="By MQTT, have the night stored under the recording's date.", rich_help_panel=_SENDING
        ),
    ] = False,
    lan: Annotated[
        bool,
        typer.Option(
            "--lan",
            envvar="STREAMSLEEP_LAN",
            help="Announce the LSL stream to the local network.",
            rich_help_panel=_SENDING,
        ),
    ] = False,
) -> None:
    """Play a recording as if a headband were sending it."""
    times_faster = live.parse_speed(speed)
    if keep_date and to is options.Transport.lsl:
        raise typer.BadParameter("an LSL stream has no date. Give --to mqtt.", param_hint="--keep-date")

    from streamsleep.cli.progress import progress_bar
    from streamsleep.live.replay import open_playable, play
    from streamsleep.live.signals import run_or_cancel
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.senders import LslSender, MqttSender

    source = open_playable(recording, channel or (), unit, rate)
    # With every channel, the scorer has the same choice as `score` has.
    names, chunks = (
        (source.channel_names, source.chunks()) if channel else (source.layout.names, source.layout_chunks())
    )
    described = {} if channel else source.layout.for_senders()
    if channel and len(source.layout.names) > len(names):
        log.info("only %s is sent. Without --channel, every channel is.", " and ".join(names))
    if keep_date:
        if source.start is None:
            raise StreamsleepError(f"{recording} states no date. Leave --keep-date out.")
        described["start"] = source.start.timestamp()

    async def send() -> None:
        sender: LslSender | MqttSender
        if to is options.Transport.lsl:
            sender = LslSender(name, source.rate_hz, names, unit=source.unit, lan=lan, **described)
            log.info('waiting for a listener on the LSL stream "%s"', name)
        else:
            address = parse_broker(broker, ca_file)
            sender = MqttSender(
                address, name, names, as_json=json_packets, fleet=fleet, follow_scorer=True, **described
            )
        async with sender:
            await (sender.ready(_BROKER_PATIENCE_S) if isinstance(sender, MqttSender) else sender.ready())
            with progress_bar(recording.name, source.duration_s) as advance:
                await play(chunks, sender, times_faster, advance)

    run_or_cancel(send)
