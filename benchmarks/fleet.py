"""What a fleet costs over a single scorer: `python -m benchmarks.fleet [DEVICES]`.

The same devices play in real time into `run --mqtt --no-store`, into a fleet of one worker, and into one that keeps
its labels and samples in PostgreSQL. That last worker is then killed, and the devices go on.
"""

import subprocess
import sys
import time
from collections.abc import Callable

import psutil

from benchmarks.crowd import Crowd, cpu_s
from benchmarks.rig import RATE_HZ, Rig, local_workers, rig, simulated_seconds
from streamsleep.fleet.checkpoint import Checkpoint
from streamsleep.fleet.journal import ShardJournal
from streamsleep.live.config import LiveConfig
from streamsleep.live.warm_up import load_live_model
from streamsleep.messages.topics import bucket
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from tests.postgres_server import Postgres

_IDLE_S, _SETTLING_S = 8, 5


def shares(processes: dict[str, list[psutil.Process]], meanwhile: Callable[[], None]) -> str:
    before, began = {name: sum(map(cpu_s, group)) for name, group in processes.items()}, time.perf_counter()
    meanwhile()
    wall_s = time.perf_counter() - began
    return "; ".join(
        f"{name} {(sum(map(cpu_s, group)) - before[name]) / wall_s:.1%} of a core, "
        f"{sum(process.memory_info().rss for process in group) / 1e6:.0f} MB"
        for name, group in processes.items()
    )


def measure_live(name: str, count: int, start: Callable[[Rig], subprocess.Popen], postgres: Postgres | None = None):
    crowd = Crowd(count, lambda device: f"eeg/{bucket(device)}")
    with rig() as parts:
        main = start(parts)
        try:
            processes = {"scorer": [psutil.Process(main.pid)], "broker": [psutil.Process(parts.broker.process.pid)]}
            if workers := local_workers(main):
                processes |= {"scorer": workers, "coordinator and scheduler": processes["scorer"]}
            print(f"{name}, idle: {shares(processes, lambda: time.sleep(_IDLE_S))}", flush=True)
            with crowd.connected(parts, "stage"):
                crowd.play(_SETTLING_S)
                if postgres is not None:
                    children = psutil.Process(postgres.process.pid).children()
                    processes["PostgreSQL"] = [child for child in children if "autovacuum" not in str(child.cmdline())]
                print(f"{name}, {count} devices: {shares(processes, lambda: crowd.play(EPOCH_S))}", flush=True)
                if postgres is not None:
                    measure_kill(workers[0], parts, crowd)
        finally:
            main.terminate()
            main.wait()


def measure_kill(worker: psutil.Process, parts: Rig, crowd: Crowd) -> None:
    worker.kill()
    killed = time.perf_counter()
    while "ready" not in (parts.folder / "scorer.log").read_text().partition("is gone")[2]:
        crowd.play(1)
    print(f"the only worker killed: its replacement scores all buckets after {time.perf_counter() - killed:.0f} s")
    crowd.play(EPOCH_S)
    time.sleep(_SETTLING_S)
    # Every device sends the same signal, and most close a given epoch before or well after the kill.
    labels = {(label["device"], label["epoch"]): label for _, label in crowd.labels}
    by_epoch: dict[int, list[float]] = {}
    for key in crowd.closed_at.keys() & labels.keys():
        by_epoch.setdefault(key[1], []).append(labels[key]["confidence"])
    spread = max(max(confidences) - min(confidences) for confidences in by_epoch.values())
    scored = sum(key in labels and labels[key]["stage"] != "UNS" for key in crowd.closed_at)
    print(f"  {scored} of {len(crowd.closed_at)} epochs scored; confidences differ by {spread:.4f} at most")


def measure_checkpoint() -> None:
    model = load_live_model(None, "cpu")
    nights, night = (
        ShardJournal(model, LiveConfig(), Clock(), lambda _saved: None),
        simulated_seconds(8 * 3600).reshape(1, -1),
    )
    nights.engine.accept(Delivery("band", Chunk(night, RATE_HZ, 0), ("EEG",), "night"))
    nights.engine.flush()
    started_s = time.process_time()
    payloads = [nights.checkpoint("band")[0].encode() for _ in range(200)]
    written_s = time.process_time()
    for payload in payloads:
        nights.take_over(Checkpoint.decode(payload))
    writing_ms, reading_ms = (1e3 * s / len(payloads) for s in (written_s - started_s, time.process_time() - written_s))
    print(
        f"checkpoint after 8 h, without the messages it covers: {len(payloads[0]) / 1e3:.1f} kB, "
        f"{writing_ms:.2f} ms to write, {reading_ms:.2f} ms to take over"
    )


def main(count: str = "1000") -> None:
    print(f"{psutil.cpu_count()} cores, load {psutil.getloadavg()[0]:.1f}")
    measure_checkpoint()
    measure_live("run", int(count), lambda parts: parts.scorer("--mqtt", "--no-store", "--no-web"))
    measure_live("fleet", int(count), lambda parts: parts.fleet("--workers", "1"))
    with Postgres() as postgres:
        storing = "--workers", "1", "--store", postgres.url(), "--store-samples"
        measure_live("fleet with a store", int(count), lambda parts: parts.fleet(*storing), postgres)


if __name__ == "__main__":
    main(*sys.argv[1:])
