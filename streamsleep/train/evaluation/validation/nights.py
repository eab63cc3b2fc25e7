"""One night as the model and the expert scored it, and its row of figures."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsleep.sleep.agreement import confusion_matrix, kappas, ratio
from streamsleep.sleep.summary import summarise
from streamsleep.stages import EPOCH_S, SCORED_STAGES, STAGE_LETTERS
from streamsleep.train.data.prepared import UNSCORED, PreparedNight

logger = logging.getLogger(__name__)

_SLEEP = SCORED_STAGES[1:]
_LETTERS = np.array(list(STAGE_LETTERS.values()))  # UNS is the last, so the code -1 finds it.
_FURTHEST_SHIFT_EPOCHS, _FEWEST_EPOCHS_TO_SHIFT = 250, 100
_CLEAR_KAPPA, _CLEAR_GAIN = 0.3, 0.05

STATISTICS = {
    "total_sleep_min": "Total sleep time (min)",
    "efficiency_percent": "Sleep efficiency (%)",
    "sleep_latency_min": "Sleep latency (min)",
    "wake_after_onset_min": "WASO to the last sleep (min)",
    "wake_after_onset_to_end_min": "WASO to the end (min)",
    "rem_latency_min": "REM latency (min)",
    "awakenings": "Awakenings",
    **{f"{stage}_min": f"{stage} (min)" for stage in SCORED_STAGES},
    **{f"{stage}_percent": f"{stage} (% of sleep)" for stage in _SLEEP},
}
COLUMNS = (
    *("night", "subject", "model", "epochs", "refused_epochs", "refused_percent"),
    *("kappa", "kappa_provisional", "accuracy"),
    *(f"{figure}_{stage}" for stage in SCORED_STAGES for figure in ("sensitivity", "specificity")),
    *(name + side for name in ("time_in_bed_min", *STATISTICS) for side in ("", "_expert")),
)


@dataclass(frozen=True, eq=False)
class ComparedNight:
    """A night from the expert's first stage to the last, with one value for each epoch.

    The model's codes are -1 where it refused an epoch, and where the expert gave no stage to compare with.
    """

    name: str
    subject: str
    expert: NDArray[np.int8]
    final: NDArray[np.int8]
    provisional: NDArray[np.int8]
    confidence: NDArray[np.float32]

    @cached_property
    def compared(self) -> NDArray[np.bool_]:
        return self.final != UNSCORED

    @cached_property
    def refused(self) -> NDArray[np.int64]:
        """How many epochs of each of the expert's stages the model refused."""
        return np.bincount(self.expert[(self.expert != UNSCORED) & ~self.compared], minlength=len(SCORED_STAGES))

    def confusion(self, *, provisional: bool = False) -> NDArray[np.int64]:
        ours = self.provisional if provisional else self.final
        return confusion_matrix(self.expert[self.compared], ours[self.compared])

    @cached_property
    def row(self) -> dict[str, Any]:
        """The values of COLUMNS, but for the model's name. One that is not defined on this night is NaN."""
        confusion, refused = self.confusion(), int(self.refused.sum())
        by_stage = stage_figures(confusion)
        return {
            "night": self.name,
            "subject": self.subject,
            "epochs": int(confusion.sum()),
            "refused_epochs": refused,
            "refused_percent": float(100 * ratio(refused, refused + confusion.sum())),
            "kappa": float(kappas(confusion)),
            "kappa_provisional": float(kappas(self.confusion(provisional=True))),
            "accuracy": float(accuracies(confusion)),
            **{
                f"{figure}_{stage}": float(by_stage[figure][code])
                for code, stage in enumerate(SCORED_STAGES)
                for figure in ("sensitivity", "specificity")
            },
            **_sleep_statistics(self.final),
            **{f"{name}_expert": value for name, value in _sleep_statistics(self.expert).items()},
        }


def compare_night(name: str, night: PreparedNight, probabilities: NDArray[np.float32], period: slice) -> ComparedNight:
    """`probabilities[n, lag, 5]` are the model's for the whole night."""
    scored = np.arange(len(night.stages))[period][night.stages[period] != UNSCORED]
    span = slice(scored[0], scored[-1] + 1) if len(scored) else slice(0)
    codes = np.where(night.targets[:, None] == UNSCORED, UNSCORED, probabilities.argmax(-1)).astype(np.int8)[span]
    confidence = probabilities[span, -1].max(-1)
    return ComparedNight(name, night.subject, night.stages[span], codes[:, -1], codes[:, 0], confidence)


def warn_if_misaligned(night: ComparedNight) -> None:
    """Two recorders' clocks may differ, which nothing in their files shows. It looks like a poor model."""
    epochs = np.flatnonzero(night.compared)
    if len(epochs) < _FEWEST_EPOCHS_TO_SHIFT:
        return
    reach = min(_FURTHEST_SHIFT_EPOCHS, len(epochs) // 3)
    padded = np.pad(night.expert, reach, constant_values=UNSCORED)
    shifts = np.arange(-reach, reach + 1)
    fits = kappas(np.array([confusion_matrix(padded[epochs + reach - shift], night.final[epochs]) for shift in shifts]))
    fits = np.nan_to_num(fits)
    if (best := fits.max()) > max(fits[reach] + _CLEAR_GAIN, _CLEAR_KAPPA):
        shift = shifts[fits.argmax()]
        logger.warning(
            "%s: kappa would be %.2f in place of %.2f with the expert's stages %g min %s. Check both clocks.",
            *(night.name, best, fits[reach], abs(shift) * EPOCH_S / 60, "later" if shift > 0 else "earlier"),
        )


def accuracies(confusions: NDArray[Any]) -> NDArray[np.float64]:
    return ratio(np.trace(confusions, axis1=-2, axis2=-1), confusions.sum(axis=(-2, -1)))


def stage_figures(confusions: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """Each stage against all others, `[..., stage]`, from `confusions[..., expert, predicted]`."""
    hits = np.diagonal(confusions, axis1=-2, axis2=-1)
    expert, predicted = confusions.sum(axis=-1), confusions.sum(axis=-2)
    total = expert.sum(axis=-1, keepdims=True)
    rejections = total - expert - predicted + hits
    return {
        "sensitivity": ratio(hits, expert),
        "specificity": ratio(rejections, total - expert),
        "precision": ratio(hits, predicted),
        "accuracy": ratio(hits + rejections, total),
    }


def _sleep_statistics(codes: NDArray[np.int8]) -> dict[str, float]:
    hypnogram = "".join(_LETTERS[codes])
    summary = summarise(hypnogram)
    values = {
        **{name: value for name, value in summary.items() if name != "stage_min"},
        # Menghini's pipeline counts the wake after the last sleep too.
        "wake_after_onset_to_end_min": hypnogram.lstrip("WU").count("W") * EPOCH_S / 60,
        **{f"{stage}_min": summary.stage_min[stage] for stage in SCORED_STAGES},
        **{
            f"{stage}_percent": float(100 * ratio(summary.stage_min[stage], summary.total_sleep_min))
            for stage in _SLEEP
        },
    }
    # A night with no label at all has no statistics, and zeros would count as a measurement.
    measured = (codes != UNSCORED).any()
    return {name: value if measured and value is not None else math.nan for name, value in values.items()}
