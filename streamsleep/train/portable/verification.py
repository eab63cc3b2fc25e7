"""Holds a portable graph to the live scorer, whose arithmetic it repeats, before it is written."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper

from streamsleep.dsp.contact import weigh
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.model import Model
from streamsleep.train.portable.comparison import PortableScorer, compare
from streamsleep.train.portable.contact import ODDS
from streamsleep.train.portable.trial_nights import trial_nights

LEAST_SAME_STAGES = 0.995
LEAST_REFUSED = 0.95

# Rounding stays far below these. They notice a change in the live code that moves few stages or verdicts.
_PROBABILITY_TOLERANCE = 1e-3
_ODDS_TOLERANCE = 0.05
_UPGRADE = "Upgrade streamsleep and onnxruntime, and report it if that does not help."
_CHECK_UNIT = "The graph needs true µV, so see whether `streamsleep score` doubts this recording's unit."


class Agreement(NamedTuple):
    """Of so many `epochs`, those with the `same_stage`; of those that `score` `refused`, the graph's share."""

    epochs: int
    same_stage: int
    refused: int
    refused_too: int

    def __str__(self) -> str:
        stages = f"{self.same_stage} of {self.epochs} stages equal those of score"
        refusals = f", and it refuses {self.refused_too} of the {self.refused} epochs that score refuses"
        return stages + refusals * bool(self.refused)


def verify(portable: onnx.ModelProto, model: Model, recordings: Mapping[str, np.ndarray]) -> dict[str, Agreement]:
    """The agreement on simulated signals, and on each of `recordings` [n] in µV. Too little is an error."""
    onnx.checker.check_model(portable, full_check=True)
    scorer = PortableScorer(portable)
    nights = trial_nights(scorer.rate_hz)
    comparisons = {name: compare(scorer, model, epochs.ravel()) for name, epochs in nights.items()}
    for name, comparison in comparisons.items():
        if not (difference := np.median(comparison.differences)) <= _PROBABILITY_TOLERANCE:
            raise _differs(f"on {name}, its probabilities are off by {difference:.2g}")
    _check_odds(portable, np.concatenate([nights["plain sleep"][::3], nights["noise"][::3]]).astype(np.float32))

    groups = {"simulated signals": list(comparisons.values())}
    groups |= {name: [compare(scorer, model, samples_uv)] for name, samples_uv in recordings.items()}
    agreements = {}
    for name, group in groups.items():
        same = np.concatenate([comparison.same_stage for comparison in group])
        refused = np.concatenate([comparison.refused_too for comparison in group])
        agreements[name] = agreement = Agreement(len(same), same.sum(), len(refused), refused.sum())
        if same.mean() < LEAST_SAME_STAGES or refused.sum() < LEAST_REFUSED * len(refused):
            raise _differs(f"on {name}, {agreement}", _CHECK_UNIT if name in recordings else _UPGRADE)
    return agreements


def _check_odds(portable: onnx.ModelProto, epochs: np.ndarray) -> None:
    probed = onnx.ModelProto()
    probed.CopyFrom(portable)
    probed.graph.output.insert(0, helper.make_tensor_value_info(ODDS, TensorProto.FLOAT, None))
    scorer = PortableScorer(probed)
    odds = scorer.graph.run(samples=epochs, state=np.zeros((len(epochs), scorer.state_size), np.float32))[:, 0]
    expected = [weighed.odds for weighed in weigh(epochs, float(scorer.rate_hz))]
    if not (difference := np.median(np.abs(odds - expected))) <= _ODDS_TOLERANCE:
        raise _differs(f"its log odds of contact are off by {difference:.2g}")


def _differs(finding: str, remedy: str = _UPGRADE) -> StreamsleepError:
    return StreamsleepError(f"the portable graph differs from score, so it was not written: {finding}. {remedy}")
