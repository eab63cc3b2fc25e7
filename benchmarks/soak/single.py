"""Nights into `streamsleep run`, which is killed, put to sleep and starved of disk, as its broker is killed too."""

import contextlib
import subprocess
import sys
import time

import numpy as np
import paho.mqtt.client as paho
import psutil
import pylsl

from benchmarks.rig import RATE_HZ, SECOND, Rig, packet, rig, simulated_seconds
from benchmarks.soak.faults import EPOCH, STRETCH_EPOCHS, Faults, Subscriber, full_disk
from streamsleep.stages import STAGE_LETTERS
from streamsleep.store.database import connect
from streamsleep.store.reader import read_labels, read_nights
from tests.servers import wait_until

_MOST_GROWTH_MB = 10.0
_SLEEP_S = 3600


class Soak:
    def __init__(self, parts: Rig, sender: paho.Client, subscriber: Subscriber, seed: int) -> None:
        self.parts, self.sender, self.subscriber = parts, sender, subscriber
        self.faults = Faults(seed)
        self.rng, self.happens = self.faults.rng, self.faults.happens
        self.slept_s = np.memmap(parts.folder / "slept", np.float64, "w+", shape=1)
        self.signal = simulated_seconds(8 * 3600).ravel()
        self.outlet, self.stamp = self._new_outlet(), 1000.0
        self.scorer = self._new_scorer()

    def play_night(self, name: str, *, by_lsl: bool, kills: bool) -> None:
        restarted_at = 0
        for start in range(0, len(self.signal), STRETCH_EPOCHS * EPOCH):
            samples = self.faults.spoiled(self.signal[start : start + STRETCH_EPOCHS * EPOCH])
            device, before = ("soak", self.subscriber.epochs["soak"]) if by_lsl else (name, start // EPOCH)
            if by_lsl:
                self._push(samples)
            else:
                if start > restarted_at and self.happens("index restarted", 0.01):
                    restarted_at = start
                self._publish(name, samples, start - restarted_at)
            if kills and self.happens("scorer killed", 0.015):
                time.sleep(self.rng.uniform(0, 0.05))
                self.scorer.kill()
                self.scorer.wait()
                self.scorer = self._new_scorer()
            elif self.happens("broker killed", 0.004):
                self.parts.broker.stop()
                self.parts.broker.start()
                time.sleep(1.5)
            elif self.happens("disk full", 0.004):
                self._outlast_full_disk(device, before)
            else:
                if self.happens("laptop slept with LSL" if by_lsl else "laptop slept", 0.01):
                    self._sleep()
                self._await_labels(device, before)
        if not by_lsl:
            self.sender.publish(
                f"streamsleep/v1/{name}/eeg",
                packet(self.signal[:0], len(self.signal) - restarted_at, name, end=True),
                1,
            )

    def _publish(self, name: str, samples: np.ndarray, first: int) -> None:
        for payload in self.faults.packets(samples, first, name, losses=True, size=EPOCH // 2):
            self.sender.publish(f"streamsleep/v1/{name}/eeg", payload, 1)

    def _sleep(self) -> None:
        """The lid closes: the scorer stands still, and wakes to clocks that are an hour ahead."""
        process = psutil.Process(self.scorer.pid)
        process.suspend()
        time.sleep(0.1)
        self.slept_s[0] += _SLEEP_S
        self.stamp += _SLEEP_S
        process.resume()

    def _await_labels(self, device: str, before: int) -> None:
        # Samples that died with a process never come, so the wait must be able to end without them.
        deadline = time.monotonic() + 3
        while self.subscriber.epochs[device] < before + STRETCH_EPOCHS - 22 and time.monotonic() < deadline:
            time.sleep(0.002)

    def _outlast_full_disk(self, device: str, before: int) -> None:
        log = self.parts.folder / "scorer.log"
        start = log.stat().st_size
        with full_disk([self.scorer.pid]):
            self._await_labels(device, before)
        if b"cannot write" in log.read_bytes()[start:]:  # A kill before the next write would rightly lose labels.
            wait_until(lambda: b"written again" in log.read_bytes()[start:], what="the store")

    def _push(self, samples: np.ndarray) -> None:
        if self.happens("outlet died", 0.03):
            self.outlet = None
            self.outlet = self._new_outlet()
        wait_until(self.outlet.have_consumers, what="the scorer's inlet")
        self.stamp += 15 * self.rng.choice([-1, 1]) * self.happens("clock stepped", 0.05)
        for piece in samples.reshape(-1, SECOND):
            self.stamp += SECOND / 256.05
            if not self.happens("packet lost", 0.02):
                self.outlet.push_chunk(piece[:, None], self.stamp + self.rng.uniform(0, 0.02))

    def _new_outlet(self) -> pylsl.StreamOutlet:
        info = pylsl.StreamInfo("soak", "EEG", 1, RATE_HZ, "float32", f"soak-{self.rng.integers(2)}")
        return pylsl.StreamOutlet(info, max_buffered=7200)

    def _new_scorer(self) -> subprocess.Popen[bytes]:
        laptop = "benchmarks.soak.laptop", str(self.slept_s.filename)
        return self.parts.scorer("--mqtt", "--lsl-stream", "soak", "--unit", "uV", ready="reading", program=laptop)


def fails(count: int, seed: int) -> bool:
    subscriber, memory_mb = Subscriber(), []
    with (
        rig() as parts,
        parts.client() as sender,
        parts.client("revision", "hypnogram", on_message=subscriber.on_message),
    ):
        soak = Soak(parts, sender, subscriber, seed)
        try:
            for night in range(count):
                # One process lives through the second half, or a leak could not show.
                kills = night < count // 2
                soak.play_night(f"night-{night}", by_lsl=night % 10 == 3, kills=kills)
                if not kills:
                    memory_mb.append(psutil.Process(soak.scorer.pid).memory_info().rss / 1e6)
                print(f"night {night + 1}", end="\r", file=sys.stderr)
            time.sleep(5)
        finally:
            soak.scorer.terminate()
            exit_code = soak.scorer.wait()
        time.sleep(1)
        total = lost = unlike_store = 0
        with contextlib.closing(connect(parts.folder / "store")) as store:
            nights = read_nights(store)
            for stored in nights:
                labels, seen = read_labels(store, stored.id), subscriber.finals[stored.night.session]
                finals = {label.epoch: STAGE_LETTERS[label.stage] for label in labels if label.status == "final"}
                total += labels[-1].epoch + 1
                lost += sum(epoch not in seen or epoch not in finals for epoch in range(labels[-1].epoch + 1))
                unlike_store += sum(finals.get(epoch) != letter for epoch, letter in seen.items())
        crashes = (parts.folder / "scorer.log").read_text().count("Traceback")
    fifth = max(1, len(memory_mb) // 5)
    early_mb, late_mb = np.median(memory_mb[fifth : 2 * fifth]), np.median(memory_mb[-fifth:])
    unscored = sum(letter == "U" for finals in subscriber.finals.values() for letter in finals.values())
    every_kind = soak.faults.report()
    print(f"{len(nights)} sessions, {total} epochs, {unscored} UNS; tracebacks: {crashes}; exit code {exit_code}")
    print(f"final labels: {lost} lost, {subscriber.changed} changed, {unlike_store} unlike the store")
    print(f"memory over the last {len(memory_mb)} nights: {early_mb:.0f} MB early, {late_mb:.0f} MB late")
    has_grown = late_mb - early_mb > _MOST_GROWTH_MB
    return any((lost, subscriber.changed, unlike_store, crashes, exit_code, has_grown)) or not every_kind
