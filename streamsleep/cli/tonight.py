"""`streamsleep tonight`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamsleep.cli.options import acting, live, page
from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.events import SlowWaveThresholdOption
from streamsleep.cli.options.settings import SETTINGS_PANEL, SettingsOption

app = typer.Typer()

_HEADBAND = "Headband"


def _headband_option(name: str, metavar: str, help_text: str) -> Any:
    return typer.Option(envvar=f"STREAMSLEEP_{name}", metavar=metavar, rich_help_panel=_HEADBAND, help=help_text)


@app.command(epilog="Example: streamsleep tonight --lan --alarm 06:30-07:00")
def tonight(
    context: typer.Context,
    headband: Annotated[
        str | None,
        _headband_option(
            "HEADBAND", "KIND", "Start the bridge for a muse, cyton, thinkgear, mind-monitor, zmax or brainflow."
        ),
    ] = None,
    address: Annotated[
        str | None, _headband_option("ADDRESS", "WHERE", "A Muse's name or address, a serial port, or HOST:PORT.")
    ] = None,
    board: Annotated[str | None, _headband_option("BOARD", "NAME", "BrainFlow's name or id for the board.")] = None,
    board_option: Annotated[
        list[str] | None, _headband_option("BOARD_OPTION", "KEY=VALUE", "A field of BrainFlowInputParams.")
    ] = None,
    lsl_stream: Annotated[
        str | None, _headband_option("LSL_STREAM", "NAME", "Score this LSL stream, which the headband's app sends.")
    ] = None,
    lsl_id: Annotated[
        str | None, _headband_option("LSL_ID", "ID", "The source id or host, where streams share a name.")
    ] = None,
    device: Annotated[
        str | None, _headband_option("DEVICE", "NAME", "The headband's name in topics and in the list of nights.")
    ] = None,
    ignore_contact: Annotated[
        bool,
        typer.Option(
            "--ignore-contact",
            envvar="STREAMSLEEP_IGNORE_CONTACT",
            rich_help_panel=_HEADBAND,
            help="Keep the samples even while the device says that an electrode is off the skin.",
        ),
    ] = False,
    unattended: Annotated[
        bool,
        typer.Option(
            "--unattended",
            envvar="STREAMSLEEP_UNATTENDED",
            rich_help_panel=_HEADBAND,
            help="Never give up on a headband that is switched off, as a service must not.",
        ),
    ] = False,
    choose: Annotated[
        bool, typer.Option("--choose", rich_help_panel=SETTINGS_PANEL, help="Ask again which headband is yours.")
    ] = False,
    remember: Annotated[
        bool,
        typer.Option("--remember", rich_help_panel=SETTINGS_PANEL, help="Keep tonight's options for later nights too."),
    ] = False,
    settings: SettingsOption = None,
    alarm: acting.AlarmOption = None,
    ring: acting.RingOption = True,
    speaker: acting.SpeakerOption = None,
    webhook: acting.WebhookOption = None,
    rules: live.RulesOption = None,
    hop: live.HopOption = None,
    lsl_markers: live.MarkersOption = False,
    events: acting.EventsOption = False,
    invert: acting.InvertOption = False,
    slow_wave_threshold: SlowWaveThresholdOption = None,
    home_assistant: live.HomeAssistantOption = False,
    lan: Annotated[
        bool,
        typer.Option(
            "--lan/--no-lan",
            envvar="STREAMSLEEP_LAN",
            rich_help_panel="Phone",
            help="Let phones on the local network in, with the token in the QR code.",
        ),
    ] = False,
    https: page.HttpsOption = False,
    https_cert: page.HttpsCertOption = None,
    https_key: page.HttpsKeyOption = None,
    allow_origin: page.AllowOriginOption = None,
    web_port: live.WebPortOption = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    store: live.StoreOption = None,
    participant: live.ParticipantOption = None,
    reports: Annotated[
        Path | None,
        typer.Option(
            envvar="STREAMSLEEP_REPORTS",
            metavar="FOLDER",
            rich_help_panel=live.STORE,
            help="Where the morning's report goes. Default: reports, in the store's folder.",
        ),
    ] = None,
    new_night: Annotated[
        bool,
        typer.Option(
            "--new-night", rich_help_panel=live.STORE, help="Do not go on with a night that was stopped a moment ago."
        ),
    ] = False,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    port: live.PortOption = None,
    exit_when_idle: live.ExitWhenIdleOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find your headband, check its contact, score the night, and write the report in the morning."""
    from streamsleep.tonight.choosing import choose_options
    from streamsleep.tonight.settings_file import settings_path

    flags, variables = _given(context, "COMMANDLINE"), _given(context, "ENVIRONMENT")
    if any("headband" in given and "lsl_stream" in given for given in (flags, variables)):
        raise typer.BadParameter("give either --headband or --lsl-stream.")
    chosen = choose_options(settings or settings_path(), flags, variables, choose=choose, remember=remember)

    from streamsleep.tonight.night import run_night

    run_night(
        chosen,
        as_json=as_json,
        new_night=new_night,
        unattended=unattended,
        participant=participant,
        exit_when_idle_s=exit_when_idle,
    )


def _given(context: typer.Context, source: str) -> dict[str, Any]:
    """The options that are settings too, and that came from this source."""
    from streamsleep.tonight.settings_file import KINDS, checked

    sources = {name: context.get_parameter_source(name) for name in KINDS}
    given = [name for name, origin in sources.items() if origin is not None and origin.name == source]
    return {name: checked(name, context.params[name], Path.cwd()) for name in given}
