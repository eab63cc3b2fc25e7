"""`streamsleep demo`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import acting, live, page
from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.events import SlowWaveThresholdOption

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep demo night.edf --speed 120")
def demo(
    recording: Annotated[Path | None, typer.Argument(help="Play this recording in place of the simulation.")] = None,
    speed: live.SpeedOption = "240",
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Simulate the same night again.")] = None,
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    as_json: options.JsonOption = False,
    exit_when_idle: live.ExitWhenIdleOption = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    port: live.PortOption = None,
    web: live.WebOption = True,
    web_port: live.WebPortOption = None,
    lan: live.LanOption = False,
    https: page.HttpsOption = False,
    https_cert: page.HttpsCertOption = None,
    https_key: page.HttpsKeyOption = None,
    allow_origin: page.AllowOriginOption = None,
    store: Annotated[
        Path | None,
        typer.Option(
            callback=live.only_a_folder,
            metavar="FOLDER",
            rich_help_panel=live.STORE,
            help="Keep the night in this store. Default: keep nothing.",
        ),
    ] = None,
    hop: live.HopOption = None,
    rules: live.RulesOption = None,
    events: acting.EventsOption = False,
    slow_wave_threshold: SlowWaveThresholdOption = None,
    speaker: acting.SpeakerOption = None,
    invert: acting.InvertOption = False,
    lsl_markers: live.MarkersOption = False,
    participant: live.ParticipantOption = None,
) -> None:
    """See a night in two minutes: a simulated headband, a broker, the real model and the phone page."""
    times_faster = live.parse_speed(speed)

    import sys

    from streamsleep.cues.options import CueOptions
    from streamsleep.live.app import run_live
    from streamsleep.live.config import LiveConfig, OutputOptions
    from streamsleep.live.replay import open_playable, play
    from streamsleep.phone.origins import allowed_origins
    from streamsleep.publish.output import is_terminal, non_blocking_output
    from streamsleep.sources.simulator import simulated_night
    from streamsleep.transport.address import BrokerAddress, parse_broker
    from streamsleep.transport.senders import MqttSender

    if recording is None:
        device, note, chunks = "simulated", "not real EEG", simulated_night(seed)
        names: tuple[str, ...] = ()
        described = {}
        scored: tuple[str, ...] = ()
        log.info("the headband is simulated: this is not real EEG")
    else:
        source = open_playable(recording, channel or (), unit, rate)
        device, note, chunks = "recording", recording.name, source.layout_chunks()
        names, described = source.layout.names, source.layout.for_senders()
        scored = source.montage.channels if channel else ()
    # A person will want to look at the finished night; a script wants its exit code.
    lingers = web and exit_when_idle is None and is_terminal(sys.stdout) and not as_json

    async def headband(address: BrokerAddress) -> None:
        async with MqttSender(address, device, names, follow_scorer=True, **described) as sender:
            await sender.ready()
            await play(chunks, sender, times_faster)
        log.info("the night is over%s", "; the page stays up until Ctrl-C" if lingers else "")

    config = LiveConfig(
        mqtt=True,
        device=device,
        channels=scored,
        hop_s=hop,
        broker=None if broker is None else parse_broker(broker, ca_file),
        port=_free_port_unless_usual() if port is None else port,
        lan=lan,
        store=store,
        participant=participant,
        cues=CueOptions.parse(
            rules, speaker=speaker, events=events, invert=invert, slow_wave_threshold=slow_wave_threshold
        ),
        outputs=OutputOptions(
            web=web,
            web_port=web_port,
            https=page.https_from(https, https_cert, https_key),
            origins=allowed_origins(allow_origin),
            control=True,
            lsl_markers=lsl_markers,
        ),
        exit_when_idle_s=exit_when_idle,
        exit_with_night=not lingers and exit_when_idle is None,
    )
    with non_blocking_output():
        run_live(config, model, accelerator, as_json=as_json, note=note, companion=headband)


def _free_port_unless_usual() -> int | None:
    """The demo should start even beside another broker."""
    import socket

    from streamsleep.transport.address import MQTT_PORT

    try:
        socket.create_server(("127.0.0.1", MQTT_PORT)).close()
    except OSError:
        return 0
    return None
