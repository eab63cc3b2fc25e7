"""What a fleet costs over a single scorer: `python -m benchmarks.fleet [DEVICES]`.

The same 256 Hz devices, a packet a second each, play in real time into `run --mqtt --no-store` and into a fleet of
one worker. Then that worker is killed, and the devices go on.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.rig import RATE_HZ, SECOND, Rig, packet, rig, simulated_seconds
from streamsleep.fleet.checkpoint import decode_checkpoint, encode_checkpoint
from streamsleep.fleet.journal import Nights
from streamsleep.live.engine import Limits
from streamsleep.live.warm_up import load_live_model
from streamsleep.messages.topics import bucket
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from tests.servers import wait_until

_AGE_S = 11 * EPOCH_S  # Old enough for each epoch to bring a final label too.
_IDLE_S, _SETTLING_S = 8, 5
_SLICES = 50


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


class Crowd:
    """Devices whose epochs end at different moments, and all that comes back for them."""

    def __init__(self, count: int) -> None:
        self.signal = simulated_seconds(3600)
        self.ages_s = [_AGE_S + number % EPOCH_S for number in range(count)]
        self.labels: list[dict] = []

    @contextmanager
    def connected(self, parts: Rig) -> Iterator[None]:
        with parts.client() as self._devices, parts.client("stage", "revision", on_message=self._hear):
            for number, age_s in enumerate(self.ages_s):
                self._send(number, 0, age_s)
                wait_until(lambda sent=number: len(self.labels) >= (sent - 20) * 11)
            yield

    def play(self, seconds: int) -> None:
        started = time.perf_counter()
        for step in range(seconds * _SLICES):
            time.sleep(max(0.0, started + step / _SLICES - time.perf_counter()))
            for number in range(step % _SLICES, len(self.ages_s), _SLICES):
                self._send(number, self.ages_s[number], self.ages_s[number] + 1)
                self.ages_s[number] += 1

    def _send(self, number: int, start_s: int, end_s: int) -> None:
        payload = packet(self.signal[start_s:end_s], start_s * SECOND)
        self._devices.publish(f"streamsleep/v1/{number}/eeg/{bucket(str(number))}", payload, 1)

    def _hear(self, _topic: str, payload: bytes) -> None:
        self.labels.append(json.loads(payload) | {"at": time.perf_counter()})


@contextmanager
def started(*arguments: str) -> Iterator[tuple[psutil.Popen, Path]]:
    with tempfile.TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as notices:
        process = psutil.Popen([sys.executable, "-m", "streamsleep", *arguments], stdout=notices, stderr=notices)
        try:
            wait_until(lambda: "ready" in log.read_text(), 300)
            yield process, log
        finally:
            process.terminate()
            process.wait()


def shares(processes: dict[str, psutil.Process], crowd: Crowd | None) -> str:
    before, began = {name: cpu_s(process) for name, process in processes.items()}, time.perf_counter()
    time.sleep(_IDLE_S) if crowd is None else crowd.play(EPOCH_S)
    wall_s = time.perf_counter() - began
    return "; ".join(
        f"{name} {(cpu_s(process) - before[name]) / wall_s:.1%} of a core, {process.memory_info().rss / 1e6:.0f} MB"
        for name, process in processes.items()
    )


def measure_live(count: int, command: str, *options: str) -> None:
    with rig() as parts, started(command, "--broker", parts.broker.url, *options) as (main, log):
        processes = {"scorer": main, "broker": psutil.Process(parts.broker.process.pid)}
        if command == "fleet":
            (worker,) = (child for child in main.children() if "spawn_main" in str(child.cmdline()))
            processes |= {"scorer": worker, "coordinator and scheduler": main}
        print(f"{command}, idle: {shares(processes, None)}", flush=True)
        with (crowd := Crowd(count)).connected(parts):
            crowd.play(_SETTLING_S)
            print(f"{command}, {count} devices: {shares(processes, crowd)}", flush=True)
            if command == "fleet":
                measure_kill(worker, log, crowd)


def measure_kill(worker: psutil.Process, log: Path, crowd: Crowd) -> None:
    worker.kill()
    killed = time.perf_counter()
    while "ready" not in log.read_text().partition("is gone")[2]:
        crowd.play(1)
    print(f"the only worker killed: its replacement scores all buckets after {time.perf_counter() - killed:.0f} s")
    crowd.play(EPOCH_S + _SETTLING_S)
    finals: dict[tuple[str, int], set[tuple[str, float]]] = {}
    for label in crowd.labels:
        if label["status"] == "final":
            finals.setdefault((label["device"], label["epoch"]), set()).add((label["stage"], label["confidence"]))
    newest = {(label["device"], label["epoch"]): label for label in crowd.labels if label["status"] == "provisional"}
    print(
        f"  {len({label['device'] for label in newest.values() if label['at'] > killed})} devices went on; "
        f"{sum(label['stage'] == 'UNS' for label in newest.values())} epochs became UNS; "
        f"{sum(len(versions) > 1 for versions in finals.values())} of {len(finals)} final labels changed"
    )


def measure_checkpoint() -> None:
    model = load_live_model(None, "cpu")
    nights, night = Nights(model, Limits()), simulated_seconds(8 * 3600).reshape(1, -1)
    nights.engine.accept(Delivery("band", Chunk(night, RATE_HZ, 0), ("EEG",), "night"))
    nights.engine.flush()
    times_s = [time.process_time()]
    payloads = [encode_checkpoint(nights.checkpoint("band")) for _ in range(200)]
    times_s.append(time.process_time())
    for payload in payloads:
        nights.take_over(decode_checkpoint(payload))
    writing_ms, reading_ms = np.diff([*times_s, time.process_time()]) / len(payloads) * 1e3
    print(
        f"checkpoint after 8 h, without the messages it covers: {len(payloads[0]) / 1e3:.1f} kB, "
        f"{writing_ms:.2f} ms to write, {reading_ms:.2f} ms to take over"
    )


def main(count: str = "1000") -> None:
    print(f"{psutil.cpu_count()} cores, load {psutil.getloadavg()[0]:.1f}")
    measure_checkpoint()
    measure_live(int(count), "run", "--mqtt", "--no-store", "--no-web", "--json")
    measure_live(int(count), "fleet", "--workers", "1")


if __name__ == "__main__":
    main(*sys.argv[1:])
