"""The fleet's part in a Dask worker: a thread that runs the shards it is told to."""

import asyncio
import logging
import threading
import time
import uuid
from collections import deque
from dataclasses import dataclass, field

from distributed import Worker, WorkerPlugin

from streamsleep.errors import StreamsleepError
from streamsleep.fleet.database import Database, StoreSettings
from streamsleep.fleet.rules import utc_offsets_s
from streamsleep.fleet.shard import Shard
from streamsleep.live.config import LiveConfig
from streamsleep.live.metrics import Readings
from streamsleep.live.signals import new_event_loop
from streamsleep.live.warm_up import load_live_model
from streamsleep.scoring.bundle import Bundle
from streamsleep.scoring.model import Model
from streamsleep.stream.clock import Clock
from streamsleep.tasks import task_group

log = logging.getLogger(__name__)

_CLOCK = Clock()
_ROUND_S = 0.2
_READ_EVERY_S = 1.0
_ORPHANED_S = 300.0  # Scoring goes on for this long without a coordinator, which is time enough to restart one.
_PARTING_S = 12.0
_MOST_NOTICES = 20
_LEAST_MEMORY_BYTES = 1 << 30


@dataclass(frozen=True)
class Setup:
    """What a worker is sent once."""

    bundle: Bundle
    accelerator: str
    config: LiveConfig
    store: StoreSettings | None = None
    clock: tuple[float, tuple[int, ...]] = (0.0, ())  # A Unix time, and the coordinator's `utc_offsets_s` for it.


@dataclass(frozen=True)
class Order:
    """What the coordinator tells a worker.

    `buckets` has the generation of each that is to be scored. With `stop`, the others' nights end or are left.
    """

    buckets: dict[int, int] = field(default_factory=dict)
    stop: bool = False
    finalise: bool = False


@dataclass(frozen=True)
class Report:
    """What a worker tells the coordinator.

    `running` and `ended` hold generations; one that ended has the reason, if the whole fleet must stop for it.
    """

    host: str
    ready: bool = False
    stopped: bool = False
    fault: str | None = None
    running: frozenset[int] = frozenset()
    serving: frozenset[int] = frozenset()
    ended: dict[int, str | None] = field(default_factory=dict)
    last_heard: float = 0.0
    readings: Readings = field(default_factory=Readings)


async def steer(fleet: str, order: Order, setup: Setup | None, dask_worker: Worker) -> tuple[Report | None, list[str]]:
    """Runs on a worker. Returns its report and new warnings; no report if it needs the `setup` first."""
    logging.getLogger("distributed.worker").addFilter(_is_not_about_steering)
    name = f"streamsleep-{fleet}"
    if name not in dask_worker.plugins and setup is not None and not order.stop:
        await dask_worker.plugin_add(plugin=FleetPlugin(setup), name=name)
    if not isinstance(host := dask_worker.plugins.get(name), FleetPlugin):
        return None, []
    host.order, host.steered_at, report = order, _CLOCK.now(), host.report
    if report.stopped:
        await dask_worker.plugin_remove(name=name)
    return report, [host.notices.popleft() for _ in range(len(host.notices))]


def _is_not_about_steering(record: logging.LogRecord) -> bool:
    """Dask would log each call."""
    return record.levelno > logging.INFO or record.args != (steer.__name__,)


class _Notices(logging.Handler):
    """Keeps the warnings of the thread that made it."""

    def __init__(self, notices: deque[str]) -> None:
        super().__init__(logging.WARNING)
        self._notices, self._thread = notices, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self._notices.append(record.getMessage())


class FleetPlugin(WorkerPlugin):
    """The Dask plugin that runs shards. The worker's thread replaces `order` and ours `report`; none is changed."""

    def __init__(self, setup: Setup) -> None:
        self.order, self.steered_at = Order(), _CLOCK.now()
        self.report = Report(uuid.uuid4().hex)
        self.notices: deque[str] = deque(maxlen=_MOST_NOTICES)
        self._setup, self._worker_is_closing = setup, False
        self._shards: set[Shard] = set()
        self._ended: dict[int, str | None] = {}
        self._past, self._read_at = Readings(), 0.0
        self._thread = threading.Thread(target=self._main, name="streamsleep", daemon=True)

    def setup(self, worker: Worker) -> None:
        if 0 < (limit := worker.memory_manager.memory_limit or 0) < _LEAST_MEMORY_BYTES:
            self.notices.append(
                f"Dask limits a worker to {limit >> 20} MB, and may pause or kill it in the night. "
                "Start the workers with --memory-limit 0."
            )
        self._thread.start()

    async def teardown(self, worker: Worker) -> None:
        """A worker that is told to stop hands its nights over, open epochs included."""
        self._worker_is_closing = True
        await asyncio.to_thread(self._thread.join, _PARTING_S)

    def _main(self) -> None:
        handler, fault = _Notices(self.notices), None
        logging.getLogger("streamsleep").addHandler(handler)
        database = None if self._setup.store is None else Database(self._setup.store)
        try:
            self._check_time_zone()
            model = load_live_model(self._setup.bundle, self._setup.accelerator)
            with asyncio.Runner(loop_factory=new_event_loop) as runner:
                runner.run(self._follow_orders(model, database))
        except Exception as error:
            fault = str(error) if isinstance(error, StreamsleepError) else repr(error)
        finally:
            if database is not None:
                database.close()
            logging.getLogger("streamsleep").removeHandler(handler)
            self.report = Report(self.report.host, stopped=True, fault=fault, readings=self._past)

    def _check_time_zone(self) -> None:
        moment, offsets_s = self._setup.clock
        if offsets_s and utc_offsets_s(self._setup.config.cues.rules, moment) != offsets_s:
            raise StreamsleepError(
                f"its time zone ({time.strftime('%Z')}) is not ours, so rules would fire at the wrong hour. "
                "Give the fleet and every worker the same TZ."
            )

    async def _follow_orders(self, model: Model, database: Database | None) -> None:
        async with task_group() as tasks:
            while True:
                order = self.order
                stopping = order.stop or self._worker_is_closing or _CLOCK.now() - self.steered_at > _ORPHANED_S
                wanted = {} if stopping else order.buckets
                for shard in self._shards:
                    if wanted.get(shard.bucket) != shard.generation:
                        shard.leave(finalise=order.finalise)
                if stopping and not self._shards:
                    return
                self._ended = {turn: fault for turn, fault in self._ended.items() if turn in order.buckets.values()}
                busy = {shard.bucket for shard in self._shards}
                for bucket, generation in wanted.items():
                    if bucket not in busy and generation not in self._ended:
                        shard = Shard(model, self._setup.config, bucket, generation, self._has_room, database)
                        self._shards.add(shard)
                        tasks.create_task(self._run_shard(shard))
                self._report(ready=not self._worker_is_closing)
                await asyncio.sleep(_ROUND_S)

    def _has_room(self) -> bool:
        return sum(len(shard.engine.sessions) for shard in self._shards) < self._setup.config.max_devices

    async def _run_shard(self, shard: Shard) -> None:
        fault, bucket = None, shard.bucket
        try:
            await shard.run()
        except StreamsleepError as error:
            fault = str(error)
        except Exception as error:
            log.warning("bucket %d failed, and goes on from its checkpoints: %r", bucket, error, exc_info=error)
        else:
            if shard.connection.backlog:
                log.warning("the broker is away, so %d messages of bucket %d wait", shard.connection.backlog, bucket)
            elif self.order.finalise and self._setup.store and len(shard.outbox):
                log.warning("some nights are not in the store yet. The broker holds them until the fleet starts again.")
        self._shards.remove(shard)
        self._ended[shard.generation] = fault
        self._past.totals.update(shard.meter.read().totals)

    def _report(self, *, ready: bool) -> None:
        readings = self.report.readings
        if _CLOCK.now() - self._read_at > _READ_EVERY_S:
            readings, self._read_at = Readings(), _CLOCK.now()
            for part in (self._past, *(shard.meter.read() for shard in self._shards)):
                readings.add(part)
        self.report = Report(
            self.report.host,
            ready,
            running=frozenset(shard.generation for shard in self._shards),
            serving=frozenset(shard.generation for shard in self._shards if shard.is_serving),
            ended=dict(self._ended),
            last_heard=max([self.report.last_heard, *(shard.engine.last_heard or 0.0 for shard in self._shards)]),
            readings=readings,
        )
