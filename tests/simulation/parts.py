"""What surrounds a simulated scorer: its disk, terminal, model and headband. Each can be made to fail."""

import asyncio
import functools
import io
import sqlite3
import threading

import numpy as np

from streamsleep import Scorer, Stage
from streamsleep.messages.events import Sink
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.messages.topics import topic
from streamsleep.scoring.model import Model
from streamsleep.sources.simulator import simulated_epoch
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.mqtt.connection import MqttConnection

RATE, EPOCHS, PACKET_S = 128, 16, 5
NIGHT_S = 30 * EPOCHS
DEVICE = "band"


@functools.cache
def recording(number):
    """µV, and the provisional labels of `score`. One epoch is flat, so that a label in the wrong place shows."""
    rng, stages = np.random.default_rng(number), [Stage.W, Stage.N2, Stage.N3, Stage.REM]
    epochs = [simulated_epoch(stages[epoch // 4], rng, RATE) for epoch in range(EPOCHS)]
    epochs[EPOCHS - 2 - number][:] = 0
    samples = np.concatenate(epochs).astype("f4")
    return samples, [label for label in Scorer(RATE).push(samples) if label.status == "provisional"]


class Disk:
    """Real SQLite, whose writes fail with the code in `fault`. `on_write` is called before each transaction."""

    def __init__(self, on_write):
        self.fault, disk = None, self

        class Connection(sqlite3.Connection):
            def execute(self, sql, *values):
                if sql == "BEGIN IMMEDIATE" and self.is_a_file:
                    on_write()
                    if disk.fault is not None:
                        error = sqlite3.OperationalError("the simulated disk refuses")
                        error.sqlite_errorcode = disk.fault
                        raise error
                return super().execute(sql, *values)

            @property
            def is_a_file(self):
                return bool(super().execute("PRAGMA database_list").fetchone()[2])

        self.connect = functools.partial(sqlite3.connect, factory=Connection)


class Terminal(io.RawIOBase):
    """While it is paused a write blocks. One from the loop's thread is noted instead, since it would never end."""

    def __init__(self):
        self.flowing, self.held_up_the_loop = threading.Event(), False
        self.flowing.set()
        self._loop_thread = threading.current_thread()

    def writable(self):
        return True

    def write(self, data):
        if threading.current_thread() is not self._loop_thread:
            self.flowing.wait()
        elif not self.flowing.is_set():
            self.held_up_the_loop = True
        return len(data)


class FailingModel(Model):
    """`fault` is the graph that raises, or "nan" for answers that are no numbers."""

    fault = None

    def embed(self, features):
        if self.fault == "embedder":
            raise RuntimeError("the simulated embedder fails")
        return super().embed(features)

    def encode(self, embeddings, valid):
        if self.fault == "encoder":
            raise MemoryError
        return super().encode(embeddings, valid) * (np.nan if self.fault == "nan" else 1)


class FailingSink(Sink):
    is_failing = False

    def wants_samples(self, device):
        return self.is_failing

    def handle(self, event):
        if self.is_failing:
            raise RuntimeError("the simulated sink fails")


class Headband:
    """Sends at the clock's pace, and buffers while the broker is away. `fault` is what befalls its packets."""

    def __init__(self, samples, address, clock):
        self.fault, self._samples, self._clock, self._late = None, samples, clock, []
        self.connection = MqttConnection(address, resume_after_s=3.0, quiet=True)

    async def play(self):
        started, size = self._clock.now(), PACKET_S * RATE
        for first in range(0, len(self._samples), size):
            while (wait_s := started + (first + size) / RATE - self._clock.now()) > 1e-6:
                await asyncio.sleep(min(wait_s, 1))
            chunk = Chunk(self._samples[None, first : first + size], RATE, first)
            self._send(encode_binary(Packet("night", chunk, end=chunk.end == len(self._samples))))

    def _send(self, packet):
        due, self._late = [*self._late, packet], []
        if self.fault == "stall" or (self.fault == "swap" and len(due) == 1):
            due, self._late = [], due
        faulty = {"drop": [], "repeat": due * 2, "junk": [b"junk", *due], "swap": due[::-1]}
        for payload in faulty.get(self.fault, due):
            self.connection.send(topic(DEVICE, "eeg"), payload)
