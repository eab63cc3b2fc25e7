"""Spreads the buckets over a Dask cluster's workers, and watches them. No sample or label passes through here."""

import asyncio
import contextlib
import logging
import uuid
from collections import Counter
from dataclasses import dataclass, field

from distributed import Client

from streamsleep.errors import StreamsleepError
from streamsleep.fleet.allotment import Allotment
from streamsleep.fleet.retained import read_claims
from streamsleep.fleet.worker import Order, Report, Setup, steer
from streamsleep.live.metrics import Readings
from streamsleep.messages import topics
from streamsleep.stream.clock import Clock
from streamsleep.tasks import background, task_group, then_set
from streamsleep.transport.cluster import CONNECT_S, reaching
from streamsleep.transport.mqtt.client import MqttError
from streamsleep.transport.mqtt.connection import MqttConnection

log = logging.getLogger(__name__)

_ROUND_S = 0.25
# Patience is counted in our own rounds, so that a pause of this process is not held against the workers.
_SILENT_ROUNDS = 40
_CALM_ROUNDS = 4  # Between calls to a worker that has done as it was told.
_STARTING_ROUNDS = 120
_PARTING_ROUNDS, _ARRIVING_ROUNDS = 44, 20  # The second is a part of the first.


@dataclass
class _Worker:
    """A Dask worker, as far as the coordinator knows it."""

    is_done: asyncio.Event = field(default_factory=asyncio.Event)  # It has stopped, or is gone.
    report: Report | None = None
    silent_rounds: int = 0

    @property
    def is_fit(self) -> bool:
        return self.report is not None and self.report.ready and self.silent_rounds < _SILENT_ROUNDS


class Coordinator:
    """The part of a fleet that runs in the user's process."""

    def __init__(self, setup: Setup) -> None:
        assert setup.config.broker is not None
        self._setup, self._fleet, self._clock = setup, uuid.uuid4().hex[:12], Clock()
        self._connection = MqttConnection(
            setup.config.broker, subscriptions=[f"{topics.ROOT}/+/eeg"], on_message=self._note_stray
        )
        self._allotment = Allotment(0)
        self._workers: dict[str, _Worker] = {}
        self._fit: set[str] = set()
        self._totals: dict[str, Counter[tuple[str, str]]] = {}  # By host, the dead included: no count may fall.
        self._strays, self._last_notice = 0, ""
        self._last_order: Order | None = None
        self._active_at: float | None = None

    def read(self) -> Readings:
        readings = Readings()
        for report in self._reports():
            readings.levels.update(report.readings.levels)
        for totals in self._totals.values():
            readings.totals.update(totals)
        readings.levels["workers", ""], readings.levels["buckets", ""] = len(self._fit), self._served()
        readings.totals["bucket_moves", ""] = self._allotment.moves
        readings.totals["dropped_packets", "no_bucket"] = self._strays
        return readings

    def trouble(self) -> str | None:
        if (served := self._served()) == topics.BUCKETS:
            return None
        cause = "" if self._connection.connected.is_set() else "; the broker is away"
        return f"{served} of {topics.BUCKETS} buckets are being scored, on {len(self._fit)} worker(s){cause}"

    async def run(self, scheduler: str, stop: asyncio.Event) -> None:
        """Until `stop` or idleness, which end every night. After a fault the nights are left for the next fleet."""
        with reaching(scheduler):
            client = await Client(scheduler, timeout=CONNECT_S, asynchronous=True, set_as_default=False)
        async with client, task_group() as tasks:
            finalise, rounds = False, _PARTING_ROUNDS
            try:
                idleness = then_set(stop, self._await_idleness(self._setup.config.exit_when_idle_s))
                async with background(self._connection.run(), idleness, self._lead(client, scheduler, tasks)):
                    await stop.wait()
                    rounds -= await self._let_buckets_arrive()
                finalise = True
            finally:
                if client.status == "running":
                    await self._stop_workers(Order(stop=True, finalise=finalise), rounds)
                for worker in self._workers.values():
                    worker.is_done.set()

    async def _lead(self, client: Client, scheduler: str, tasks: asyncio.TaskGroup) -> None:
        self._allotment = Allotment(await self._highest_generation())
        rounds, was_whole = 0, False
        while True:
            try:
                present = await client.nthreads()
            except Exception as error:  # Dask has several ways to say so.
                raise StreamsleepError(
                    f"the Dask scheduler {scheduler} went away. Start it and the fleet again: the nights will go on."
                ) from error
            if not present and not rounds:
                log.info("waiting for a Dask worker to join")
            self._update_workers(client, set(present), tasks)
            rounds += 1
            # At the start, waiting for them all saves moving buckets at once.
            if self._allotment.turns or len(self._fit) == len(present) or rounds > _STARTING_ROUNDS:
                self._free_ended_turns()
                self._allotment.balance(self._fit)
            if (is_whole := self.trouble() is None) and not was_whole:
                log.info(
                    "ready: %d worker(s) on the %d buckets of %s",
                    len(self._fit),
                    topics.BUCKETS,
                    self._connection.address,
                )
            was_whole = is_whole
            await asyncio.sleep(_ROUND_S)

    async def _highest_generation(self) -> int:
        """Above every claim, and far above the next turns of a fleet that is still running."""
        while True:
            await self._connection.connected.wait()
            with contextlib.suppress(MqttError):
                claims = await read_claims(self._connection.address)
                return max(int(self._clock.time() * 1e6), *(claim + 10**6 for claim in claims), 0)
            await asyncio.sleep(_ROUND_S)

    def _update_workers(self, client: Client, present: set[str], tasks: asyncio.TaskGroup) -> None:
        for address in self._workers.keys() - present:
            self._workers.pop(address).is_done.set()
        for address in present - self._workers.keys():
            self._workers[address] = worker = _Worker()
            tasks.create_task(self._follow_until_done(client, address, worker))
        for address, worker in self._workers.items():
            worker.silent_rounds += 1
            if worker.report is not None and worker.report.fault is not None:
                raise StreamsleepError(f"on the worker {address}: {worker.report.fault}")
        fit = {address for address, worker in self._workers.items() if worker.is_fit}
        for address in self._fit - fit:
            fate = "does not answer" if address in present else "is gone"
            log.warning("the worker %s %s; its %d buckets move", address, fate, len(self._allotment.share(address)))
        self._fit = fit

    def _free_ended_turns(self) -> None:
        allotment = self._allotment
        for bucket, turn in list(allotment.turns.items()):
            if (report := self._report_of(turn.worker)) is not None and turn.generation in report.ended:
                if (fault := report.ended[turn.generation]) is not None:
                    raise StreamsleepError(fault)
                del allotment.turns[bucket]
        for bucket, turn in list(allotment.leaving.items()):
            if (report := self._report_of(turn.worker)) is None or turn.generation not in report.running:
                del allotment.leaving[bucket]

    async def _follow_until_done(self, client: Client, address: str, worker: _Worker) -> None:
        async with background(then_set(worker.is_done, self._follow(client, address, worker))):
            await worker.is_done.wait()

    async def _follow(self, client: Client, address: str, worker: _Worker) -> None:
        """Tell one worker its buckets and hear its report, again and again."""
        has_failed = False
        while True:
            order = self._order_for(address)
            setup = self._setup if worker.report is None else None
            try:
                report, notices = (await client.run(steer, self._fleet, order, setup, workers=[address]))[address]
            except Exception as error:
                if not has_failed and not isinstance(error, OSError) and client.status == "running":
                    log.warning("the worker %s fails (%r). Install this version of streamsleep on it.", address, error)
                    has_failed = True
            else:
                for notice in notices:
                    if notice != self._last_notice:  # Each bucket meets the same trouble.
                        log.warning("%s", notice)
                    self._last_notice = notice
                if report is not None:
                    self._totals[report.host] = report.readings.totals
                    if report.last_heard > (worker.report.last_heard if worker.report else 0.0):
                        self._active_at = self._clock.now()
                worker.report, worker.silent_rounds = report, 0
                if (report is None and order.stop) or (
                    report is not None and report.stopped and (order.stop or report.fault)
                ):
                    return
            is_calm = worker.report is not None and worker.report.running == worker.report.serving == set(
                order.buckets.values()
            )
            for _ in range(_CALM_ROUNDS if is_calm else 1):
                await asyncio.sleep(_ROUND_S)
                if self._order_for(address) != order:
                    break

    def _order_for(self, address: str) -> Order:
        return self._last_order or Order(self._allotment.share(address))

    async def _let_buckets_arrive(self) -> int:
        """Nobody would end the nights of a bucket that is between two workers. Returns the rounds that it took."""
        for rounds in range(_ARRIVING_ROUNDS):
            running = {generation for report in self._reports() for generation in report.running}
            arrived = sum(turn.generation in running for turn in self._allotment.turns.values())
            if arrived == topics.BUCKETS or not (self._fit and self._allotment.turns):
                return rounds
            await asyncio.sleep(_ROUND_S)
        log.warning("some buckets were on their way to another worker. Their nights stay open until the next start.")
        return _ARRIVING_ROUNDS

    async def _stop_workers(self, order: Order, rounds: int) -> None:
        self._last_order = order
        for _ in range(rounds):
            awaited = [w for w in self._workers.values() if not w.is_done.is_set() and w.silent_rounds < _SILENT_ROUNDS]
            if not awaited:
                return
            for worker in awaited:
                worker.silent_rounds += 1
            await asyncio.sleep(_ROUND_S)

    async def _await_idleness(self, idle_s: float | None) -> None:
        news_s = (_CALM_ROUNDS + 1) * _ROUND_S  # How old our news of the workers may be.
        while idle_s is None or self._active_at is None or self._clock.now() - self._active_at < idle_s + news_s:
            await asyncio.sleep(_ROUND_S)
            if self._active_at is not None and self.trouble() is not None:
                self._active_at = self._clock.now()  # Samples may be waiting.

    def _note_stray(self, topic: str, _payload: bytes, _retained: bool) -> None:
        self._strays += 1
        if self._strays == 1:
            log.warning(
                'ignoring "%s": a fleet scores only what comes on eeg/{bucket}. Use --fleet with replay or bridge.',
                topics.device_of(topic)[:80],
            )

    def _report_of(self, address: str) -> Report | None:
        return self._workers[address].report if address in self._fit else None

    def _reports(self) -> list[Report]:
        return [report for address in self._fit if (report := self._report_of(address)) is not None]

    def _served(self) -> int:
        serving = {generation for report in self._reports() for generation in report.serving}
        return sum(turn.generation in serving for turn in self._allotment.turns.values())
