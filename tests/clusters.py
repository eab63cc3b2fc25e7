"""What the tests of many machines are made of: a Dask cluster, headbands that know their bucket, and a scraper."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import urllib.error
import urllib.request

import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families
from servers import is_listening, unused_port, wait_until

from streamsleep.messages.topics import bucket


class DaskCluster:
    """A scheduler and workers as a user starts them, on loopback. The workers stand in an empty folder."""

    def __init__(self, folder, workers):
        self._folder, self._count, self._port = folder, workers, unused_port()
        self.address, self.workers = f"tcp://127.0.0.1:{self._port}", []

    def add_worker(self):
        self.workers.append(self._start("worker", self.address, "--no-nanny", "--nthreads", "2"))
        return self.workers[-1]

    def __enter__(self):
        self.scheduler = self._start("scheduler", "--port", str(self._port))
        for _ in range(self._count):
            self.add_worker()
        wait_until(lambda: is_listening(self._port), what="the Dask scheduler")
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()

    def _start(self, role, *arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (self._folder / f"dask-{role}.log").open("a") as log:
            command = [sys.executable, "-m", "dask", role, *arguments, *local]
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)}
            return subprocess.Popen(command, cwd=self._folder, stderr=log, env=environment)


class Headbands:
    """One connection that publishes for any number of devices."""

    def __init__(self, port):
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._paho.reconnect_delay_set(0.1, 0.2)
        self._paho.connect("127.0.0.1", port)
        self._paho.loop_start()

    def send(self, device, payloads, leaf=None):
        for payload in payloads:
            self.publish(f"streamsleep/v1/{device}/{leaf or f'eeg/{bucket(device)}'}", payload)

    def publish(self, topic, payload, retain=False):
        wait_until(self._paho.is_connected, what="the headbands' connection")
        self._paho.publish(topic, payload, qos=1, retain=retain).wait_for_publish(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()


class Scraper:
    """Reads the endpoint that a command announces."""

    def __init__(self, command):
        self._url = re.search(r"metrics at (\S+)/metrics", command.says("health at").stderr)[1]

    def health(self):
        return self._get("/healthz")

    def metric(self, name, **labels):
        samples = (s for family in text_string_to_metric_families(self._get("/metrics")[1]) for s in family.samples)
        (value,) = (s.value for s in samples if s.name == f"streamsleep_{name}" and s.labels == labels)
        return value

    def _get(self, path):
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self._url + path, timeout=60)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()


@contextlib.contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)
