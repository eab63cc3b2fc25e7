"""Which worker has which bucket."""

from collections.abc import Collection
from typing import NamedTuple

from streamsleep.messages.topics import BUCKETS


class Turn(NamedTuple):
    """Of two turns at a bucket, the higher `generation` holds."""

    worker: str
    generation: int


class Allotment:
    """Keeps the shares even, and moves no more buckets than that takes."""

    def __init__(self, generation: int) -> None:
        self.turns: dict[int, Turn] = {}
        self.leaving: dict[int, Turn] = {}  # Nobody gets these until their worker has let go.
        self._generation = self._first_generation = generation

    @property
    def moves(self) -> int:
        return max(0, self._generation - self._first_generation - BUCKETS)

    def share(self, worker: str) -> dict[int, int]:
        """Generations by bucket."""
        return {bucket: turn.generation for bucket, turn in self.turns.items() if turn.worker == worker}

    def balance(self, workers: Collection[str]) -> None:
        """`workers` are those fit for work: the others lose their buckets at once."""
        if not workers:
            return
        self.turns = {bucket: turn for bucket, turn in self.turns.items() if turn.worker in workers}
        self.leaving = {bucket: turn for bucket, turn in self.leaving.items() if turn.worker in workers}
        shares = {worker: list(self.share(worker)) for worker in sorted(workers)}
        even, spare = divmod(BUCKETS, len(shares))
        fullest_first = sorted(shares, key=lambda worker: -len(shares[worker]))
        free = [bucket for bucket in range(BUCKETS) if bucket not in self.turns and bucket not in self.leaving]
        for rank, worker in enumerate(fullest_first):
            due, share = even + (rank < spare), shares[worker]
            while len(share) > due:
                bucket = share.pop()
                self.leaving[bucket] = self.turns.pop(bucket)
            for _ in range(min(due - len(share), len(free))):
                self._generation += 1
                self.turns[free.pop()] = Turn(worker, self._generation)
