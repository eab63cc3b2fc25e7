"""Real servers on loopback for tests and benchmarks."""

import os
import shutil
import socket
import subprocess
import time

import pytest

_ports_given = set()


def unused_port():
    """Never the same twice, since a port is free for the system to offer again until its server has started."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port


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
