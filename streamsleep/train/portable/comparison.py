"""Runs a portable graph as an app does, and compares what it says with the live scorer."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import onnx

from streamsleep.dsp.quality import OK, VERDICTS
from streamsleep.scoring.graph import Graph
from streamsleep.scoring.model import Model
from streamsleep.scoring.scorer import Scorer
from streamsleep.stages import EPOCH_S, SCORED_STAGES, Stage


class Answers(NamedTuple):
    """What the graph said as each epoch of a night ended: `probabilities` [n, lags + 1, 5] and `quality` [n]."""

    probabilities: np.ndarray
    quality: np.ndarray

    def final_stages(self) -> list[Stage]:
        """The last epochs stay as they stood when the night ended."""
        epochs = np.arange(len(self.quality))
        seen_at = np.minimum(epochs + self.probabilities.shape[1] - 1, epochs[-1])
        rows = self.probabilities[seen_at, seen_at - epochs]
        return [SCORED_STAGES[row.argmax()] if row.any() else Stage.UNS for row in rows]


class PortableScorer:
    """A portable graph, loaded."""

    def __init__(self, portable: onnx.ModelProto, accelerator: str = "cpu") -> None:
        metadata = {entry.key: entry.value for entry in portable.metadata_props}
        self.rate_hz, self.state_size = int(metadata["rate_hz"]), int(metadata["state_size"])
        self.graph = Graph(portable.SerializeToString(), accelerator)

    def in_epochs(self, samples_uv: np.ndarray) -> np.ndarray:
        """[n] to the whole epochs [epochs, 30 × rate]."""
        size = EPOCH_S * self.rate_hz
        return np.asarray(samples_uv[: len(samples_uv) // size * size], np.float32).reshape(-1, size)

    def score(self, samples_uv: np.ndarray) -> Answers:
        """A night [n], from its start."""
        state, answers = np.zeros((1, self.state_size), np.float32), []
        for epoch in self.in_epochs(samples_uv):
            probabilities, quality, state = self.graph.run_all(samples=epoch[None], state=state)
            answers.append((probabilities, quality))
        return Answers(*map(np.concatenate, zip(*answers, strict=True)))


@dataclass(frozen=True)
class Comparison:
    """Has a value for each epoch. `differences` are the largest in any of its provisional probabilities."""

    same_stage: np.ndarray
    live_quality: np.ndarray
    portable_quality: np.ndarray
    differences: np.ndarray

    @property
    def refused_too(self) -> np.ndarray:
        """For each epoch that the live scorer refuses."""
        return np.asarray(self.portable_quality[self.live_quality != OK] != OK)


def compare(scorer: PortableScorer, model: Model, samples_uv: np.ndarray) -> Comparison:
    """Final stages are compared, and UNS is one of them."""
    answers, live = scorer.score(samples_uv), Scorer(scorer.rate_hz, model)
    labels, epochs = [], scorer.in_epochs(samples_uv).ravel()
    # The live scorer takes lost samples as a jump in their index.
    edges = np.flatnonzero(np.diff(~np.isnan(epochs), prepend=False, append=False))
    with warnings.catch_warnings(action="ignore"):
        for start, end in edges.reshape(-1, 2).tolist():
            labels += live.push(epochs[start:end], index=start)
        labels += live.push([0.0], index=len(epochs)) + live.finish()  # The sample after the last ends any gap.
    provisional = [label for label in labels if label.status == "provisional"]
    final = [label.stage for label in labels if label.status == "final"]
    expected = np.array([[label.probabilities[stage] for stage in SCORED_STAGES] for label in provisional])
    return Comparison(
        np.array(final) == np.array(answers.final_stages()),
        np.array([label.quality for label in provisional]),
        np.array(VERDICTS)[answers.quality],
        np.abs(expected - answers.probabilities[:, 0]).max(axis=1),
    )
