"""`streamsleep doctor`"""

import json
import logging
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

import typer

from streamsleep.cli.options import scoring as options
from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.errors import printable

app = typer.Typer()
log = logging.getLogger(__name__)

_COLOURS = {Verdict.OK: "green", Verdict.WARNING: "yellow", Verdict.PROBLEM: "red"}
_STREAM_PATIENCE_S = 3.0


@app.command()
def doctor(
    lsl_stream: Annotated[
        str | None,
        typer.Option(envvar="STREAMSLEEP_LSL_STREAM", metavar="NAME", help="Also check ten seconds of this stream."),
    ] = None,
    lsl_id: Annotated[
        str | None,
        typer.Option(envvar="STREAMSLEEP_LSL_ID", metavar="ID", help="Which one, where streams share a name."),
    ] = None,
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Check the installation, the streams, the broker and, at bedtime, the signal. Exits with 1 on a problem."""
    from streamsleep.doctor import connections, installation
    from streamsleep.transport.address import parse_broker

    address = parse_broker(broker, ca_file)

    def checks() -> Iterator[Finding]:
        yield from installation.check_versions()
        yield from installation.check_runtime(model)
        yield connections.check_broker(address, embedded=broker is None)
        yield connections.check_streams()
        if lsl_stream is not None:
            from streamsleep.doctor.bedtime import LISTEN_S, check_bedtime
            from streamsleep.sources.lsl import LslSource

            log.info("listening for %g seconds: lie still with your eyes closed", LISTEN_S)
            source = LslSource(
                lsl_stream,
                device=lsl_stream,
                identity=lsl_id,
                channels=channel or (),
                unit=unit,
                rate_hz=rate,
                wait_s=_STREAM_PATIENCE_S,
            )
            yield from check_bedtime(source)

    findings = []
    for finding in _until_an_import_fails(checks()):
        findings.append(finding)
        if not as_json:
            _show(finding)
    healthy = all(finding.verdict is not Verdict.PROBLEM for finding in findings)
    if as_json:
        print(json.dumps({"ok": healthy, "findings": [asdict(finding) for finding in findings]}))
    raise typer.Exit(0 if healthy else 1)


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
