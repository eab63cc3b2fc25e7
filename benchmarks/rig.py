"""Real parts for the benchmarks, all on loopback: Mosquitto, a scorer process and MQTT clients."""

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import psutil

from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.sources.simulator import RATE_HZ, simulated_night
from streamsleep.stream.chunk import Chunk
from tests.servers import Mosquitto, wait_until

os.environ["LSLAPICFG"] = str(Path(__file__).parent.parent / "tests" / "loopback_lsl.cfg")
sys.path.append(str(Path(__file__).parent.parent / "tests"))  # Its modules import each other by their bare names.

SECOND = int(RATE_HZ)


def simulated_seconds(count: int) -> np.ndarray:
    """[count, 256] µV."""
    samples = np.concatenate([chunk.samples[0] for chunk in simulated_night(0)]).astype(np.float32)
    return np.resize(samples, (count, SECOND))


def packet(samples: np.ndarray, index: int, session: str = "night", *, end: bool = False) -> bytes:
    return encode_binary(Packet(session, Chunk(samples.reshape(1, -1), RATE_HZ, index), end))


def local_workers(fleet: subprocess.Popen[bytes]) -> list[psutil.Process]:
    workers = []
    for child in psutil.Process(fleet.pid).children():
        with suppress(psutil.Error):  # It has just been killed.
            workers += [child] * ("spawn_main" in str(child.cmdline()))
    return workers


class Rig:
    def __init__(self, folder: Path, broker: Mosquitto) -> None:
        self.folder, self.broker = folder, broker

    def scorer(
        self, *arguments: str, ready: str = "ready", embedded: bool = False, program: Sequence[str] = ("streamsleep",)
    ) -> subprocess.Popen[bytes]:
        """`streamsleep run` as users start it, with the store and the page. Returns once it says `ready`."""
        broker = ["--port", "0"] if embedded else ["--broker", self.broker.url]
        return self._start([*program, "run", "--json", "--web-port", "0", *broker, *arguments], ready)

    def fleet(self, *arguments: str) -> subprocess.Popen[bytes]:
        return self._start(["streamsleep", "fleet", "--broker", self.broker.url, *arguments], "ready")

    def _start(self, arguments: Sequence[str], ready: str) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", *arguments]
        environment = os.environ | {"XDG_DATA_HOME": str(self.folder), "STREAMSLEEP_STORE": str(self.folder / "store")}
        log = self.folder / "scorer.log"
        with log.open("a") as notices:
            start = notices.tell()
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=notices, env=environment)
        wait_until(lambda: ready.encode() in log.read_bytes()[start:] or process.poll() is not None, what="the scorer")
        assert process.poll() is None, log.read_text()
        return process

    @contextmanager
    def running(self, *arguments: str, **options: object) -> Iterator[subprocess.Popen[bytes]]:
        process = self.scorer(*arguments, **options)
        try:
            yield process
        finally:
            process.terminate()
            process.wait()

    @contextmanager
    def client(self, *leaves: str, on_message: Callable[[str, bytes], None] | None = None) -> Iterator[paho.Client]:
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)

        def on_connect(*_: object) -> None:
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for leaf in leaves:
                client.subscribe(f"streamsleep/v1/+/{leaf}", 1)

        client.on_connect = on_connect
        client.on_message = lambda _client, _data, message: on_message(message.topic, message.payload)
        client.reconnect_delay_set(0.1, 0.2)
        client.max_inflight_messages_set(500)
        client.connect("127.0.0.1", self.broker.port)
        client.loop_start()
        wait_until(client.is_connected)
        try:
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


@contextmanager
def rig() -> Iterator[Rig]:
    # Mosquitto's own queue of 1,000 messages is half a second of 2,000 streams.
    settings = "allow_anonymous true\nmax_queued_messages 100000\nmax_inflight_messages 200"
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), settings) as broker:
        yield Rig(Path(folder), broker)
