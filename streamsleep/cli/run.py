"""`streamsleep run`"""

from typing import Annotated

import typer

from streamsleep.cli.options import acting, cluster, live, page
from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.events import SlowWaveThresholdOption

app = typer.Typer()


@app.command(epilog="Example: streamsleep run --lsl-stream Muse --lan --alarm 06:30-07:00")
def run(
    lsl_stream: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_LSL_STREAM",
            rich_help_panel=live.SOURCE,
            metavar="NAME",
            help="Wait for this LSL stream, and score it.",
        ),
    ] = None,
    mqtt: Annotated[
        bool,
        typer.Option(
            "--mqtt",
            envvar="STREAMSLEEP_MQTT",
            rich_help_panel=live.SOURCE,
            help="Score every device that publishes samples to the broker.",
        ),
    ] = False,
    device: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_DEVICE",
            rich_help_panel=live.SOURCE,
            metavar="NAME",
            help="The stream's name in topics (default: its own, in lower case); with --mqtt, the only one to score.",
        ),
    ] = None,
    lsl_id: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_LSL_ID",
            rich_help_panel=live.SOURCE,
            metavar="ID",
            help="The source id or host, where streams share a name.",
        ),
    ] = None,
    wait: Annotated[
        float | None,
        typer.Option(
            envvar="STREAMSLEEP_WAIT",
            rich_help_panel=live.SOURCE,
            min=0,
            metavar="SECONDS",
            help="Give up if the LSL stream has not come by then.",
        ),
    ] = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    as_json: options.JsonOption = False,
    exit_when_idle: live.ExitWhenIdleOption = None,
    forget_after: live.ForgetAfterOption = 7200,
    max_devices: live.MaxDevicesOption = 2500,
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
    store: live.StoreOption = None,
    no_store: live.NoStoreOption = False,
    participant: live.ParticipantOption = None,
    hop: live.HopOption = None,
    rules: live.RulesOption = None,
    alarm: acting.AlarmOption = None,
    webhook: acting.WebhookOption = None,
    ring: acting.RingOption = True,
    speaker: acting.SpeakerOption = None,
    events: acting.EventsOption = False,
    invert: acting.InvertOption = False,
    slow_wave_threshold: SlowWaveThresholdOption = None,
    lsl_markers: live.MarkersOption = False,
    home_assistant: live.HomeAssistantOption = False,
    metrics_port: cluster.MetricsPortOption = None,
    metrics_host: cluster.MetricsHostOption = "127.0.0.1",
) -> None:
    """Score a live headband, from LSL or MQTT."""
    if lsl_stream is None and not mqtt:
        raise typer.BadParameter("say where the samples come from: --lsl-stream NAME or --mqtt.")

    from streamsleep.cues.options import CueOptions
    from streamsleep.formats.folders import default_folder
    from streamsleep.live.app import run_live
    from streamsleep.live.awake import staying_awake
    from streamsleep.live.config import LiveConfig, LslOptions, OutputOptions
    from streamsleep.phone.origins import allowed_origins
    from streamsleep.publish.output import non_blocking_output
    from streamsleep.transport.address import parse_broker

    config = LiveConfig(
        lsl=None if lsl_stream is None else LslOptions(name=lsl_stream, identity=lsl_id, rate_hz=rate, wait_s=wait),
        mqtt=mqtt,
        device=device,
        participant=participant,
        channels=tuple(channel or ()),
        fallbacks=tuple(fallback or ()),
        unit=unit,
        hop_s=hop,
        broker=None if broker is None else parse_broker(broker, ca_file),
        port=port,
        lan=lan,
        store=None if no_store else store or default_folder(),
        cues=CueOptions.parse(
            rules,
            alarm,
            webhook=webhook,
            ring=ring,
            speaker=speaker,
            events=events,
            invert=invert,
            slow_wave_threshold=slow_wave_threshold,
        ),
        outputs=OutputOptions(
            web=web,
            web_port=web_port,
            https=page.https_from(https, https_cert, https_key),
            origins=allowed_origins(allow_origin),
            lsl_markers=lsl_markers,
            home_assistant=home_assistant,
            metrics=None if metrics_port is None else (metrics_host, metrics_port),
        ),
        max_devices=max_devices,
        forget_after_s=forget_after,
        exit_when_idle_s=exit_when_idle,
    )
    with non_blocking_output(), staying_awake():
        run_live(config, model, accelerator, as_json=as_json)
