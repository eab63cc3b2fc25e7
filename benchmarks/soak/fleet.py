"""Nights into a fleet with PostgreSQL. No fault here costs a sample, so every label must be an undisturbed run's."""

import signal
import sys
import time
from collections.abc import Callable

import numpy as np
import paho.mqtt.client as paho

from benchmarks.rig import RATE_HZ, Rig, local_workers, packet, rig, simulated_seconds
from benchmarks.soak.faults import EPOCH, STRETCH_EPOCHS, Faults, Subscriber
from streamsleep import Scorer
from streamsleep.messages.topics import bucket
from streamsleep.stages import STAGE_LETTERS
from streamsleep.store.archive import open_archive
from streamsleep.store.reader import read_samples
from tests.postgres_server import PASSWORD, Postgres
from tests.servers import wait_until

_DEVICES = [f"band-{number}" for number in range(4)]
_LONGEST_PAUSE_S = 12.0  # Devices that were silent for much longer would have epochs closed as missing.
_DISK_FULL = """
CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN RAISE 'could not extend file: No space left on device' USING ERRCODE = 'disk_full'; END $$;
CREATE TRIGGER disk_full BEFORE INSERT ON labels EXECUTE FUNCTION refuse()
"""


class FleetSoak:
    def __init__(self, parts: Rig, postgres: Postgres, sender: paho.Client, subscriber: Subscriber, seed: int) -> None:
        self.parts, self.postgres, self.sender, self.subscriber = parts, postgres, sender, subscriber
        self.faults, self.signal = Faults(seed), simulated_seconds(8 * 3600).ravel()
        self.sent: dict[str, list[np.ndarray]] = {}
        self.fleet = parts.fleet("--workers", "2", "--store", postgres.url(), "--store-samples")
        self.outage_s = 0.0
        self._mend: Callable[[], None] | None = None
        self._mend_at = 0.0

    def play_night(self, night: int) -> None:
        for start in range(0, len(self.signal), STRETCH_EPOCHS * EPOCH):
            for device in _DEVICES:
                session = f"{device}-{night}"
                samples = self.faults.spoiled(self.signal[start : start + STRETCH_EPOCHS * EPOCH])
                self.sent.setdefault(session, []).append(samples)
                self._publish(device, self.faults.packets(samples, start, session, losses=False, size=EPOCH // 3 + 1))
            self._disturb_workers()
            epochs = start // EPOCH + STRETCH_EPOCHS
            wait_until(lambda n=epochs: all(self.subscriber.epochs[d] == n for d in _DEVICES), 300, "the labels")
            self._disturb_database()
        for device in _DEVICES:
            self._publish(device, [packet(self.signal[:0], len(self.signal), f"{device}-{night}", end=True)])

    def mend_database(self) -> None:
        if self._mend is not None:
            time.sleep(max(0.0, self._mend_at - time.monotonic()))
            self._mend()
            self._mend = None

    def _publish(self, device: str, payloads: list[bytes]) -> None:
        for payload in payloads:
            self.sender.publish(f"streamsleep/v1/{device}/eeg/{bucket(device)}", payload, 1)

    def _disturb_workers(self) -> None:
        rng, workers = self.faults.rng, local_workers(self.fleet)
        time.sleep(rng.uniform(0, 0.1))
        if len(workers) == 2 and self.faults.happens("worker killed", 0.1):
            workers[rng.integers(2)].kill()
        elif len(workers) == 2 and self.faults.happens("worker frozen", 0.02):
            (worker := workers[rng.integers(2)]).suspend()
            time.sleep(_LONGEST_PAUSE_S)  # Long enough to lose its buckets.
            worker.resume()

    def _disturb_database(self) -> None:
        if self._mend is not None:
            time.sleep(min(_LONGEST_PAUSE_S, max(0.0, self._mend_at - time.monotonic()) / 4))
            if time.monotonic() > self._mend_at - 1:
                self.mend_database()
        elif self.faults.happens("database away", 0.03):
            self.postgres.stop()
            self._mend, self._mend_at = self.postgres.start, time.monotonic() + self.outage_s
            self.outage_s = min(self.outage_s, 5)
        elif self.faults.happens("database's disk full", 0.03):
            self.postgres.execute(_DISK_FULL)
            self._mend = lambda: self.postgres.execute("DROP TRIGGER disk_full ON labels")
            self._mend_at = time.monotonic() + 5


def fails(nights: int, outage_s: float, seed: int) -> bool:
    subscriber = Subscriber()
    with (
        rig() as parts,
        Postgres() as postgres,
        parts.client() as sender,
        parts.client("revision", "hypnogram", on_message=subscriber.on_message),
    ):
        soak = FleetSoak(parts, postgres, sender, subscriber, seed)
        soak.outage_s = outage_s
        try:
            for night in range(nights):
                soak.play_night(night)
                print(f"fleet, night {night + 1}", end="\r", file=sys.stderr)
            soak.mend_database()
            wait_until(lambda: _count_finished(postgres) == len(soak.sent), 300, "the database")
        finally:
            soak.fleet.send_signal(signal.SIGTERM)
            exit_code = soak.fleet.wait()
            log = (parts.folder / "scorer.log").read_text()
        total, unlike_undisturbed, unlike_store, lost_samples = _compare(soak)
    every_kind = soak.faults.report()
    crashes, leaks = log.count("Traceback"), log.count(PASSWORD)
    print(f"fleet: {len(soak.sent)} nights, {total} epochs; the longest outage of the database {outage_s:g} s")
    print(f"tracebacks: {crashes}; passwords in the log: {leaks}; exit code {exit_code}")
    print(
        f"final labels: {unlike_undisturbed} unlike an undisturbed run's, {subscriber.changed} changed, "
        f"{unlike_store} unlike the store; nights whose stored samples differ: {lost_samples}"
    )
    faults = unlike_undisturbed, subscriber.changed, unlike_store, lost_samples, crashes, leaks, exit_code
    return any(faults) or not every_kind


def _count_finished(postgres: Postgres) -> int:
    with open_archive(postgres.url()) as archive:
        return sum(stored.finished for stored in archive.nights())


def _compare(soak: FleetSoak) -> tuple[int, int, int, int]:
    total = unlike_undisturbed = unlike_store = lost_samples = 0
    with open_archive(soak.postgres.url()) as archive:
        for session, stretches in soak.sent.items():
            samples, scorer, stored = np.concatenate(stretches), Scorer(RATE_HZ), archive.find(session)
            seen = soak.subscriber.finals[session]
            undisturbed, kept = (
                {label.epoch: STAGE_LETTERS[label.stage] for label in labels if label.status == "final"}
                for labels in (scorer.push(samples) + scorer.finish(), archive.labels(stored))
            )
            total += len(undisturbed)
            unlike_undisturbed += len({epoch for epoch, _ in seen.items() ^ undisturbed.items()})
            unlike_store += len({epoch for epoch, _ in seen.items() ^ kept.items()})
            chunks = np.concatenate([chunk.samples[0] for chunk in read_samples(archive.connection, stored)])
            # The store writes a sample that was not finite as infinity.
            lost_samples += not np.array_equal(chunks, np.where(np.isfinite(samples), samples, np.inf))
    return total, unlike_undisturbed, unlike_store, lost_samples
