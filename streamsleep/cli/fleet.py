"""`streamsleep fleet`"""

import logging
import os
from typing import Annotated

import typer

from streamsleep.cli.options import acting, cluster, live
from streamsleep.cli.options import scoring as options

app = typer.Typer()
log = logging.getLogger(__name__)

_STORE, _LIMITS = "Night store", "Limits"
_SCHEMES = ("postgresql://", "postgres://")


@app.command(
    epilog="Example: streamsleep fleet --broker mqtt://broker --workers 4 --store postgresql://sleep@db/nights"
)
def fleet(
    broker: Annotated[
        str,
        typer.Option(
            envvar="STREAMSLEEP_BROKER",
            metavar="URL",
            rich_help_panel=options.BROKER,
            help="mqtt://user:password@host:port, or mqtts:// for TLS. Commas separate the nodes of a cluster.",
        ),
    ],
    ca_file: options.CaFileOption = None,
    scheduler: cluster.SchedulerOption = None,
    workers: cluster.WorkersOption = None,
    store: Annotated[
        str | None,
        typer.Option(
            envvar="STREAMSLEEP_STORE",
            metavar="URL",
            rich_help_panel=_STORE,
            help="Keep labels and triggers in postgresql://user:password@host/database. Default: keep nothing.",
        ),
    ] = None,
    store_samples: Annotated[
        bool,
        typer.Option(
            "--store-samples",
            envvar="STREAMSLEEP_STORE_SAMPLES",
            rich_help_panel=_STORE,
            help="Keep the EEG too: 30 MB a night for each channel at 256 Hz.",
        ),
    ] = False,
    rules: live.RulesOption = None,
    invert: acting.InvertOption = False,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    max_devices: Annotated[
        int,
        typer.Option(
            envvar="STREAMSLEEP_MAX_DEVICES",
            min=1,
            metavar="N",
            rich_help_panel=_LIMITS,
            help="A worker that scores this many devices refuses new ones.",
        ),
    ] = 2500,
    forget_after: live.ForgetAfterOption = 7200,
    exit_when_idle: live.ExitWhenIdleOption = None,
    metrics_port: cluster.MetricsPortOption = None,
    metrics_host: cluster.MetricsHostOption = "127.0.0.1",
) -> None:
    """Score MQTT headbands on many workers. When one dies, the others go on with its nights."""
    import asyncio
    import time
    from contextlib import AsyncExitStack

    from streamsleep.cues.options import CueOptions
    from streamsleep.fleet.database import StoreSettings
    from streamsleep.fleet.rules import check_rules, utc_offsets_s
    from streamsleep.live.config import LiveConfig
    from streamsleep.live.monitoring import monitoring
    from streamsleep.live.signals import run_until_signalled
    from streamsleep.publish.output import non_blocking_output
    from streamsleep.scoring.bundle import load_bundle
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.cluster import scheduler_address

    url = _database_url(store, is_needed=store_samples)
    cues, nodes = CueOptions.parse(rules, ring=False, invert=invert), parse_broker(broker, ca_file)
    check_rules(cues.rules)
    config = LiveConfig(
        mqtt=True,
        channels=tuple(channel or ()),
        fallbacks=tuple(fallback or ()),
        unit=unit,
        broker=nodes,
        cues=cues,
        max_devices=max_devices,
        forget_after_s=forget_after,
        exit_when_idle_s=exit_when_idle,
    )
    bundle, database = load_bundle(model), None if url is None else StoreSettings(url, store_samples)
    clock = (now := time.time()), utc_offsets_s(cues.rules, now)
    if url is not None:
        from streamsleep.fleet.preflight import check_store

        check_store(url, nodes)
    if clock[1]:
        log.info("the rules' times of day are in %s", time.strftime("%Z, where it is %H:%M"))
    with scheduler_address(scheduler, workers) as address:
        # These import Dask, whose absence has been reported by now.
        from streamsleep.fleet.coordinator import Coordinator
        from streamsleep.fleet.worker import Setup

        async def main(stop: asyncio.Event) -> None:
            coordinator = Coordinator(Setup(bundle, accelerator.value, config, database, clock))
            async with AsyncExitStack() as stack:
                if metrics_port is not None:
                    endpoint = monitoring(metrics_host, metrics_port, coordinator.read, coordinator.trouble)
                    await stack.enter_async_context(endpoint)
                await coordinator.run(address, stop)

        with non_blocking_output():
            run_until_signalled(main)


def _database_url(store: str | None, *, is_needed: bool) -> str | None:
    if store is not None and store.startswith(_SCHEMES):
        return store
    # The variable may name the folder that `run` uses on this machine.
    is_unmeant = store is None or (store == os.environ.get("STREAMSLEEP_STORE") and "://" not in store)
    if is_unmeant and not is_needed:
        return None
    raise typer.BadParameter(
        "a fleet keeps nights only in PostgreSQL. Give postgresql://user:password@host/database.", param_hint="--store"
    )
