"""`streamsleep doctor`"""

import json
import logging
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.errors import printable

if TYPE_CHECKING:
    from streamsleep.sources.lsl import LslSource

app = typer.Typer()
log = logging.getLogger(__name__)

_COLOURS = {Verdict.OK: "green", Verdict.WARNING: "yellow", Verdict.PROBLEM: "red"}
_STREAM_PATIENCE_S = 3.0
_MORE = "Further checks"


@app.command(epilog="Example: streamsleep doctor --lsl-stream Muse")
def doctor(
    lsl_stream: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_LSL_STREAM",
            metavar="NAME",
            rich_help_panel=_MORE,
            help="Listen to this stream for about ten seconds, and judge each electrode.",
        ),
    ] = None,
    lsl_id: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_LSL_ID",
            metavar="ID",
            rich_help_panel=_MORE,
            help="The source id or host, where streams share a name.",
        ),
    ] = None,
    watch: Annotated[
        bool,
        typer.Option(
            "--watch", rich_help_panel=_MORE, help="Only show the stream's contact, every two seconds, until Ctrl-C."
        ),
    ] = False,
    sound: Annotated[
        bool, typer.Option("--sound", rich_help_panel=_MORE, help="Play a soft test sound where cues would play.")
    ] = False,
    speaker: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_SPEAKER",
            metavar="NAME",
            rich_help_panel=_MORE,
            help="The audio output for --sound, by a part of its name. Default: the system's.",
        ),
    ] = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Check the installation, the streams, the broker and each electrode's contact. Exits with 1 on a problem."""
    from streamsleep.doctor import bedside, connections, installation
    from streamsleep.transport.address import parse_broker

    address = parse_broker(broker, ca_file)

    def source(name: str) -> "LslSource":
        from streamsleep.sources.lsl import LslSource

        return LslSource(
            name,
            device=name,
            identity=lsl_id,
            channels=channel or (),
            fallbacks=fallback or (),
            unit=unit,
            rate_hz=rate,
            wait_s=_STREAM_PATIENCE_S,
        )

    if watch:
        if lsl_stream is None:
            raise typer.BadParameter("name the stream with --lsl-stream.", param_hint="--watch")
        _watch(source(lsl_stream), as_json=as_json)
        return

    def checks() -> Iterator[Finding]:
        yield from installation.check_versions()
        yield from installation.check_runtime(model)
        yield bedside.check_staying_awake()
        if sound:
            yield bedside.check_sound(speaker)
        yield connections.check_broker(address, embedded=broker is None)
        yield connections.check_streams()
        if lsl_stream is not None:
            from streamsleep.doctor.headband import LISTEN_S, check_headband

            log.info("listening for %g seconds: lie still with your eyes closed", LISTEN_S)
            yield from check_headband(source(lsl_stream))

    findings = []
    for finding in _until_an_import_fails(checks()):
        findings.append(finding)
        if not as_json:
            _show(finding)
    healthy = all(finding.verdict is not Verdict.PROBLEM for finding in findings)
    if as_json:
        print(json.dumps({"ok": healthy, "findings": [asdict(finding) for finding in findings]}))
    raise typer.Exit(0 if healthy else 1)


def _watch(source: "LslSource", *, as_json: bool) -> None:
    from streamsleep.doctor.electrodes import in_a_line
    from streamsleep.doctor.headband import watch_headband

    try:
        for verdicts in watch_headband(source):
            print(json.dumps({"electrodes": verdicts}) if as_json else printable(in_a_line(verdicts)), flush=True)
    except KeyboardInterrupt:
        source.stop()


def _until_an_import_fails(findings: Iterator[Finding]) -> Iterator[Finding]:
    try:
        yield from findings
    except ImportError as error:
        yield Finding("packages", Verdict.PROBLEM, str(error), "Install streamsleep again.")


def _show(finding: Finding) -> None:
    verdict = typer.style(f"{finding.verdict:<8}", fg=_COLOURS[finding.verdict], bold=True)
    typer.echo(f"{verdict} {finding.check:<12} {printable(finding.detail)}")
    if finding.advice:
        typer.echo(f"{'':22}{finding.advice}")
