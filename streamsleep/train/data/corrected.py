"""Nights that a person has corrected in `streamsleep view`: stored ones, and recordings with a review beside them."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.stages import SCORED_STAGES, Stage
from streamsleep.train.data.prepared import UNSCORED

if TYPE_CHECKING:
    from streamsleep.offline.night import Night

_ALL, _LAST = "corrected", "last"
_CODES = {stage: code for code, stage in enumerate(SCORED_STAGES)}


def names_stored_nights(path: Path) -> bool:
    """A file or a folder of the same name comes first."""
    return (str(path).isdecimal() or str(path) in (_ALL, _LAST)) and not path.exists()


def stored_nights(name: str, store: Path | str | None) -> "list[Night]":
    """The night with that number, the last one, or all that have corrections."""
    from streamsleep.offline.stored import list_nights, load_night

    names = [row["night"] for row in list_nights(store) if row["corrected_epochs"]] if name == _ALL else [name]
    if not names:
        raise StreamsleepError(
            "no stored night has been corrected. Correct one in `streamsleep view`, or check --store."
        )
    nights = [load_night(name, store) for name in names]
    for night in nights:
        night.require_samples()
        if not night.corrections:
            raise StreamsleepError(
                f"night {night.number} has no corrections, so the model would only learn its own labels. "
                "Correct it in `streamsleep view`."
            )
    return nights


def model_labelled(night: "Night", epochs: int) -> NDArray[np.bool_]:
    """Which of the first `epochs` a person has neither corrected nor confirmed."""
    return ~np.isin(np.arange(epochs), list(night.corrections))


def stage_codes(stages: Iterable[Stage]) -> NDArray[np.int8]:
    return np.array([_CODES.get(stage, UNSCORED) for stage in stages], np.int8)
