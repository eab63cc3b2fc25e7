"""One simulated night: the real `serve`, store and broker, with two faults that overlap."""

import asyncio
import contextlib
import functools
import io
import json
import logging
import random
import shutil
from dataclasses import replace
from datetime import datetime
from unittest import mock

from memory_broker import MemoryBroker

from simulation import promises
from simulation.faults import FAULTS
from simulation.parts import DEVICE, NIGHT_S, Disk, FailingModel, FailingSink, Headband, Terminal, recording
from simulation.virtual_time import VirtualClock, VirtualLoop
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Rule, own_alarm
from streamsleep.live.app import serve
from streamsleep.live.config import LiveConfig
from streamsleep.messages.topics import topic
from streamsleep.publish.output import non_blocking_output
from streamsleep.publish.terminal import Lines
from streamsleep.stages import SCORED_STAGES
from streamsleep.tasks import background
from streamsleep.transport.mqtt.connection import MqttConnection

_BEDTIME = datetime(2027, 1, 5, 23).timestamp()
_model = functools.cache(FailingModel)


def simulate(seed, folder, faults=None):
    """Returns the night, whose `broken` lists the promises that did not hold. `faults` are otherwise drawn."""
    night = Night(seed, folder, faults)
    logger, output = logging.getLogger("streamsleep"), io.TextIOWrapper(night.terminal)
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("sqlite3.connect", night.disk.connect))
        stack.enter_context(mock.patch.multiple(logger, handlers=[night], level=logging.INFO, propagate=False))
        stack.enter_context(mock.patch.multiple("sys", stdout=output, stderr=output))
        stack.enter_context(non_blocking_output())
        stack.callback(night.terminal.flowing.set)
        with contextlib.closing(night.loop):
            night.loop.run_until_complete(night.run())
        promises.check_in_the_morning(night)
    return night


class Night(logging.Handler):
    def __init__(self, seed, folder, faults):
        super().__init__()
        self.random = chance = random.Random(seed)
        self.loop = VirtualLoop(lambda: chance.choice([1e-4, 1e-3, 0.05]))
        self.loop.set_exception_handler(lambda _, context: self.broken.append(f"a stray error: {context}"))
        self.clock = VirtualClock(self.loop, _BEDTIME)
        self.faults, self.story, self.broken, self.notices = faults or chance.choices(FAULTS, k=2), [], [], []
        self.samples, self.reference = recording(seed % 4)
        self.deadline = _BEDTIME + chance.randrange(60, NIGHT_S)
        self.disk, self.terminal, self.sink, self.model = Disk(self._on_write), Terminal(), FailingSink(), _model()
        self.model.fault = None
        self.network = MemoryBroker(latency_s=0.002)
        self.networks = [self.network, *(MemoryBroker(self.network.router, 0.002) for _ in range(2))]
        self.headband = Headband(self.samples, self.networks[1].address, self.clock)
        self.heard, self.triggers, self.rang, self.observer = [], {}, False, None
        self.may_change_labels = self.may_lose_samples = self.has_lost_the_store = self.broker_is_away = False
        self.is_being_killed = False
        self.restarting, self._root, self._runs, self.folder = asyncio.Lock(), folder, 0, folder / "0"

    def emit(self, record):
        self.notices.append(record.getMessage())
        print(self.notices[-1])

    def choose(self, fault, *kinds):
        self.story.append(f"{self.loop.time():.1f} s: {fault} {(kind := self.random.choice(kinds))}")
        return kind

    async def run(self):
        phone = MqttConnection(
            self.networks[2].address,
            subscriptions=[topic(DEVICE, leaf) for leaf in ("stage", "revision")],
            on_message=lambda _topic, payload, _retained: self.heard.append(json.loads(payload)),
            identifier="phone",
            quiet=True,
        )
        async with background(phone.run(), self.headband.connection.run()):
            self.start_scorer()
            await asyncio.sleep(1)
            start_s = self.random.uniform(10, NIGHT_S - 230)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.headband.play())
                for fault in self.faults:
                    tasks.create_task(self._cause(fault, start_s + self.random.uniform(0, 60)))
            await asyncio.sleep(60)  # For a silent cut to be noticed, and every backlog to drain.
            await self.stop_scorer(last=True)
            await asyncio.sleep(1)
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    def start_scorer(self):
        alarm = own_alarm(None, datetime.fromtimestamp(self.deadline).time())
        cues = CueOptions(rules=(alarm, Rule(name="every epoch", stages=frozenset(SCORED_STAGES))), ring=False)
        address = replace(self.network.address, username="me", password=promises.SECRET)
        config = LiveConfig(mqtt=True, broker=address, store=self.folder, cues=cues)
        self.observer, self._stop = promises.Observer(self), asyncio.Event()
        sinks = [self.sink, Lines(as_json=False), self.observer]
        self._scorer = asyncio.create_task(serve(config, self.model, self._stop, sinks, clock=self.clock))

    async def stop_scorer(self, *, last=False):
        asked = self.loop.time()
        self._stop.set()
        await self._scorer
        if self.loop.time() - asked > 12:  # The terminal may take 2.5 s more.
            self.broken.append(f"a stop took {self.loop.time() - asked:.1f} s")
        if not last:
            self._leave_the_disk()

    async def kill_scorer(self):
        """Nothing more reaches the broker or the disk, whatever the scorer does as it is cancelled."""
        was_cut, was_silent = self.network.is_cut, self.network.is_silent
        self._leave_the_disk()
        self.observer.forget_the_last_moment()
        self.network.cut(silently=was_silent)
        self.is_being_killed = True
        self._scorer.cancel()
        await asyncio.wait([self._scorer])
        self.is_being_killed = False
        if not (was_cut and self.broker_is_away):
            self.network.restore()

    async def has_saved_lately(self):
        await asyncio.sleep(15)

    def _leave_the_disk(self):
        """The next scorer gets the files as they are now."""
        self.observer.is_alive, self._runs = False, self._runs + 1
        self.folder = shutil.copytree(self.folder, self._root / str(self._runs))
        if self.disk.fault is not None or self.observer.has_unstored_samples:
            self.may_lose_samples = self.may_change_labels = True
        self.has_lost_the_store |= self.loop.threads_hang_until > self.loop.time() - 1

    async def _cause(self, fault, at_s):
        await asyncio.sleep(at_s)
        await fault(self, self.random.choice([self.random.uniform(0, 8), self.random.uniform(8, 130)]))

    def _on_write(self):
        if self.observer.has_started and self.observer.is_alive and not self.loop.is_in_thread:
            self.broken.append("the loop waited for the disk")
