"""Chooses, epoch by epoch, which of a montage's derivations is scored."""

from collections.abc import Collection

import numpy as np

_FIRST_WAIT_EPOCHS = 4
_LONGEST_WAIT_EPOCHS = 64
_FORGIVEN_AFTER_EPOCHS = 120


class Choice:
    """Leaves a derivation as soon as it fails, and returns to a preferred one once that has been good for a while.

    The while doubles each time that it lets us down, so a loose electrode cannot make the choice flap.
    """

    def __init__(self, derivations: int) -> None:
        self.current = 0
        self._good_epochs = [0] * derivations
        self._failures = [0] * derivations

    def update(self, good: Collection[int]) -> int:
        """`good` are the derivations that the newest epoch can be scored on. Returns the one to use."""
        if not good:  # A dropout or a turn in bed, which says nothing against any one of them.
            return self.current
        for derivation, run in enumerate(self._good_epochs):
            self._good_epochs[derivation] = run + 1 if derivation in good else 0
            if run > _FORGIVEN_AFTER_EPOCHS:
                self._failures[derivation] = 0
        proven = min((derivation for derivation in good if self._is_proven(derivation)), default=None)
        if self.current not in good:
            self._failures[self.current] += 1
            steadiest = max(sorted(good), key=self._good_epochs.__getitem__)
            self.current = steadiest if proven is None else proven
        elif proven is not None:
            self.current = min(self.current, proven)
        return self.current

    def snapshot(self) -> np.ndarray:
        return np.array([self.current, *self._good_epochs, *self._failures], np.int64)

    def restore(self, snapshot: np.ndarray) -> None:
        self.current = int(snapshot[0])
        self._good_epochs, self._failures = snapshot[1:].reshape(2, -1).tolist()

    def _is_proven(self, derivation: int) -> bool:
        wait = _FIRST_WAIT_EPOCHS * 2 ** max(0, self._failures[derivation] - 1)
        return self._good_epochs[derivation] >= min(wait, _LONGEST_WAIT_EPOCHS)
