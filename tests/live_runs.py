"""What the live tests are made of: the command as a process, a subscriber, and headbands."""

import csv
import functools
import json
import signal
import subprocess
import sys
import threading
import uuid
from pathlib import Path

import jsonschema
import numpy as np
import paho.mqtt.client as paho
from servers import wait_until

from streamsleep import Scorer, Stage
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.sources import simulator
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock

RATE = 256
EPOCH = 30 * RATE
SCHEMAS = Path(__file__).parent.parent / "docs" / "schemas"


@functools.cache
def eeg(epochs, seed=0):
    """Simulated µV at RATE, changing stage every few epochs."""
    rng = np.random.default_rng(seed)
    stages = [Stage.W, Stage.N1, Stage.N2, Stage.N3, Stage.N2, Stage.REM]
    samples = np.concatenate([simulator.simulated_epoch(stages[n // 4 % 6], rng) for n in range(epochs)]).astype("f4")
    samples.flags.writeable = False
    return samples


def score(samples, rate=RATE, **options):
    scorer = Scorer(rate, **options)
    return scorer.push(samples) + scorer.finish()


def final_stages(labels):
    return [label.stage for label in labels if label.status == "final"]


def csv_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def write_edf(path, samples, rate=RATE, label="EEG Fpz-Cz"):
    import edfio

    channel = edfio.EdfSignal(np.asarray(samples, float), rate, label=label, physical_dimension="uV")
    edfio.Edf([channel]).write(path)
    return path


def unique_name():
    return f"band-{uuid.uuid4().hex[:8]}"


class SimulatedClock(Clock):
    moment = 0.0

    def now(self):
        return self.moment

    def unix(self, moment):
        return 1.8e9 + moment


class Command:
    """`streamsleep …` in the background. `prelude` is Python that runs first, to stand in for another machine.

    `launcher` is a command that runs it.
    """

    def __init__(self, *arguments, prelude="", launcher=(), **options):
        script = f"{prelude}\nfrom streamsleep.cli.main import main\nmain()"
        command = [*launcher, sys.executable, "-c", script, *map(str, arguments)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
        self.lines, self.notices = [], []
        pairs = ((self.lines, self.process.stdout), (self.notices, self.process.stderr))
        self._readers = [threading.Thread(target=_collect, args=pair, daemon=True) for pair in pairs]
        for reader in self._readers:
            reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.wait()
        print(self.stderr, file=sys.stderr)
        assert "Traceback" not in self.stderr

    @property
    def stderr(self):
        return "".join(self.notices)

    @property
    def events(self):
        return [json.loads(line) for line in self.lines if line.endswith("\n")]

    def says(self, text):
        wait_until(lambda: text in self.stderr or self.process.poll() is not None, what=f'"{text}"')
        if text not in self.stderr:
            self.wait()
        assert text in self.stderr
        return self

    def wait(self, timeout_s=200):
        code = self.process.wait(timeout_s)
        for reader in self._readers:
            reader.join()
        return code

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()


def _collect(lines, stream):
    with stream:
        for line in stream:
            lines.append(line)


def run(broker, *arguments, **options):
    return Command("run", "--broker", broker.url, "--no-web", "--json", *arguments, **options)


@functools.cache
def _validator(leaf):
    schema = json.loads((SCHEMAS / f"{leaf}.schema.json").read_text())
    return jsonschema.validators.validator_for(schema)(schema)


class Client:
    """A real MQTT client. It hears all but samples, and on leaving holds every message against its schema."""

    def __init__(self, port, *, listen=True, identifier=""):
        self.messages = []
        self._ready = threading.Event()
        self._paho = paho.Client(paho.CallbackAPIVersion.VERSION2, identifier, clean_session=not identifier)
        leaves = (
            (
                "stage",
                "revision",
                "hypnogram",
                "summary",
                "status",
                "nowcast",
                "trigger",
                "alarm",
                "contact",
                "event",
                "marker",
            )
            if listen
            else ("none",)
        )
        self._paho.on_connect = lambda *_: self._paho.subscribe([(f"streamsleep/v1/+/{leaf}", 1) for leaf in leaves])
        self._paho.on_subscribe = lambda *_: self._ready.set()
        self._paho.on_disconnect = lambda *_: self._ready.clear()
        self._paho.on_message = lambda _c, _u, m: self.messages.append((*m.topic.split("/")[2:], json.loads(m.payload)))
        self._paho.reconnect_delay_set(0.1, 0.2)
        self._paho.connect("127.0.0.1", port)
        self._paho.loop_start()
        wait_until(self._ready.is_set, what="the subscription")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._paho.disconnect()
        self._paho.loop_stop()
        for _, leaf, message in self.messages:
            _validator(leaf).validate(message)

    def on(self, leaf, device=None):
        return [message for name, kind, message in list(self.messages) if kind == leaf and device in (None, name)]

    def states(self, device=None):
        return [message["status"] for message in self.on("status", device)]

    def finals(self, device=None):
        """Final labels by epoch. Fails if one ever changed."""
        finals = {}
        for label in self.on("revision", device):
            if label["status"] == "final":
                assert finals.setdefault(label["epoch"], label) == label
        return dict(sorted(finals.items()))

    def final_stages(self, count, device=None):
        wait_until(lambda: len(self.finals(device)) >= count, what=f"{count} final labels")
        assert list(self.finals(device)) == list(range(count))
        return [label["stage"] for label in self.finals(device).values()]

    def await_epoch(self, epoch, device=None):
        wait_until(lambda: any(label["epoch"] >= epoch for label in self.on("stage", device)), what=f"epoch {epoch}")

    def publish(self, device, payloads):
        for count, payload in enumerate(payloads, 1):
            receipt = self._paho.publish(f"streamsleep/v1/{device}/eeg", payload, qos=1)
            if count % 100 == 0:
                receipt.wait_for_publish(60)
        receipt.wait_for_publish(60)


def packets(samples, *, first=0, size=10 * RATE, session="night"):
    return [
        encode_binary(Packet(session, Chunk(samples[None, start : start + size], RATE, first + start)))
        for start in range(0, len(samples), size)
    ]


class Outlet:
    """A real LSL outlet, stamping in recording time from `origin`."""

    def __init__(self, name, *, source_id="headband", origin=1000.0):
        import pylsl

        info = pylsl.StreamInfo(name, "EEG", 1, RATE, "float32", f"{name}-{source_id}" if source_id else "")
        channel = info.desc().append_child("channels").append_child("channel")
        channel.append_child_value("label", "AF7").append_child_value("unit", "microvolts")
        self._outlet, self._origin = pylsl.StreamOutlet(info, max_buffered=4000), origin
        wait_until(self._outlet.have_consumers, what="an LSL listener")

    def push(self, samples, first=0, *, stamps=None):
        last = self._origin + (first + len(samples) - 1) / RATE
        self._outlet.push_chunk(np.asarray(samples)[:, None], last if stamps is None else list(stamps))

    def close(self):
        del self._outlet
