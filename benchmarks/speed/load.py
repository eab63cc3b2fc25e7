"""Many 256 Hz devices in real time, a packet a second each, through Mosquitto into one `run --mqtt`."""

import os
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
import psutil

from benchmarks.crowd import Crowd, cpu_s
from benchmarks.rig import rig

_SETTLING_S, _MEASURED_S = 10, 60


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    for count in (800, 6000, 8000):
        yield f"{count} devices", play(count, arguments.accelerator)
    yield "8000 devices, --no-store", play(8000, arguments.accelerator, options=["--no-store"])


def play(count: int, accelerator: str = "cpu", measured_s: int = _MEASURED_S, options: Sequence[str] = ()) -> str:
    crowd, cores = Crowd(count), sorted(os.sched_getaffinity(0))
    with (
        rig() as parts,
        parts.running("--mqtt", "--accelerator", accelerator, "--max-devices", str(count), *options) as scorer,
    ):
        process = psutil.Process(scorer.pid)
        for thread in process.threads():  # One core for all of the scorer.
            os.sched_setaffinity(thread.id, cores[-1:])
        idle_bytes = process.memory_info().rss
        with crowd.connected(parts, "stage"):
            crowd.play(_SETTLING_S)
            crowd.closed_at.clear()
            cpu_before_s, measured_from = cpu_s(process), time.perf_counter()
            crowd.play(measured_s)
            share = (cpu_s(process) - cpu_before_s) / (time.perf_counter() - measured_from)
            memory_bytes = process.memory_info().rss
            time.sleep(2)
        scorer.kill()  # Ending thousands of nights is no part of this.
    received = {(label["device"], label["epoch"]): at for at, label in crowd.labels if label["quality"] == "ok"}
    delays_ms = [(received[epoch] - at) * 1e3 for epoch, at in crowd.closed_at.items() if epoch in received]
    median_ms, p99_ms = np.percentile(delays_ms or [np.nan], [50, 99])
    return (
        f"{len(delays_ms)} of {len(crowd.closed_at)} labels, median {median_ms:.0f} ms, p99 {p99_ms:.0f} ms; "
        f"{share:.0%} of a core; {memory_bytes / 1e6:.0f} MB, {(memory_bytes - idle_bytes) / count / 1e3:.0f} kB each"
    )
