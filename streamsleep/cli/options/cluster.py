"""Options for work on many machines, and for watching it."""

from typing import Annotated

import typer

_CLUSTER, _MONITORING = "Many machines", "Monitoring"

SchedulerOption = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        envvar="STREAMSLEEP_SCHEDULER",
        metavar="tcp://HOST:PORT",
        rich_help_panel=_CLUSTER,
        help="Work on this Dask cluster. Default: on this machine.",
    ),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        "--workers",
        envvar="STREAMSLEEP_WORKERS",
        min=1,
        max=256,
        metavar="N",
        rich_help_panel=_CLUSTER,
        help="How many processes to start on this machine, without --scheduler.",
    ),
]
MetricsPortOption = Annotated[
    int | None,
    typer.Option(
        "--metrics-port",
        envvar="STREAMSLEEP_METRICS_PORT",
        min=0,
        max=65535,
        metavar="PORT",
        rich_help_panel=_MONITORING,
        help="Serve /healthz and Prometheus /metrics on this port; 0 takes a free one.",
    ),
]
MetricsHostOption = Annotated[
    str,
    typer.Option(
        "--metrics-host",
        envvar="STREAMSLEEP_METRICS_HOST",
        metavar="ADDRESS",
        rich_help_panel=_MONITORING,
        help="The address to serve them on. They hold counts only, and need no token.",
    ),
]
