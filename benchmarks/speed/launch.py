"""Wall time of `--help` and from launch to listening, and the CPU time of a launch that compiles the kernels."""

import os
import statistics
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from unittest.mock import patch

import psutil

from benchmarks.crowd import cpu_s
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
        with (
            patch.dict(os.environ, NUMBA_CACHE_DIR=str(parts.folder / "kernels")),
            parts.running("--mqtt", "--accelerator", arguments.accelerator, embedded=True) as scorer,
        ):
            first_s = cpu_s(psutil.Process(scorer.pid))
    yield "first launch, compiling the kernels", f"{first_s:.1f} s of CPU"
    yield "--help", f"{statistics.median(helps[1:]):.2f} s"
    yield "launch to ready, with broker, page and store", f"{statistics.median(launches[1:]):.2f} s, {memory_mb:.0f} MB"
