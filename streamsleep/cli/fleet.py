"""`streamsleep fleet`"""

from typing import Annotated

import typer

from streamsleep.cli.options import cluster, live
from streamsleep.cli.options import scoring as options

app = typer.Typer()


@app.command()
def fleet(
    broker: Annotated[
        str,
        typer.Option(
            envvar="STREAMSLEEP_BROKER",
            metavar="URL",
            help="mqtt://user:password@host:port, or mqtts:// for TLS. Commas separate the nodes of a cluster.",
        ),
    ],
    ca_file: options.CaFileOption = None,
    channel: options.ChannelOption = None,
    unit: options.UnitOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
    max_devices: Annotated[
        int, typer.Option(envvar="STREAMSLEEP_MAX_DEVICES", min=1, help="A worker with this many refuses new ones.")
    ] = 2500,
    forget_after: live.ForgetAfterOption = 7200,
    exit_when_idle: live.ExitWhenIdleOption = None,
    scheduler: cluster.SchedulerOption = None,
    workers: cluster.WorkersOption = None,
    metrics_port: cluster.MetricsPortOption = None,
    metrics_host: cluster.MetricsHostOption = "127.0.0.1",
) -> None:
    """Score MQTT headbands on many workers; when one dies, the others go on with its nights."""
    import asyncio
    from contextlib import AsyncExitStack

    from streamsleep.fleet.shard import ShardSettings
    from streamsleep.live.engine import Limits
    from streamsleep.live.loop import run_until_signalled
    from streamsleep.live.monitoring import monitoring
    from streamsleep.scoring.bundle import load_bundle
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.cluster import scheduler_address

    shards = ShardSettings(parse_broker(broker, ca_file), channel or (), unit, Limits(max_devices, forget_after))
    bundle = load_bundle(model)
    with scheduler_address(scheduler, workers) as address:
        # These import Dask, whose absence has been reported by now.
        from streamsleep.fleet.coordinator import Coordinator
        from streamsleep.fleet.host import Setup

        async def main(stop: asyncio.Event) -> None:
            coordinator = Coordinator(Setup(bundle, accelerator.value, shards))
            async with AsyncExitStack() as stack:
                if metrics_port is not None:
                    endpoint = monitoring(metrics_host, metrics_port, coordinator.read, coordinator.trouble)
                    await stack.enter_async_context(endpoint)
                await coordinator.run(address, stop, exit_when_idle)

        run_until_signalled(main)
