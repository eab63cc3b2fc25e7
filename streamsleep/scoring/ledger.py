"""Turns the encoder's changing opinions into provisional, revised and final labels."""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from streamsleep.dsp.epoch import Epoch
from streamsleep.dsp.quality import OK
from streamsleep.stages import SCORED_STAGES, STAGE_LETTERS, Label, Stage, Status

FAILED = "scoring_failed"  # The quality of an epoch that the model gave no answer for.

_NAMES = _W, _N1, _N2, _N3, _REM = tuple(stage.value for stage in SCORED_STAGES)
_STAGE_OF = {ord(letter): stage for stage, letter in STAGE_LETTERS.items()}
_LETTERS = np.array([ord(STAGE_LETTERS[stage]) for stage in SCORED_STAGES], np.uint8)
_UNSCORED = ord(STAGE_LETTERS[Stage.UNS])


class Ledger:
    """The labels of the night so far. Epochs before `final` never change; the later ones are open."""

    def __init__(self, lags: int) -> None:
        self._lags = lags
        self._letters = bytearray()
        self.revisions = bytearray()
        self._open: deque[tuple[str, str]] = deque()  # Each open epoch's quality and channel.
        self._newest = np.zeros((0, len(_NAMES)))  # Row k belongs to the k-th epoch from the end.

    def __len__(self) -> int:
        return len(self._letters)

    @property
    def final(self) -> int:
        return len(self._letters) - len(self._open)

    @property
    def hypnogram(self) -> str:
        return self._letters.decode()

    def add(self, epochs: Sequence[Epoch], probabilities: np.ndarray) -> list[Label]:
        """Enter the next epochs, each with the probabilities [K+1, 5] that its closing gave."""
        if [epoch.index for epoch in epochs] != list(range(len(self), len(self) + len(epochs))):
            raise ValueError(f"epoch {len(self)} is next, and epochs from {epochs[0].index} on came")
        labels = []
        letters, rounded = self._letters, probabilities.astype(np.float64).round(4)
        all_best, size = _LETTERS[probabilities.argmax(axis=2)].tobytes(), probabilities.shape[1]
        for number, closed in enumerate(epochs):
            newest, best = len(letters), all_best[number * size : (number + 1) * size]
            letters.append(best[0] if closed.quality == OK else _UNSCORED)
            self.revisions.append(0)
            self._open.append((closed.quality, closed.channel))
            self._newest = rounded[number]
            labels.append(self._label(newest, "provisional"))
            # Most epochs change nothing, which one comparison shows.
            for lag in range(1, len(self._open)) if not letters.endswith(best[::-1]) else ():
                epoch = newest - lag
                if letters[epoch] != best[lag] and letters[epoch] != _UNSCORED:
                    letters[epoch] = best[lag]
                    if lag < self._lags:
                        self.revisions[epoch] += 1
                        labels.append(self._label(epoch, "revised"))
            if len(self._open) > self._lags:
                labels.append(self._finalise_oldest())
        self._newest = self._newest.copy()  # A view would keep the whole batch alive.
        return labels

    def add_unscored(self, quality: str, channel: str) -> list[Label]:
        """Enter the next epoch as UNS. The open ones stay as they stand."""
        self._letters.append(_UNSCORED)
        self.revisions.append(0)
        self._open.append((quality, channel))
        self._newest = np.vstack([np.zeros(len(_NAMES)), *self._newest[: self._lags]])
        labels = [self._label(len(self) - 1, "provisional")]
        return [*labels, self._finalise_oldest()] if len(self._open) > self._lags else labels

    def finish(self) -> list[Label]:
        """Make the open epochs final as they stand."""
        return [self._finalise_oldest() for _ in range(len(self._open))]

    def restore(self, final_hypnogram: str, open_labels: Iterable[Label]) -> None:
        """Go on from an earlier run: its final epochs, then its newest label for each open one, in order."""
        labels = list(open_labels)
        self._letters = bytearray((final_hypnogram + "".join(STAGE_LETTERS[label.stage] for label in labels)).encode())
        self.revisions = bytearray(len(final_hypnogram)) + bytes(label.revision for label in labels)
        self._open = deque((label.quality, label.channel) for label in labels)
        self._newest = np.array([[label.probabilities[name] for name in _NAMES] for label in reversed(labels)])

    def open_labels(self) -> list[Label]:
        """The open epochs as they stand, for `restore`."""
        open_epochs = range(self.final, len(self))
        return [self._label(epoch, "revised" if self.revisions[epoch] else "provisional") for epoch in open_epochs]

    def _finalise_oldest(self) -> Label:
        epoch = self.final
        self.revisions[epoch] += 1
        label = self._label(epoch, "final")
        self._open.popleft()
        return label

    def _label(self, epoch: int, status: Status) -> Label:
        lag, letter = len(self._letters) - 1 - epoch, self._letters[epoch]
        row = [0.0] * len(_NAMES) if letter == _UNSCORED else self._newest[lag].tolist()
        probabilities = {_W: row[0], _N1: row[1], _N2: row[2], _N3: row[3], _REM: row[4]}  # Thrice as quick as `zip`.
        quality, channel = self._open[-1 - lag]
        return Label(epoch, _STAGE_OF[letter], status, self.revisions[epoch], max(row), probabilities, quality, channel)
