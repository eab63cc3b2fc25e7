"""Plays nights with random faults into a real scorer, and kills it and its broker too: `python -m benchmarks.soak`.

Exits 1 if a final label was lost or changed, or if memory grew. The faults follow the seed; their timing against the
scorer's own work is the machine's.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import time
from collections import Counter, defaultdict

import numpy as np
import paho.mqtt.client as paho
import psutil
import pylsl

from benchmarks.rig import RATE_HZ, SECOND, Rig, packet, rig, simulated_seconds
from streamsleep.stages import EPOCH_S, STAGE_LETTERS, Stage
from streamsleep.store.database import connect
from streamsleep.store.reading import read_labels, read_nights
from tests.servers import wait_until

EPOCH = EPOCH_S * SECOND
_STRETCH_EPOCHS = 40
_MOST_GROWTH_MB = 10.0


class Subscriber:
    """Keeps what a phone would: final labels from `revision`, and from `hypnogram` after it was away."""

    def __init__(self) -> None:
        self.finals: dict[str, dict[int, str]] = defaultdict(dict)
        self.epochs: Counter[str] = Counter()
        self.changed = 0

    def on_message(self, topic: str, payload: bytes) -> None:
        message = json.loads(payload)
        session = message["session"]
        if topic.endswith("hypnogram"):
            self.epochs[message["device"]] = len(message["stages"])
            news = list(enumerate(message["stages"][: message["final"]]))
        else:
            news = [(message["epoch"], STAGE_LETTERS[Stage(message["stage"])])] * (message["status"] == "final")
        known = self.finals[session]
        self.changed += sum(known.setdefault(epoch, letter) != letter for epoch, letter in news)


class Soak:
    def __init__(self, parts: Rig, sender: paho.Client, subscriber: Subscriber, seed: int) -> None:
        self.parts, self.sender, self.subscriber = parts, sender, subscriber
        self.rng, self.faults = np.random.default_rng(seed), Counter[str]()
        self.signal = simulated_seconds(8 * 3600).ravel()
        self.outlet, self.stamp = self._new_outlet(), 1000.0
        self.scorer = self._new_scorer()

    def happens(self, fault: str, chance: float) -> bool:
        if happened := bool(self.rng.random() < chance):
            self.faults[fault] += 1
        return happened

    def play_night(self, name: str, *, by_lsl: bool, kills: bool) -> None:
        restarted_at = 0
        for start in range(0, len(self.signal), _STRETCH_EPOCHS * EPOCH):
            samples = self._spoiled(self.signal[start : start + _STRETCH_EPOCHS * EPOCH])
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
            else:
                # Samples that died with a process never come, so the wait must be able to end without them.
                deadline = time.monotonic() + 3
                while self.subscriber.epochs[device] < before + _STRETCH_EPOCHS - 22 and time.monotonic() < deadline:
                    time.sleep(0.002)
        if not by_lsl:
            self.sender.publish(
                f"streamsleep/v1/{name}/eeg",
                packet(self.signal[:0], len(self.signal) - restarted_at, name, end=True),
                1,
            )

    def _spoiled(self, samples: np.ndarray) -> np.ndarray:
        samples = samples + np.float32(self.rng.normal())  # No two stretches open alike.
        for fault, value in (("NaN", np.nan), ("infinity", np.inf), ("railed", 187_500)):
            if self.happens(fault, 0.1):
                start = self.rng.integers(len(samples))
                samples[start : start + self.rng.integers(3 * EPOCH)] = value
        return samples

    def _publish(self, name: str, samples: np.ndarray, first: int) -> None:
        sent = []
        for place, start in enumerate(range(0, len(samples), EPOCH // 2)):
            payload = packet(samples[start : start + EPOCH // 2], first + start, name)
            if not self.happens("packet lost", 0.02):
                # Disorder around a restart of the index is beyond any receiver.
                delay = self.rng.uniform(0, 6) if place > 6 and self.happens("packet overtaken", 0.05) else 0
                sent += [(place + delay, payload)] * (1 + self.happens("packet repeated", 0.05))
            if self.happens("packet malformed", 0.01):
                sent.append((place, payload[: self.rng.integers(len(payload))]))
        for _, payload in sorted(sent):
            self.sender.publish(f"streamsleep/v1/{name}/eeg", payload, 1)

    def _push(self, samples: np.ndarray) -> None:
        if self.happens("outlet died", 0.03):
            self.outlet = None
            self.outlet = self._new_outlet()
        wait_until(self.outlet.have_consumers, what="the scorer's inlet")
        self.stamp += 15 * self.rng.choice([-1, 1]) * self.happens("clock stepped", 0.05)
        self.stamp += 3600 * self.happens("hour asleep", 0.01)
        for piece in samples.reshape(-1, SECOND):
            self.stamp += SECOND / 256.05
            if not self.happens("packet lost", 0.02):
                self.outlet.push_chunk(piece[:, None], self.stamp + self.rng.uniform(0, 0.02))

    def _new_outlet(self) -> pylsl.StreamOutlet:
        info = pylsl.StreamInfo("soak", "EEG", 1, RATE_HZ, "float32", f"soak-{self.rng.integers(2)}")
        return pylsl.StreamOutlet(info, max_buffered=7200)

    def _new_scorer(self) -> subprocess.Popen[bytes]:
        return self.parts.scorer("--mqtt", "--lsl-stream", "soak", "--unit", "uV", ready="reading")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    subscriber, memory_mb = Subscriber(), []
    with (
        rig() as parts,
        parts.client() as sender,
        parts.client("revision", "hypnogram", on_message=subscriber.on_message),
    ):
        soak = Soak(parts, sender, subscriber, arguments.seed)
        try:
            for night in range(arguments.nights):
                # One process lives through the second half, or a leak could not show.
                kills = night < arguments.nights // 2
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
    print("faults:", ", ".join(f"{count} {fault}" for fault, count in soak.faults.most_common()))
    print(f"{len(nights)} sessions, {total} epochs, {unscored} UNS; tracebacks: {crashes}; exit code {exit_code}")
    print(f"final labels: {lost} lost, {subscriber.changed} changed, {unlike_store} unlike the store")
    print(f"memory over the last {len(memory_mb)} nights: {early_mb:.0f} MB early, {late_mb:.0f} MB late")
    failed = lost or subscriber.changed or unlike_store or crashes or exit_code or late_mb - early_mb > _MOST_GROWTH_MB
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
