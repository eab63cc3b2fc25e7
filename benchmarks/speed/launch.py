"""Wall time of `--help`, and from launch to listening, with the kernels cached."""

import statistics
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator

import psutil

from benchmarks.rig import rig

_ROUNDS = 7


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    helps, launches = [], []
    with rig() as parts:
        for _ in range(_ROUNDS + 1):
            started = time.perf_counter()
            subprocess.run([sys.executable, "-m", "streamsleep", "--help"], stdout=subprocess.DEVNULL, check=True)
            helps.append(time.perf_counter() - started)
            started = time.perf_counter()
            with parts.running("--mqtt", "--accelerator", arguments.accelerator, embedded=True) as scorer:
                launches.append(time.perf_counter() - started)
                memory_mb = psutil.Process(scorer.pid).memory_info().rss / 1e6
    yield "--help", f"{statistics.median(helps[1:]):.2f} s"
    yield "launch to ready, with broker, page and store", f"{statistics.median(launches[1:]):.2f} s, {memory_mb:.0f} MB"
