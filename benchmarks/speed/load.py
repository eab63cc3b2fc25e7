"""Many 256 Hz devices in real time, a packet a second each, through Mosquitto into one `run --mqtt`."""

import json
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import psutil

from benchmarks.rig import SECOND, packet, rig, simulated_seconds
from streamsleep.stages import EPOCH_S

_SETTLING_S, _MEASURED_S = 10, 60
_SLICES = 100
_AGE_EPOCHS = 11  # Old enough for each epoch to bring a final label too.


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    for count in (200, 2000):
        yield f"{count} devices", _play(count, arguments.accelerator)


def _play(count: int, accelerator: str) -> str:
    signal = simulated_seconds(3600)
    closed_at: dict[tuple[str, int], float] = {}
    labels: list[tuple[float, bytes]] = []
    with (
        rig() as parts,
        parts.running("--mqtt", "--accelerator", accelerator) as scorer,
        parts.client() as devices,
        parts.client("stage", on_message=lambda _topic, payload: labels.append((time.perf_counter(), payload))),
    ):
        process = psutil.Process(scorer.pid)
        idle_bytes = process.memory_info().rss
        ages_s = [_AGE_EPOCHS * EPOCH_S + number % EPOCH_S for number in range(count)]
        for number, age_s in enumerate(ages_s):
            devices.publish(f"streamsleep/v1/{number}/eeg", packet(signal[:age_s], 0), 1)
            while len(labels) < (number - 5) * _AGE_EPOCHS:
                time.sleep(0.001)
        started = time.perf_counter()
        for second in range(_SETTLING_S + _MEASURED_S):
            if second == _SETTLING_S:
                cpu_before_s, measured_from = sum(process.cpu_times()[:2]), time.perf_counter()
            for part in range(_SLICES):
                time.sleep(max(0.0, started + second + part / _SLICES - time.perf_counter()))
                for number in range(part, count, _SLICES):
                    age_s = ages_s[number] + second
                    if (age_s + 1) % EPOCH_S == 0 and second >= _SETTLING_S:
                        closed_at[str(number), age_s // EPOCH_S] = time.perf_counter()
                    devices.publish(f"streamsleep/v1/{number}/eeg", packet(signal[age_s], age_s * SECOND), 1)
        share = (sum(process.cpu_times()[:2]) - cpu_before_s) / (time.perf_counter() - measured_from)
        memory_bytes = process.memory_info().rss
        time.sleep(2)
    received = {
        (m["device"], m["epoch"]): at for at, payload in labels if (m := json.loads(payload))["quality"] == "ok"
    }
    delays_ms = [(received[epoch] - at) * 1e3 for epoch, at in closed_at.items() if epoch in received]
    return (
        f"{len(delays_ms)} of {len(closed_at)} labels, p99 {np.percentile(delays_ms, 99):.0f} ms; "
        f"{share:.0%} of a core; {memory_bytes / 1e6:.0f} MB, {(memory_bytes - idle_bytes) / count / 1e3:.0f} kB each"
    )
