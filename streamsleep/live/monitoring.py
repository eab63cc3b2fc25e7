"""/healthz and /metrics. They are served from the scorer's own loop, so a scorer that hangs stops answering."""

import logging
import os
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from itertools import accumulate

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from streamsleep.errors import StreamsleepError
from streamsleep.live.metrics import LATENCY_BOUNDS_S, Readings

log = logging.getLogger(__name__)

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"
_REASONS = ("malformed", "flood", "too_many_devices", "retained")
# Name: meaning, label, and the label's values that are reported even at zero, as `rate()` needs.
_LEVELS = {
    "streams": ("Devices with a night in progress.", "state", ("scoring", "no signal")),
    "backlog_messages": ("Messages that the broker has not acknowledged yet.", "", ("",)),
    "unstored_parcels": ("Parts of nights that a fleet's database has not got yet.", "", ()),
    "workers": ("Workers of the fleet that answer.", "", ()),
    "buckets": ("Buckets of the fleet that are being scored, of 64.", "", ()),
}
_TOTALS = {
    "epochs": ("Epochs labelled.", "", ("",)),
    "gap_seconds": ("Signal that was missing or unusable.", "", ("",)),
    "dropped_packets": ("Sample packets refused.", "reason", _REASONS),
    "dropped_messages": ("Messages given up while the broker was away.", "", ("",)),
    "bucket_moves": ("Buckets that went to another worker.", "", ()),
}


class _ReadingsCollector(Collector):
    def __init__(self, read: Callable[[], Readings]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        readings = self._read()
        kinds = ((GaugeMetricFamily, _LEVELS, readings.levels), (CounterMetricFamily, _TOTALS, readings.totals))
        for kind, metrics, values in kinds:
            for name, (meaning, label, always) in metrics.items():
                family = kind(f"streamsleep_{name}", meaning, labels=[label] if label else [])
                for value in sorted({*always, *(value for metric, value in values if metric == name)}):
                    family.add_metric([value] if label else [], values[name, value])
                if family.samples:
                    yield family
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        counts = accumulate(readings.totals["latency", str(place)] for place in range(len(bounds)))
        yield HistogramMetricFamily(
            "streamsleep_latency_seconds",
            "From the arrival of an epoch's last packet until its label is sent to the broker.",
            buckets=list(zip(bounds, counts, strict=True)),
            sum_value=readings.totals["latency_sum", ""],
        )


@asynccontextmanager
async def monitoring(
    host: str, port: int, read: Callable[[], Readings], trouble: Callable[[], str | None]
) -> AsyncIterator[int]:
    """Gives the port. `trouble` says what is wrong, or None."""
    registry = CollectorRegistry()
    registry.register(_ReadingsCollector(read))
    ProcessCollector(registry=registry)

    async def metrics(_request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": _TEXT_FORMAT})

    async def health(_request: web.Request) -> web.Response:
        fault = trouble()
        return web.Response(status=503 if fault else 200, text=f"{fault or 'ok'}\n")

    app = web.Application()
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", health)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise StreamsleepError(
                f"cannot serve metrics on {host}:{port}: {cause}. Choose another --metrics-port or --metrics-host."
            ) from error
        port = runner.addresses[0][1]
        log.info("metrics at http://%s:%d/metrics, health at /healthz", f"[{host}]" if ":" in host else host, port)
        yield port
    finally:
        await runner.cleanup()
