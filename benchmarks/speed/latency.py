"""From sending an epoch's last sample to a subscriber's receipt of its label, through Mosquitto."""

import queue
import time
from argparse import Namespace
from collections.abc import Callable, Iterator

import numpy as np
import psutil
import pylsl

from benchmarks.rig import RATE_HZ, Rig, packet, rig, simulated_seconds
from streamsleep.stages import EPOCH_S

_EPOCHS = 960
_LAST_SAMPLES = 12
_SETTLE_S = 0.025


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    accelerator = ("--accelerator", arguments.accelerator)
    with rig() as parts:
        with parts.running("--mqtt", *accelerator) as scorer, parts.client() as device:

            def publish(samples: np.ndarray, index: int) -> None:
                device.publish("streamsleep/v1/band/eeg", packet(samples, index), 1)

            yield "samples by MQTT", _time_a_night(parts, "band", publish, scorer.pid)
        outlet = pylsl.StreamOutlet(pylsl.StreamInfo("latency", "EEG", 1, RATE_HZ, "float32", "latency"))
        with parts.running("--lsl-stream", "latency", "--unit", "uV", *accelerator, ready="reading") as scorer:

            def push(samples: np.ndarray, index: int) -> None:
                outlet.push_chunk(samples[:, None], 1 + (index + len(samples)) / RATE_HZ)

            yield "samples by LSL", _time_a_night(parts, "latency", push, scorer.pid)


def _time_a_night(parts: Rig, device: str, send: Callable[[np.ndarray, int], None], pid: int) -> str:
    receipts: queue.SimpleQueue[float] = queue.SimpleQueue()

    def on_label(topic: str, _payload: bytes) -> None:
        if topic.split("/")[2] == device:
            receipts.put(time.perf_counter())

    delays_ms = []
    with parts.client("stage", on_message=on_label):
        for number, epoch in enumerate(simulated_seconds(_EPOCHS * EPOCH_S).reshape(_EPOCHS, -1)):
            send(epoch[:-_LAST_SAMPLES], number * len(epoch))
            time.sleep(_SETTLE_S)
            sent = time.perf_counter()
            send(epoch[-_LAST_SAMPLES:], (number + 1) * len(epoch) - _LAST_SAMPLES)
            delays_ms.append((receipts.get(timeout=30) - sent) * 1e3)
            time.sleep(_SETTLE_S / 5)
    median, p99, worst = np.percentile(delays_ms, [50, 99, 100])
    memory_mb = psutil.Process(pid).memory_info().rss / 1e6
    return f"median {median:.1f} ms, p99 {p99:.1f} ms, worst {worst:.1f} ms; {memory_mb:.0f} MB after the night"
