"""One bucket's owners, each a shard in a thread of the test."""

import asyncio
import contextlib
import functools
import itertools
import threading
from dataclasses import replace

import pytest
from live_runs import EPOCH, RATE, eeg, packets, score
from servers import wait_until

from streamsleep.cues.options import CueOptions
from streamsleep.errors import StreamsleepError
from streamsleep.fleet.database import Database
from streamsleep.fleet.retained import ROOT, read_retained
from streamsleep.fleet.shard import Shard
from streamsleep.fleet.tuning import ShardTuning
from streamsleep.live.config import LiveConfig
from streamsleep.live.signals import new_event_loop
from streamsleep.live.warm_up import load_live_model
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.messages.topics import bucket
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.address import parse_broker

DEVICE = "anna"
NIGHT = eeg(30)
QUICK = ShardTuning(settle_s=0.001, gather_s=0.01, doubt_s=0.001)
GENERATIONS = itertools.count(1)
model = functools.cache(lambda: load_live_model(None, "cpu"))


class Owner:
    """Leaving the block kills it."""

    def __init__(self, broker, *, has_room=lambda: True, store=None, rules=(), of=DEVICE, clock=None, **tuning):
        self.error, self.shard, self._database = None, None, store and Database(replace(store, retry_s=0.05))
        config = LiveConfig(mqtt=True, broker=parse_broker(broker.url), cues=CueOptions(rules=tuple(rules)))
        self._options = {"tuning": replace(QUICK, **tuning), "clock": clock}
        self._arguments = model(), config, bucket(of), next(GENERATIONS), has_room, self._database
        self._thread = threading.Thread(target=self._main, daemon=True)

    def _main(self):
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            runner.run(self._run())

    async def _run(self):
        self._loop, self._task = asyncio.get_running_loop(), asyncio.current_task()
        self.shard = Shard(*self._arguments, **self._options)
        try:
            await self.shard.run()
        except (StreamsleepError, asyncio.CancelledError) as error:
            self.error = error

    def __enter__(self):
        self._thread.start()
        wait_until(lambda: self.error or (self.shard and self.shard.is_serving), what="the take-over")
        return self

    def __exit__(self, *_):
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        if self._database is not None:
            self._database.close()
            self._database = None

    def call(self, function):
        self._loop.call_soon_threadsafe(function)

    def leave(self, **options):
        self.call(functools.partial(self.shard.leave, **options))
        self._thread.join()

    def freeze_then_end_the_nights(self):
        waking = threading.Event()
        self.call(lambda: waking.wait(90) and self.shard.engine.close())
        return waking

    def hang_in(self, step):
        """Returns an event that is set once the shard has come to that step."""
        reached = threading.Event()

        async def hang(*_):
            reached.set()
            await asyncio.Event().wait()

        setattr(self.shard.connection, step, hang)
        return reached

    def has_heard(self, position):
        sessions, position = self.shard.engine.sessions, round(position)
        wait_until(lambda: DEVICE in sessions and sessions[DEVICE].timeline.position >= position, what="the samples")

    def total(self, *key):
        return self.shard.meter.read().totals[key]


def stretch(first, last, size=15 * RATE, **options):
    start, end = round(first * EPOCH), round(last * EPOCH)
    return packets(NIGHT[start:end], first=start, size=size, **options)


def ending(epochs):
    return [encode_binary(Packet("night", Chunk(NIGHT[None, :0], RATE, epochs * EPOCH), end=True))]


@functools.cache
def undisturbed_labels():
    return score(NIGHT)


def assert_undisturbed(phone):
    """Only the last digit may differ, since the model's sums depend on how epochs were batched."""
    phone.final_stages(30)
    assert [(label["stage"], label["revision"], label["probabilities"]) for label in phone.finals().values()] == [
        (label.stage, label.revision, pytest.approx(label.probabilities, abs=2e-4))
        for label in undisturbed_labels()
        if label.status == "final"
    ]


def retained(broker, pattern):
    return asyncio.run(read_retained(parse_broker(broker.url), f"{ROOT}/{bucket(DEVICE)}/{pattern}"))
