"""NATS on loopback as an MQTT broker: a cluster of three servers, or one alone."""

import contextlib
import re
import subprocess
from types import SimpleNamespace

from servers import is_listening, system_program, unused_port, wait_until


class NatsCluster:
    def __init__(self, folder):
        program = system_program("nats-server")
        self.ports, routes = [unused_port() for _ in range(3)], [unused_port() for _ in range(3)]
        self.url = ",".join(f"mqtt://127.0.0.1:{port}" for port in self.ports)
        self.processes, self._program, self._folder = {}, program, folder
        for node, (port, route) in enumerate(zip(self.ports, routes, strict=True)):
            peers = ", ".join(f"nats://127.0.0.1:{peer}" for peer in routes)
            (folder / f"nats-{node}.conf").write_text(f"""
                server_name: node{node}
                listen: 127.0.0.1:{unused_port()}
                jetstream {{ store_dir: "{folder}/nats-{node}" }}
                cluster {{ name: test, listen: 127.0.0.1:{route}, routes: [{peers}] }}
                mqtt {{ listen: 127.0.0.1:{port}, stream_replicas: 3, ack_wait: 5s }}
            """)

    def start(self, node):
        files = ["-c", self._folder / f"nats-{node}.conf", "-l", self._folder / f"nats-{node}.log"]
        self.processes[node] = subprocess.Popen([self._program, *files])
        wait_until(lambda: is_listening(self.ports[node]), what="NATS")

    def kill(self, node):
        process = self.processes.pop(node)
        process.kill()
        process.wait()

    def logged(self, pattern):
        """The nodes whose log matches."""
        return [node for node in range(3) if re.search(pattern, (self._folder / f"nats-{node}.log").read_text())]

    def __enter__(self):
        for node in range(3):
            self.start(node)
        wait_until(lambda: self.logged("cluster.* leader"), what="a NATS leader")
        return self

    def __exit__(self, *_):
        for node in list(self.processes):
            self.kill(node)


@contextlib.contextmanager
def one_nats_server(folder, ack_wait_s=5, mqtt_settings=""):
    port, monitor = unused_port(), unused_port()
    (folder / "nats.conf").write_text(f"""
        server_name: alone
        listen: 127.0.0.1:{unused_port()}
        http: 127.0.0.1:{monitor}
        jetstream {{ store_dir: "{folder}/nats" }}
        mqtt {{ listen: 127.0.0.1:{port}, ack_wait: {ack_wait_s}s, {mqtt_settings} }}
    """)
    process = subprocess.Popen([system_program("nats-server"), "-c", folder / "nats.conf", "-l", folder / "nats.log"])
    try:
        wait_until(lambda: is_listening(port), what="NATS")
        yield SimpleNamespace(port=port, monitor=monitor, url=f"mqtt://127.0.0.1:{port}")
    finally:
        process.kill()
        process.wait()
