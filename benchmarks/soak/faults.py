"""Draws faults, and brings about those that `run` and a fleet have in common."""

import json
import resource
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from benchmarks.rig import SECOND, packet
from streamsleep.stages import EPOCH_S, STAGE_LETTERS, Stage

EPOCH = EPOCH_S * SECOND
STRETCH_EPOCHS = 40
_FIRST_WITHIN = 15  # Chances, so that no seed leaves a kind of fault out.


class Faults:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self._counts, self._chances = Counter[str](), Counter[str]()

    def happens(self, fault: str, chance: float) -> bool:
        self._chances[fault] += 1
        is_overdue = not self._counts[fault] and self.rng.integers(_FIRST_WITHIN) < self._chances[fault] - 4
        happened = bool(self.rng.random() < chance or is_overdue)
        self._counts[fault] += happened
        return happened

    def report(self) -> bool:
        """Prints them. True if every kind has happened."""
        print("faults:", ", ".join(f"{count} {fault}" for fault, count in self._counts.most_common()))
        return all(self._counts.values())

    def spoiled(self, samples: np.ndarray) -> np.ndarray:
        samples = samples + np.float32(self.rng.normal())  # No two stretches open alike.
        for fault, value in (("NaN", np.nan), ("infinity", np.inf), ("railed", 187_500)):
            if self.happens(fault, 0.1):
                start = self.rng.integers(len(samples))
                samples[start : start + self.rng.integers(3 * EPOCH)] = value
        return samples

    def packets(self, samples: np.ndarray, first: int, session: str, *, losses: bool, size: int) -> list[bytes]:
        """In the order in which they arrive."""
        sent = []
        for place, start in enumerate(range(0, len(samples), size)):
            payload = packet(samples[start : start + size], first + start, session)
            if not (losses and self.happens("packet lost", 0.02)):
                # Disorder around a restart of the index is beyond any receiver.
                delay = self.rng.uniform(0, 6) if place > 6 and self.happens("packet overtaken", 0.05) else 0
                sent += [(place + delay, payload)] * (1 + self.happens("packet repeated", 0.05))
            if self.happens("packet malformed", 0.01):
                sent.append((place, payload[: self.rng.integers(len(payload))]))
        return [payload for _, payload in sorted(sent)]


@contextmanager
def full_disk(pids: Iterable[int]) -> Iterator[None]:
    """These processes can write to no file beyond its first 100 kB."""

    def limit(size: int) -> None:
        for pid in pids:
            with suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    limit(100_000)
    yield
    limit(resource.RLIM_INFINITY)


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
