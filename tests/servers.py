"""Real servers on loopback for tests and benchmarks."""

import contextlib
import getpass
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from filelock import FileLock

_PORTS = range(20_000, 30_000)  # Below those that the system hands out by itself.
_port_locks = []


def unused_port():
    """Ours until this process ends. A lock keeps it from the tests' other processes, also while no server listens."""
    (folder := Path(tempfile.gettempdir(), f"streamsleep-test-ports-{getpass.getuser()}")).mkdir(exist_ok=True)
    for port in random.SystemRandom().sample(_PORTS, len(_PORTS)):
        lock = FileLock(folder / str(port), timeout=0, thread_local=False)
        with contextlib.suppress(OSError), socket.socket() as probe:  # The lock's Timeout is an OSError too.
            lock.acquire()
            probe.bind(("127.0.0.1", port))
            _port_locks.append(lock)
            return port
    raise OSError("no port is free")


def wait_until(condition, timeout_s=90, what="the condition"):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def system_program(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"]))
    if path is None:
        pytest.skip(f"needs the system package that provides {name}")
    return path


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self._program = system_program("mosquitto")
        self.port = unused_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._configuration = folder / f"mosquitto-{self.port}.conf"
        # As root it would become another user, who cannot read the test's folder.
        user = "user root\n" if os.geteuid() == 0 else ""
        self._configuration.write_text(f"{user}set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self.process = None

    def start(self):
        self.process = subprocess.Popen([self._program, "-c", self._configuration], stderr=subprocess.DEVNULL)
        wait_until(lambda: is_listening(self.port), what="Mosquitto")

    def stop(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
